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
from farm.basics.advice import explained
from farm.basics.errors import RunError
from farm.chemistry.units import FEMTOSECOND
from farm.inputs.expressions import Code
from farm.runs.driver import Job
from farm.runs.live import Run
from farm.scheduling.surfaces import Surface

_STEPS_DOWNHILL = 300  # on a guide or a compiled engine
_NEAR_MINIMUM = 1e-4  # hartree/bohr
# A softer mode counts as one of 100 per cm. In a cell, whose long waves are slow but hardly change
# an atom's kinetic energy, it counts as one of 300 per cm.
_LONGEST_PERIOD = 330 * FEMTOSECOND, 110 * FEMTOSECOND
_NO_MINIMUM = explained(
    "no-minimum",
    "No minimum was found near the starting geometry, so the harmonic values mean little. The "
    "path integrals do not depend on them. Start from a minimum, or break the geometry's symmetry.",
)


class HarmonicLimit(NamedTuple):
    reference: Reference
    is_free: bool  # of any outside field
    turns_freely: bool  # within the wall too
    period: float  # of the slowest vibration
    cost: int  # the engine's evaluations
    warnings: list[str]


def _expanded(run: Run, job: Job, guide: Surface | None) -> dict[str, Any]:
    """The guide's minimum and Hessian spare the engine most of its search."""
    before = run.requested
    x = job.system.positions
    steps = _STEPS_DOWNHILL * (1 if job.system.cell is None else 10)  # a liquid has far to go
    curvature = None
    if guide:
        with contextlib.suppress(RunError):
            x = minimum.optimise(guide, job, x, max_steps=steps)
        curvature = hessian(guide, job.system, x)
        steps = OPTIMISATION
    is_minimum = True
    try:
        x = minimum.optimise(run.engine, job, x, max_steps=steps, curvature=curvature)
    except minimum.NoMinimum as error:  # an engine's noise may keep it from the last digit
        x = error.positions
        is_minimum = error.force < _NEAR_MINIMUM
    found = {"x": x, "hessian": hessian(run.engine, job.system, x), "is_minimum": is_minimum}
    return found | {"spent": run.requested - before}


def harmonic_limit(run: Run, job: Job, guide: Surface | None, wall: Code) -> HarmonicLimit:
    found = run.once("the harmonic reference", lambda: _expanded(run, job, guide))
    x = found["x"]
    if not margin(wall, x) > 0:
        raise RunError("the nearest minimum lies outside beta.wall")
    is_free = moves_freely(job, found["hessian"])
    is_periodic = job.system.cell is not None
    reference = Reference(x, found["hessian"], is_free, is_periodic)
    turned = np.ascontiguousarray(np.roll(x, 1, axis=1) + 1)
    is_round = math.isclose(margin(wall, x), margin(wall, turned))
    return HarmonicLimit(
        reference=reference,
        is_free=is_free,
        turns_freely=is_free and is_round and not is_periodic,
        period=min(reference.longest_period(job.system.masses), _LONGEST_PERIOD[is_periodic]),
        cost=found["spent"],
        warnings=[_NO_MINIMUM] if reference.imaginary or not found["is_minimum"] else [],
    )
