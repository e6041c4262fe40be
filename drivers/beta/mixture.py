"""The equilibrium mixture of conformers, in the harmonic approximation.

    beta = sum over conformers of (share of the light molecule) x (that conformer's beta)

A *family* is the conformers that turning bonds leads to: their rings and pyramids are alike. One
path integral samples a whole family, so the shares within it are exact. Those of the families are
harmonic.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from drivers.beta.harmonic import HarmonicLimit
from drivers.common.conformers.flexibility import Flexibility
from drivers.common.conformers.jumps import Jumps
from drivers.common.conformers.search import Minimum
from drivers.common.conformers.symmetry import Exchanges, Symmetry, orbit
from drivers.common.isotopes.crystal import InfiniteCrystal
from drivers.common.isotopes.reference import Reference
from farm.basics.arrays import Floats
from farm.chemistry.topology import Atoms
from farm.runs.driver import Job

# A label is the atom that is substituted, and in a clumped pair its partner too.
Labels = Sequence[Atoms]

_SAMPLED = 0.02  # the share from which a family gets path integrals of its own


class Conformer(NamedTuple):
    limit: HarmonicLimit
    energy: float

    @property
    def reference(self) -> Reference:
        return self.limit.reference

    @property
    def positions(self) -> Floats:
        return self.limit.reference.positions


class Family(NamedTuple):
    members: list[int]  # its conformers, the lowest first
    exchanges: Exchanges | None  # those that keep its rings and pyramids as they are


class Mixture:
    """Without a `flexibility` there is one conformer, and its atoms are never exchanged.

    `minor` has the minima that cannot matter, and `lost` counts the searches that found none.
    """

    def __init__(
        self,
        job: Job,
        conformers: Sequence[Conformer],
        temperatures: list[float],
        flexibility: Flexibility | None = None,
        minor: Sequence[Minimum] = (),
        lost: int = 0,
    ) -> None:
        self.flexibility = flexibility
        self.symmetry = Symmetry(flexibility) if flexibility else None
        self.minor = minor
        self.lost = lost
        self.conformers: list[Conformer] = []
        self.families: list[Family] = []
        self._masses = job.system.masses
        for conformer in sorted(conformers, key=lambda one: one.energy):
            self._admit(conformer)
        count_images = self.symmetry.count_images if self.symmetry else lambda x: 1.0
        self.images = np.array([count_images(one.positions) for one in self.conformers])
        largest = np.max([self.family_shares(temperature) for temperature in temperatures], axis=0)
        self.sampled: list[int] = np.flatnonzero(largest >= min(_SAMPLED, largest.max())).tolist()
        lowest = self.conformers[0].reference
        self.crystal = None
        if job.system.cell is not None:
            self.crystal = InfiniteCrystal(job.system, lowest.positions, lowest.hessian)

    def _admit(self, conformer: Conformer) -> None:
        """Its atoms are numbered so that it has its family's shape. A twin is left out."""
        symmetry = self.symmetry
        x = conformer.positions
        if symmetry is None:
            self.families.append(Family([0], None))
        elif any(symmetry.matches(x, known.positions).any() for known in self.conformers):
            return
        else:
            for family in self.families:
                leader = self.conformers[family.members[0]]
                fitting = symmetry.exchanges.where(symmetry.matches_shape(x, leader.positions))
                if len(fitting.signs):
                    image = conformer.reference.image(fitting.orders[0], fitting.signs[0])
                    conformer = conformer._replace(limit=conformer.limit._replace(reference=image))
                    family.members.append(len(self.conformers))
                    break
            else:
                keeping = symmetry.exchanges.where(symmetry.matches_shape(x, x))
                self.families.append(Family([len(self.conformers)], keeping))
        self.conformers.append(conformer)

    def leader(self, family: int) -> Conformer:
        return self.conformers[self.families[family].members[0]]

    def shares(self, temperature: float) -> Floats:
        if len(self.conformers) == 1:
            return np.ones(1)
        free_energies = np.array(
            [
                conformer.energy + conformer.reference.free_energy(self._masses, temperature)
                for conformer in self.conformers
            ]
        )
        weights = self.images * np.exp((free_energies.min() - free_energies) / temperature)
        return np.asarray(weights / weights.sum())

    def family_shares(self, temperature: float) -> Floats:
        shares = self.shares(temperature)
        return np.array([shares[family.members].sum() for family in self.families])

    def minor_shares(self, temperature: float) -> Floats:
        """Of those that cannot matter, by their energies alone."""
        if not (self.symmetry and self.minor):
            return np.zeros(0)
        lowest = self.conformers[0].energy
        images = np.array([self.symmetry.count_images(x) for x, _ in self.minor]) / self.images[0]
        ratios = np.exp([(lowest - energy) / temperature for _, energy in self.minor])
        return np.asarray(self.shares(temperature)[0] * images * ratios)

    def jumps(self, family: int, temperature: float) -> Jumps | None:
        """None if nothing in the family turns."""
        members, exchanges = self.families[family]
        if not (self.flexibility and exchanges):
            return None
        geometries = [self.conformers[member].positions for member in members]
        shares = self.shares(temperature)[members]
        return Jumps(self.flexibility, exchanges, geometries, shares / shares.sum()) or None

    def alike(self, label: Atoms, family: int | None = None) -> tuple[Atoms, ...]:
        """The labels that this one is exchanged with: in any way, or within one family's run."""
        symmetry = self.symmetry
        assert symmetry is not None
        if family is None:
            return orbit(
                label, [*symmetry.exchanges.orders, *symmetry.turns_of_tops, *symmetry.others]
            )
        exchanges = self.families[family].exchanges
        assert exchanges is not None
        return orbit(label, symmetry.made_by_turns(exchanges))

    def ln_beta(
        self, final: Floats, labels: Labels, temperature: float, members: Sequence[int] = ()
    ) -> float:
        """Of these conformers or of all, with an isotope at any one of these labels.

        For pairs it is the clumping.
        """
        members = members or range(len(self.conformers))
        shares = self.shares(temperature)[list(members)] + 1e-300

        def mixed(part: slice) -> float:
            logs = np.array(
                [
                    [self._of_one(member, final, label[part], temperature) for label in labels]
                    for member in members
                ]
            )
            if self.symmetry is None:  # the atoms keep their places, so each has its own beta
                return float(logs.mean())
            highest = logs.max()
            return float(highest + np.log(shares @ np.exp(logs - highest).mean(1) / shares.sum()))

        if len(labels[0]) == 1:
            return mixed(np.s_[:])
        return mixed(np.s_[:]) - mixed(np.s_[:1]) - mixed(np.s_[1:])

    def _of_one(self, member: int, final: Floats, atoms: Atoms, temperature: float) -> float:
        masses = self._masses.copy()
        masses[list(atoms)] = final[list(atoms)]
        reference = self.conformers[member].reference
        return float(reference.ln_beta(self._masses, masses, np.array([temperature]))[0])
