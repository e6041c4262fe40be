"""The reaction's path: its saddle point, and the proof that it joins reactant and product."""

from typing import NamedTuple

import numpy as np

from drivers.common.conformers.flexibility import Flexibility
from drivers.common.conformers.internals import wrapped
from drivers.common.structure.hessian import hessian, hessian_stage
from drivers.common.structure.vibrations import moves_freely
from drivers.rate import band, stationary
from drivers.rate.reaction import Reaction
from drivers.rate.stationary import StationaryPoint
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.basics.files import replace_text
from farm.chemistry.formats.extxyz import extxyz_frame, header
from farm.chemistry.points import Points
from farm.chemistry.topology import Atoms
from farm.report.sentences import listed
from farm.runs.live import Run
from farm.runs.results import Stage
from farm.scheduling.surfaces import Surface

_SAME_MINIMUM = 0.3  # bohr
_SAME_TORSION = np.radians(75)
_SAME_ENERGY = 0.02  # of the barrier, for a system that has no bonds to know its states by


class ReactionPath(NamedTuple):
    """From the reactant's side to the product's. The saddle point has the index `top`."""

    positions: Floats
    energies: Floats
    top: int
    formed: list[Atoms]
    broken: list[Atoms]
    ends_elsewhere: bool = False  # at another conformer than that of the job's product

    def lengths(self, masses: Floats) -> Floats:
        """The mass-weighted distance along it, from the saddle point."""
        steps = np.diff(self.positions, axis=0) * np.sqrt(masses)[:, None]
        lengths = np.cumsum([0, *np.linalg.norm(steps, axis=(1, 2))])
        return np.asarray(lengths - lengths[self.top])


def stages(reaction: Reaction) -> list[Stage]:
    hessians = hessian_stage(reaction.job, "Hessians")._replace(rounds=4)
    string = Stage("the string (a guess)", 1, band.IMAGES, band.USUAL_STEPS)
    searches = Stage("optimisations and the path (a guess)", 1, 2, 50)
    return [*([string] if reaction.guess is None else []), searches, hessians]


def write_frames(run: Run, reaction: Reaction, name: str, frames: Floats, energies: Floats) -> None:
    system = reaction.job.system
    comment = header(system.molecule)
    pairs = zip(frames, energies, strict=True)
    text = "".join(extxyz_frame(system.symbols, x, comment, energy) for x, energy in pairs)
    replace_text(run.folder / name, text)


def reactant_of(surface: Surface, reaction: Reaction) -> StationaryPoint:
    start = reaction.job.system.positions
    x = reaction.separated(start) if reaction.is_bimolecular else start
    found = stationary.minimum(surface, reaction.job, stationary.relaxed(surface, reaction.job, x))
    if changes := _changes(reaction, reaction.bonds(start), reaction.bonds(found.positions)):
        raise RunError(f"the reactant is no minimum: as it relaxes, it {changes}")
    return found


def _changes(reaction: Reaction, before: set[Atoms], after: set[Atoms]) -> str:
    """In words, as in "forms the bond O1-H6"."""
    symbols = reaction.job.system.symbols
    parts = [
        f"{verb} the bond{'s' * (len(bonds) > 1)} "
        + listed([f"{symbols[a]}{a + 1}-{symbols[b]}{b + 1}" for a, b in sorted(bonds)])
        for verb, bonds in (("breaks", before - after), ("forms", after - before))
        if bonds
    ]
    return " and ".join(parts)


def in_words(reaction: Reaction, path: ReactionPath) -> str:
    return _changes(reaction, set(path.broken), set(path.formed))


def saddle_of(
    run: Run, surface: Surface, reaction: Reaction, reactant: StationaryPoint
) -> StationaryPoint:
    job = reaction.job
    if reaction.guess is not None:
        return stationary.saddle(surface, job, reaction.guess)
    assert reaction.product is not None
    start, end = job.system.positions, reaction.product
    stiffness = None
    if not moves_freely(job, reactant.hessian):
        middle = hessian(surface, job.system, (start + end) / 2)
        stiffness = max(np.linalg.norm(reactant.hessian, 2), np.linalg.norm(middle, 2)) + 1e-12
    elif not reaction.is_bimolecular:
        start = reactant.positions
    guess = run.once("the string", lambda: band.highest_image(surface, job, start, end, stiffness))
    return stationary.saddle(surface, job, *guess)


class _Ends:
    """Whether each end of a descent is the reactant or the product."""

    def __init__(
        self, surface: Surface, reaction: Reaction, reactant: StationaryPoint, top: StationaryPoint
    ) -> None:
        self._surface = surface
        self._reaction = reaction
        self._top = top
        self._is_free = moves_freely(reaction.job, reactant.hessian)
        self._barrier = top.energy - reactant.energy
        product = reaction.product
        bonds = reaction.bonds(reactant.positions)
        self.by_bonds = self._is_free and (product is None or reaction.bonds(product) != bonds)

    def matches(self, end: Floats, goal: Floats) -> bool:
        """If bonds tell the reactant from the product, any conformer of the goal will do."""
        reaction = self._reaction
        if self.by_bonds:
            flexibility = Flexibility(reaction.job.at(goal).system)
            is_same_isomer = flexibility.keeps_configuration(reaction.renumbered(end, goal))
            return reaction.bonds(end) == reaction.bonds(goal) and bool(is_same_isomer)
        end, goal = (stationary.relaxed(self._surface, reaction.job, x) for x in (end, goal))
        if self._is_free:
            return reaction.is_same(end, goal, _SAME_MINIMUM)
        top = self._top.positions
        energies = self._surface.evaluate(np.array([end, goal])).energies
        is_level = np.ptp(energies) < _SAME_ENERGY * self._barrier
        return bool(is_level and np.vdot(end - top, goal - top) > 0)


def _is_another_conformer(reaction: Reaction, end: Floats) -> bool:
    if reaction.product is None:
        return False
    flexibility = Flexibility(reaction.job.at(reaction.product).system)
    turns = wrapped(flexibility.torsions(end) - flexibility.torsions(reaction.product))
    return bool(np.abs(turns).max(initial=0) > _SAME_TORSION)


def _refusal(reaction: Reaction, ends: list[Floats], reactant: Floats, matched: bool) -> str:
    """`matched` says whether one of the ends is the reactant or the product."""
    first, second = map(reaction.bonds, ends)
    if first == second and first and reaction.product is None:
        return (
            "the saddle point is that of a torsion or an inversion: no bond changes between its "
            "two sides. Give a better guess in rate.saddle, or if this is the motion that you "
            "want, give its product too"
        )
    before = reaction.bonds(reactant)
    sides = [_changes(reaction, before, bonds) or "changes no bond" for bonds in (first, second)]
    how = f"From the reactant, one side {sides[0]}, and the other {sides[1]}"
    if matched:
        return (
            "the saddle point does not join the reactant to the product: it leads to another "
            f"minimum, which may lie between them. {how}. Give each step a job of its own"
        )
    return f"the saddle point does not lead to the reactant. {how}. Give a better rate.saddle"


def joining(
    run: Run, surface: Surface, reaction: Reaction, reactant: StationaryPoint, top: StationaryPoint
) -> ReactionPath:
    """Raises RunError if the saddle point is not that of this reaction."""
    if top.energy <= reactant.energy:
        advice = '. For the rate of their complex, write reactants = "complex"'
        raise RunError(
            "the saddle point lies below the reactant, so transition-state theory gives no rate"
            + advice * reaction.is_bimolecular
        )
    sides = stationary.descend(surface, reaction.job, top, top.energy - reactant.energy)
    ends = [side.positions[-1] for side in sides]
    judge = _Ends(surface, reaction, reactant, top)
    is_reactant = [judge.matches(end, reactant.positions) for end in ends]
    is_product = [not found for found in is_reactant]
    if reaction.product is not None:
        is_product = [judge.matches(end, reaction.product) for end in ends]
    behind, ahead = sides if is_reactant[0] else sides[::-1]
    whole = Points.concatenated([behind.where(np.s_[::-1]), ahead.where(np.s_[1:])])
    write_frames(run, reaction, "path.xyz", whole.positions, whole.energies)
    if not (any(is_reactant) and is_product[is_reactant[0]]):
        matched = any(is_reactant) or (reaction.product is not None and any(is_product))
        refusal = _refusal(reaction, ends, reactant.positions, matched)
        raise RunError(f"{refusal}. The path is in {run.folder / 'path.xyz'}")
    before, after = (
        reaction.bonds(x) if judge.by_bonds else set() for x in whole.positions[[0, -1]]
    )
    changes = sorted(after - before), sorted(before - after)
    elsewhere = judge.by_bonds and _is_another_conformer(reaction, whole.positions[-1])
    return ReactionPath(
        whole.positions, whole.energies, len(behind.energies) - 1, *changes, elsewhere
    )
