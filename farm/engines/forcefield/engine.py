"""The `forcefield` engine."""

import functools
from typing import Annotated

import numpy as np
from ase.data import atomic_numbers
from pydantic import Field, StrictBool

from farm.basics.errors import InputError
from farm.basics.papers import cite
from farm.chemistry.system import System
from farm.chemistry.topology import IONS, Topology
from farm.engines.base import CompiledEngine
from farm.engines.forcefield.build import build
from farm.engines.forcefield.model import ForceFieldModel
from farm.engines.forcefield.valence import BOND, HALF_BOND
from farm.inputs.settings import Count, Location, Whole
from farm.kernels.potential import Potential

MAX_ATOMS = 200


class ForceField(CompiledEngine):
    """A fluctuating-charge force field. As a guide with no `file`, it is fitted to the engine."""

    how_to_improve = 'write name = "learned" in [guide]: a force field can have holes'
    citations = cite("iftimie2000")

    file: Location | None = None
    """The guide.json of an earlier run on the same atoms. It is used as it is, whatever the other
    keys say."""
    training_points: Annotated[Count, Field(ge=20, le=100_000)] = 300
    """The number of energies and gradients that are farmed for the fit."""
    charges: list[Whole] | None = None
    """The charge of each molecule, in the order of their first atoms. By default they are found
    from the electrons."""
    lone_pairs: StrictBool = True
    """Put charges on lone pairs."""
    hydrogen_bonds: StrictBool = True
    """Add terms that favour straight hydrogen bonds."""
    extra_terms: StrictBool = True
    """Add couplings between valence coordinates and splines between sites, unlike the paper."""

    @property
    def needs_fit(self) -> bool:
        return self.file is None

    def _idle_keys(self) -> dict[str, str]:
        keys = [key for key in type(self).model_fields if self.file and key not in ("name", "file")]
        return dict.fromkeys(keys, "beside file, which is used as it is")

    @functools.cached_property
    def _stored(self) -> ForceFieldModel | None:
        return ForceFieldModel.load(self.file) if self.file else None

    def check(self, system: System) -> None:
        super().check(system)
        self.model(system)

    def potential(self, system: System) -> Potential:
        return self.model(system).potential()

    def model(self, system: System) -> ForceFieldModel:
        if len(system.symbols) > MAX_ATOMS:
            raise InputError(f"engine: forcefield takes at most {MAX_ATOMS} atoms")
        topology = Topology(system)
        if (model := self._stored) is None:
            charges = self._charges(topology)
            return build(topology, charges, self.lone_pairs, self.hydrogen_bonds, self.extra_terms)
        rows = model.coordinates.reshape(-1, 4)
        bonds = [
            tuple(model.links[link // 2]) for kind, link, _, _ in rows if kind in (BOND, HALF_BOND)
        ]
        fitted = tuple(model.symbols), bonds, round(model.totals.sum())
        if fitted != (system.symbols, topology.bonds + topology.bridged(), system.charge):
            raise InputError(
                f"engine.file: {self.file} was fitted for other atoms, bonds or charge than these; "
                f"its atoms are {' '.join(model.symbols)}, in that order"
            )
        return model

    def _charges(self, topology: Topology) -> list[int]:
        system = topology.system
        count = len(topology.molecules)
        charges = _usual_charges(topology) if self.charges is None else self.charges
        if charges is None or len(charges) != count or sum(charges) != system.charge:
            raise InputError(
                f"engine.charges: give a charge for each of the {count} molecules, with the sum "
                f"{system.charge}"
            )
        return charges


def _usual_charges(topology: Topology) -> list[int] | None:
    """Closed shells where the electrons can be shared out so in one way alone, or else None."""
    system = topology.system
    molecules = topology.molecules
    if len(molecules) == 1:
        return [system.charge]
    odd = np.array(
        [sum(atomic_numbers[system.symbols[a]] for a in molecule) % 2 for molecule in molecules]
    )
    is_metal = np.array([system.symbols[molecule[0]] in IONS for molecule in molecules])
    takers = odd * ~is_metal
    charges = is_metal * (2 - odd)
    if not takers.any():
        takers = is_metal * 1
        charges = np.zeros(len(molecules), dtype=int)
    if left := system.charge - charges.sum():
        is_even = takers.any() and left % takers.sum() == 0
        return list(map(int, charges + takers * left // takers.sum())) if is_even else None
    # Two odd parts of a singlet could be radicals, or a pair of ions either way round.
    return None if (odd * ~is_metal).sum() >= system.multiplicity else list(map(int, charges))
