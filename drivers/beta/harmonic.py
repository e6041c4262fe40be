"""The engine's minimum and its harmonic molecule, which the path integrals then amend."""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from drivers.beta.costs import OPTIMISATION
from drivers.common.isotopes.reference import Reference
from drivers.common.structure import minimum
from drivers.common.structure.coordinates import margin
from drivers.common.structure.hessian import hessian
from drivers.common.structure.vibrations import moves_freely
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.inputs.expressions import Code
from farm.runs.driver import Job
from farm.runs.live import Run
from farm.scheduling.surfaces import Surface

_STEPS_DOWNHILL = 300  # on a guide or a compiled engine
_NEAR_MINIMUM = 1e-4  # hartree/bohr


class HarmonicLimit(NamedTuple):
    reference: Reference
    is_free: bool  # of any outside field
    turns_freely: bool  # within the wall too
    is_minimum: bool
    cost: int  # the engine's evaluations


def _downhill(
    surface: Surface, job: Job, x: Floats, steps: int, curvature: Floats | None = None
) -> dict[str, Any]:
    """A saddle point, on which a symmetric start ends, is left along its imaginary mode."""
    for _ in range(minimum.SADDLES + 1):
        is_minimum = True
        try:
            x = minimum.optimise(surface, job, x, max_steps=steps, curvature=curvature)
        except minimum.NoMinimum as error:  # an engine's noise may keep it from the last digit
            x = error.positions
            is_minimum = error.force < _NEAR_MINIMUM
        curvature = hessian(surface, job.system, x)
        found = {"x": x, "hessian": curvature, "is_minimum": is_minimum}
        if not is_minimum or (further := minimum.off_the_saddle(job, x, curvature)) is None:
            break
        x = further
    return found


def _expanded(
    run: Run, job: Job, engine: Surface, guide: Surface | None, x: Floats
) -> dict[str, Any]:
    """The guide's minimum and Hessian spare the engine most of its search."""
    before = run.requested
    steps = _STEPS_DOWNHILL * (1 if job.system.cell is None else 10)  # a liquid has far to go
    curvature = None
    if guide:
        with contextlib.suppress(RunError):
            on_guide = _downhill(guide, job, x, steps)
            x = on_guide["x"] if on_guide["is_minimum"] else x
        curvature = hessian(guide, job.system, x)
        steps = OPTIMISATION
    return _downhill(engine, job, x, steps, curvature) | {"spent": run.requested - before}


def harmonic_limit(
    run: Run, name: str, job: Job, engine: Surface, guide: Surface | None, wall: Code, start: Floats
) -> HarmonicLimit:
    """With a ladder, `engine` is the likeness of that which has gradients."""
    return _limit_of(job, wall, run.once(name, lambda: _expanded(run, job, engine, guide, start)))


def rough_limit(job: Job, surface: Surface, wall: Code) -> HarmonicLimit:
    """On a guide or a fit, from the job's geometry."""
    found = _downhill(surface, job, job.system.positions, OPTIMISATION)
    return _limit_of(job, wall, found | {"spent": 0})


def _limit_of(job: Job, wall: Code, found: dict[str, Any]) -> HarmonicLimit:
    x = found["x"]
    is_free = moves_freely(job, found["hessian"])
    is_periodic = job.system.cell is not None
    reference = Reference(x, found["hessian"], is_free, is_periodic)
    turned = np.ascontiguousarray(np.roll(x, 1, axis=1) + 1)
    is_round = math.isclose(margin(wall, x), margin(wall, turned))
    return HarmonicLimit(
        reference=reference,
        is_free=is_free,
        turns_freely=is_free and is_round and not is_periodic,
        is_minimum=found["is_minimum"] and not reference.imaginary,
        cost=found["spent"],
    )
