"""A short trial on a cheap surface, from which `pesfarm check` tells how long a job will run.

The steps go as the square of the estimator's noise over the precision. That noise comes from the
molecule's anharmonicity and its floppy motions, which a quick fit to xTB has roughly right.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from drivers.beta.costs import CONTROL_STEPS
from drivers.beta.problem import Problem
from drivers.beta.targets import Target
from drivers.beta.terms import Term
from drivers.common.guides import force_field
from drivers.common.guides.active import shaken
from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.chemistry.points import Points
from farm.chemistry.units import KELVIN
from farm.engines.forcefield.engine import ForceField
from farm.engines.learned import fitting
from farm.engines.learned.surface import described
from farm.kernels.potential import Potential
from farm.runs.driver import Job

_MOST_SECONDS = 5.0  # for one series
_POINTS, _TERMS = 60, 400
_TINY = 3  # atoms
_TOLERANCES = 3e-4, 2.5e-3  # of the fit, in the energy and the gradient
_EQUILIBRATION = 300
_ROOM = 0.6  # the share of the precision's square that the noise may have
_WITH_CONTROLS = 2.5  # the steps of all series, over those that the main one would need alone


class Forecast(NamedTuple):
    evaluations: int  # of the surface that the rings move on
    seconds: float  # that all rings would take on the trial's surface, on one core
    warnings: list[str]


class _Trial(NamedTuple):
    variance: float  # of ln beta from one step
    seconds: float  # for each bead and step


def _tried(term: Term, potential: Potential) -> _Trial | None:
    """None if it blows up, or is too slow to try."""
    series = term.series[0]
    series.lengthen(CONTROL_STEPS, 0)
    while series.step < 256 and not series.is_finished():  # this compiles the kernels
        series.advance(potential, 256)
    first = series.step
    started = time.process_time()
    while not series.is_finished() and time.process_time() < started + _MOST_SECONDS:
        series.advance(potential, 64)
    if series.has_blown_up or series.counted < CONTROL_STEPS / 3:
        return None
    seconds = (time.process_time() - started) / (series.step - first) / series.beads
    return _Trial(float(series.estimate().error[0] ** 2 * series.counted), seconds)


def stand_in_for(job: Job, on_xtb: Callable[[Floats], Points]) -> Potential:
    """A surface that is fitted to xTB near the job's geometry.

    A few points teach a learned one all of a tiny molecule. Others need a force field's torsions.
    """
    system = job.system
    field = ForceField(name="forcefield")
    field.check_boundaries(system)
    is_tiny = len(system.symbols) <= _TINY
    steps = shaken(system, _POINTS, job.rng()) - system.positions
    points = on_xtb(system.positions + (2 if is_tiny else 1) * steps)
    if len(points.energies) < _POINTS / 2:
        raise RunError("xTB cannot describe the system")
    if is_tiny:
        return fitting.fit(points, described(system), _TERMS).potential()
    model = field.model(system)
    return model.potential(force_field.fit(model, model.parameters, points, _TOLERANCES))


def forecast(problem: Problem, targets: list[Target], potential: Potential) -> Forecast | None:
    """One site of each target is tried, at the lowest and the highest temperature."""
    brief = problem.settings.model_copy(update={"equilibration": _EQUILIBRATION})
    trial = dataclasses.replace(problem, settings=brief)
    evaluations = 0.0
    seconds = 0.0
    warnings = []
    ends = sorted({min(problem.temperatures), max(problem.temperatures)})
    for target in targets:
        tried = [_tried(Term(trial, target.sites[0], end), potential) for end in ends]
        if None in tried:
            return None
        variances, each = np.transpose([one for one in tried if one]) + 1e-300
        best = {}
        for temperature in problem.temperatures:
            variance = np.exp(np.interp(np.log(temperature), np.log(ends), np.log(variances)))
            count, best[temperature] = _evaluations(problem, target, temperature, variance)
            evaluations += count
            seconds += count * each.mean()
        if (error := max(best.values())) > target.precision:
            warnings.append(_out_of_reach(problem, target, error, max(best, key=best.__getitem__)))
    return Forecast(round(evaluations), seconds, warnings)


def _evaluations(
    problem: Problem, target: Target, temperature: float, variance: float
) -> tuple[float, float]:
    """Also the error that `max_steps` would leave."""
    term = Term(problem, target.sites[0], temperature)
    sites = len(target.sites)
    most = sites * problem.settings.max_steps
    needed = min(_WITH_CONTROLS * variance / (_ROOM * target.precision**2), len(term.series) * most)
    shortest = sum(term.shortest(series) * series.beads for series in term.series)
    settling = sum(s.polymers[0].ring.equilibration * s.beads for s in term.series)
    count = sites * settling + max(sites * shortest, needed * term.series[0].beads)
    return count, math.sqrt(variance / most)


def _out_of_reach(problem: Problem, target: Target, error: float, temperature: float) -> str:
    where = "" if problem.job.natural else f" at {temperature / KELVIN:g} K"
    return explained(
        "precision-not-reached",
        f"The precision of {target.name} is out of reach{where}: max_steps would give about "
        f"{1000 * error:.1g} permil. Ask for less.",
    )
