"""The `learned` engine."""

import functools
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from farm.basics.advice import explained
from farm.basics.errors import InputError
from farm.basics.papers import cite
from farm.chemistry.points import Dataset, energies_of
from farm.chemistry.system import System, formula_of
from farm.chemistry.units import ANGSTROM
from farm.engines.fitted import FittedSurface
from farm.engines.learned.problem import equations, equations_in
from farm.engines.learned.surface import LearnedSurface, elements_of
from farm.inputs.settings import Count, Length, Location, Settings, blaming, one_or_more
from farm.kernels.extrapolation import EXTRAPOLATED, notes_of
from farm.kernels.potential import Potential

MAX_ATOMS = 300
MAX_ELEMENTS = 7
MAX_EQUATIONS = 500_000
_MAX_IN_A_CELL = 1000  # atoms


class ExpansionSettings(Settings):
    terms: Annotated[Count, Field(ge=100, le=20_000)] | None = None
    """The number of terms that a fit tries at a time. The default is up to 3,000 for a guide and
    7,000 for `fit`, by the size of the problem. If the data hold more energies and gradient
    components than that, a guide keeps the best 42% of the terms, and `fit` the best 75%."""
    cutoff: Annotated[Length, Field(ge=2 * ANGSTROM, le=12 * ANGSTROM)] | None = None
    """How far an atom sees, from 2 to 12 angstrom. The default is "4.3 angstrom", or more for large
    atoms."""


def _check_atoms(symbols: Sequence[str], is_periodic: bool, elements: int, table: str) -> None:
    most = MAX_ATOMS
    advice = ""
    if is_periodic:
        most = _MAX_IN_A_CELL
        advice = ". One that is fitted in a small cell serves a larger one"
    if len(symbols) > most or elements > MAX_ELEMENTS:
        raise InputError(
            f"{table}: a learned surface takes up to {most:,} atoms of up to {MAX_ELEMENTS} "
            f"elements, not {len(symbols):,} of {elements}{advice}"
        )


def _check_equations(count: int, points: int, key: str) -> None:
    if count > MAX_EQUATIONS:
        raise InputError(
            f"{key}: a fit takes up to {MAX_EQUATIONS:,} energies and gradient components, which "
            f"is {MAX_EQUATIONS * points // count:,} of these points; ask for fewer"
        )


def check_size(datasets: Sequence[Dataset], key: str) -> None:
    """Refuse a fit that would take hours. `key` is the setting that gives the points."""
    largest = max(datasets, key=lambda dataset: len(dataset.symbols))
    table = key.partition(".")[0]
    _check_atoms(largest.symbols, largest.cell is not None, len(elements_of(datasets)), table)
    _check_equations(equations_in(datasets), len(energies_of(datasets)), key)


def check_growth(system: System, points: int, key: str) -> None:
    """The same for a guide that is to grow to so many points."""
    table = key.partition(".")[0]
    symbols = system.symbols
    if len(symbols) < 2:
        raise InputError(f"{table}: a learned surface takes 2 atoms or more")
    _check_atoms(symbols, system.cell is not None, len(set(symbols)), table)
    _check_equations(equations(len(symbols), points, points), points, key)


def _has_state(system: System, like: Dataset) -> bool:
    """Whether it has as much charge and spin for each atom."""
    ours = np.array([system.charge, system.multiplicity - 1]) * len(like.symbols)
    theirs = np.array([like.state["charge"], like.state["multiplicity"] - 1]) * len(system.symbols)
    return bool((ours == theirs).all())


class Learned(FittedSurface, ExpansionSettings):
    """A surface that needs no bonds or parameters. As a guide with no `file`, it grows itself."""

    for_cells = True
    has_fixed_bonds = False
    is_costly = True
    is_faithful = True
    citations = cite("drautz2019", "kovacs2021")
    keys_that_need: ClassVar[Mapping[str, str]] = {"max_engine_points": "[ladder]"}

    file: Location | None = None
    """The learned.h5 of an earlier run or fit whose data had the same atoms, or a cell of the same
    composition. It is used as it is."""
    start: Annotated[list[Location], one_or_more] = Field(default_factory=list)
    """The source of the points to grow from: a learned.h5, a run folder, a cache or a file of
    frames, or a list of them. They must be from the job's engine, or a ladder's cheapest level."""
    max_engine_points: Annotated[Count, Field(ge=20)] | None = None
    """The most energies of `[engine]` that a ladder's last difference is fitted to at a time. Fewer
    cost less, and widen the error bars."""

    @functools.cached_property
    def surface(self) -> LearnedSurface:
        assert self.file is not None
        if not self.file.is_file():
            raise InputError(f"engine.file: there is no file {self.file}")
        with blaming("engine.file"):
            return LearnedSurface.load(self.file)

    def fitted_to(self) -> dict[str, Any] | None:
        return self.surface.about.get("level")

    def check(self, system: System) -> None:
        super().check(system)
        if self.file is None:
            check_growth(system, self.training_points, "engine.training_points")
            return
        surface = self.surface
        if surface.lone_energy(system) is not None and not system.charge:
            return
        if surface.is_periodic != (system.cell is not None):
            kind = "periodic systems" if surface.is_periodic else "a molecule, with no cell"
            raise InputError(f"engine.file: {self.file} is for {kind}")
        like = surface.data_like(system.symbols)
        if like is None or not _has_state(system, like):
            raise InputError(f"engine.file: {self.file} is for {self._served(like)}")

    def _served(self, like: Dataset | None) -> str:
        surface = self.surface
        formulas = list(dict.fromkeys(formula_of(dataset.symbols) for dataset in surface.datasets))
        if like is None and len(formulas) > 1:
            return f"the compositions {', '.join(formulas[:20])}{', ...' * (len(formulas) > 20)}"
        symbols, state, _, _ = like or surface.datasets[0]
        with_state = f"with charge {state['charge']} and multiplicity {state['multiplicity']}"
        if surface.is_periodic and not surface.tells_apart:
            formula = formula_of(symbols)
            return f"cells of the composition {formula}, {with_state}, or a multiple of that"
        order = "that" if surface.tells_apart else "any"
        return f"the atoms {' '.join(symbols)}, in {order} order, {with_state}"

    def potential(self, system: System) -> Potential:
        return self.surface.potential(system)

    def warnings(self, potential: Potential) -> list[str]:
        if not notes_of(potential)[EXTRAPOLATED]:
            return []
        return [
            explained(
                "extrapolation",
                "The learned surface extrapolates: it was asked for geometries far from its data, "
                "where it rises as a wall. Use it as the start of a [guide], which then grows "
                "there.",
            )
        ]
