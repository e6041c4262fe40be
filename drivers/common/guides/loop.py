"""Active learning: propose geometries, label them, fit, and repeat until the fit is good enough."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from farm.basics.arrays import Floats
from farm.basics.errors import InputError, RunError
from farm.chemistry.points import Points
from farm.chemistry.units import KCAL_PER_MOL
from farm.runs.live import Run
from farm.scheduling.surfaces import Surface

_SAME_ENGINE = 0.02 * KCAL_PER_MOL
_SMALLEST_OUTAGE = 3  # points; fewer may all fail by chance


class Candidates(NamedTuple):
    """One round's geometries, which are proposed only if the checkpoint lacks them."""

    name: str
    propose: Callable[[], Floats]
    meanwhile: Callable[[Floats], None] = lambda positions: None  # before they are waited for

    def positions(self, run: Run) -> Floats:
        return run.once(f"geometries for {self.name}", self.propose)


def learn(
    run: Run,
    target: Surface,
    rounds: Sequence[Candidates],
    fit: Callable[[Points], bool],
    will_go_on: Callable[[], bool],
) -> list[Points]:
    """Returns each round's points. `fit` takes them in, and says whether the learning may end.

    The target is the cheapest level, or adds fits to that.
    If the learning `will_go_on` beyond a round, the next is proposed while that one is computed.
    """

    def run_ahead(number: int, positions: Floats) -> None:
        if number + 1 < len(rounds) and run.once(f"plans after {rounds[number].name}", will_go_on):
            run.begin(positions)
            run.begin(rounds[number + 1].positions(run))

    batches: list[Points] = []
    is_enough = False
    for number, candidates in enumerate(rounds):
        overlapped = candidates._replace(meanwhile=partial(run_ahead, number))
        batches.append(label(run, target, overlapped, True, batches))
        is_enough |= fit(batches[-1])
        if is_enough and not run.once(f"plans after {candidates.name}", lambda: False):
            break
    return batches


def label(
    run: Run,
    target: Surface,
    candidates: Candidates,
    gradients: bool = True,
    earlier: Sequence[Points] = (),
) -> Points:
    """A point that fails is NaN.

    The run stops if most have failed, the `earlier` ones included, or if the whole round has, as it
    does when the engine is out of order. The round is then tried again on resuming.
    """

    def labelled() -> tuple[Floats, Floats, Floats]:
        positions = candidates.positions(run)
        candidates.meanwhile(positions)
        found = target.evaluate(positions, gradients=gradients, may_fail=True)
        energies = np.concatenate([found.energies, *(batch.energies for batch in earlier)])
        is_outage = len(found.errors) == len(positions) >= _SMALLEST_OUTAGE
        if is_outage or (found.errors and np.isnan(energies).mean() > 0.5):
            raise RunError(f"most points failed in {candidates.name}: {min(found.errors.values())}")
        return positions, found.energies, found.gradients if gradients else np.nan * positions

    return Points(*run.once(candidates.name, labelled))


def check_engine(engine: Surface, key: str, sources: Iterable[tuple[Path, Points]]) -> None:
    """The lowest point of each earlier source is computed again, to see that it fits the engine."""
    for path, points in sources:
        lowest = points.where([points.energies.argmin()])
        offset = engine.evaluate(lowest.positions, gradients=False).energies[0] - lowest.energies[0]
        if abs(offset) > _SAME_ENGINE:
            raise InputError(
                f"{key}: the points of {path} are not from this engine, which differs from the "
                f"lowest of them by {offset / KCAL_PER_MOL:.3g} kcal/mol"
            )
