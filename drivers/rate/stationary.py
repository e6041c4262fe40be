"""Minima and saddle points, and the way down from a saddle point, by Newton's method.

Each step keeps within a radius, and the Hessian learns from it (Bofill, 1994). The mode that a
saddle point is sought along has its sign reversed (Helgaker, 1991).
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from drivers.common.conformers.internals import Relaxation
from drivers.common.structure.hessian import hessian
from drivers.common.structure.minimum import MAX_FORCE
from drivers.common.structure.vibrations import Modes, internal_motions, moves_freely
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.chemistry.points import Points
from farm.chemistry.topology import Topology
from farm.runs.driver import Job
from farm.scheduling.surfaces import Surface

_RADIUS = 0.2  # bohr
_UNMOVED = 5e-4  # bohr: a Hessian from no further away than this is kept
_FLAT = 1e-4  # hartree/bohr^2: a curvature that is no more negative than this may be noise
_NOISY = 1e-4  # hartree/bohr: the force that is accepted when no step lowers it further
_HESSIANS, _STEPS = 7, 25  # the most, and the steps with each
_STEPS_DOWN, _STEPS_TO_RELAX = 120, 60
_LEVELLED = 1e-3  # of the fall so far: the descent ends when its steps gain less


class StationaryPoint(NamedTuple):
    positions: Floats
    energy: float
    hessian: Floats

    def modes(self, job: Job, masses: Floats) -> Modes:
        return Modes.of(self.hessian, self.positions, masses, moves_freely(job, self.hessian))

    def unstable_mode(self, job: Job, masses: Floats) -> tuple[float, Floats]:
        """The size of its frequency, and the atoms' motion for a unit mass-weighted step."""
        frequencies, vectors = self.modes(job, masses)
        motion = vectors[0].reshape(self.positions.shape) / np.sqrt(masses)[:, None]
        return -float(frequencies[0]), motion


def _downhill(curvatures: Floats, slopes: Floats, radius: float) -> Floats:
    """The step along each mode, as if every curvature were positive."""
    stiffness = np.abs(curvatures) + 1e-7 * np.abs(curvatures).max() + 1e-30

    def overshoot(shift: float) -> float:
        return float(np.linalg.norm(slopes / (stiffness + shift))) - radius

    widest = 2 * np.linalg.norm(slopes) / radius
    shift = brentq(overshoot, 0, widest, xtol=1e-300, rtol=1e-6) if overshoot(0) > 0 else 0.0
    return np.asarray(-slopes / (stiffness + shift))


def _updated(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """Bofill's blend of the symmetric rank-one update and Powell's."""
    miss = change - curvature @ step
    length, along, size = step @ step, miss @ step, miss @ miss
    if not size * length > 0:
        return curvature
    powell = np.outer(miss, step) + np.outer(step, miss) - along / length * np.outer(step, step)
    rank_one = along * np.outer(miss, miss) / (length * size)
    return np.asarray(curvature + rank_one + (1 - along**2 / (length * size)) * powell / length)


def _modes(x: Floats, curvature: Floats, masses: Floats, is_free: bool) -> tuple[Floats, Floats]:
    """The curvatures, and as columns the Cartesian motions that they belong to."""
    basis = internal_motions(x, masses, is_free) / np.sqrt(masses).repeat(x.shape[1])[:, None]
    curvatures, vectors = np.linalg.eigh(basis.T @ curvature @ basis)
    return curvatures, basis @ vectors


def _steps(
    surface: Surface, job: Job, x: Floats, curvature: Floats, uphill: Floats | None
) -> tuple[Floats, float, float, Floats | None]:
    """Returns the last geometry, its energy, its largest force, and the mode that was followed."""
    is_free = moves_freely(job, curvature)
    orbitals: dict[int, bytes] = {}
    radius = _RADIUS
    step = before = np.zeros(x.size)
    for number in range(_STEPS):
        found = surface.evaluate(x[None], orbitals=orbitals)
        gradient = found.gradients.ravel()
        curvature = _updated(curvature, step, gradient - before)
        curvatures, motions = _modes(x, curvature, np.ones(len(x)), is_free)
        slopes = gradient @ motions
        force = float(np.abs(motions @ slopes).max(initial=0))
        if force < MAX_FORCE or number == _STEPS - 1:
            break
        if number:
            is_worse = np.linalg.norm(gradient) > 1.5 * np.linalg.norm(before)
            radius = max(radius / 2, _RADIUS / 8) if is_worse else min(1.3 * radius, _RADIUS)
        if uphill is not None:
            followed = np.abs(uphill @ motions).argmax() if curvatures[0] > -_FLAT else 0
            uphill = motions[:, followed]
            slopes[followed] *= -1
        step = motions @ _downhill(curvatures, slopes, radius)
        before = gradient
        x = x + step.reshape(x.shape)
    return x, float(found.energies[0]), force, uphill


def _stationary(surface: Surface, job: Job, x: Floats, uphill: Floats | None) -> StationaryPoint:
    """A point with too many imaginary frequencies is left along the last of them."""
    wanted = int(uphill is not None)
    for attempt in range(_HESSIANS):
        start = x
        curvature = hessian(surface, job.system, x)
        curvatures, motions = _modes(x, curvature, np.ones(len(x)), moves_freely(job, curvature))
        if uphill is not None and not uphill.any():
            uphill = motions[:, 0]
        x, energy, force, uphill = _steps(surface, job, x, curvature, uphill)
        is_noise = attempt > 1 and force < _NOISY and np.abs(x - start).max() < 20 * _UNMOVED
        if not (is_noise or (force < MAX_FORCE and np.abs(x - start).max() < _UNMOVED)):
            continue
        imaginary = int(np.sum(curvatures < -_FLAT))
        if imaginary == wanted:
            return StationaryPoint(x, energy, curvature)
        if imaginary < wanted:
            raise RunError(
                "the search for the saddle point ended at a geometry with no imaginary frequency. "
                "Give a guess in rate.saddle that is nearer to the top of the barrier"
            )
        x = x + _RADIUS * motions[:, wanted].reshape(x.shape)
    what = "saddle point with one imaginary frequency" if wanted else "minimum"
    advice = "Give a better guess in rate.saddle" if wanted else "Start nearer to one"
    raise RunError(f"no {what} was found: the largest force is still {force:.2g}. {advice}")


def minimum(surface: Surface, job: Job, x: Floats) -> StationaryPoint:
    return _stationary(surface, job, x, None)


def relaxed(surface: Surface, job: Job, x: Floats) -> Floats:
    """The nearest minimum. A molecule's bonds stand in for the Hessian, which spares one."""
    if job.natural or job.engine.for_models:  # these may be held in a field
        return minimum(surface, job, x).positions
    relaxation = Relaxation(Topology(job.at(x).system), x)
    orbitals: dict[int, bytes] = {}
    for _ in range(_STEPS_TO_RELAX):
        found = surface.evaluate(relaxation.x[None], orbitals=orbitals)
        if np.abs(found.gradients).max() < MAX_FORCE / 2:
            break
        relaxation.step(found.energies[0], found.gradients[0])
    return relaxation.x


def moved_to(
    surface: Surface, job: Job, point: StationaryPoint, is_saddle: bool
) -> StationaryPoint:
    """The same point on a like surface. Its earlier Hessian leads there, which spares a new one."""
    uphill = (
        point.unstable_mode(job, np.ones(len(point.positions)))[1].ravel() if is_saddle else None
    )
    x, _, _, uphill = _steps(surface, job, point.positions, point.hessian, uphill)
    return _stationary(surface, job, x, uphill)


def saddle(
    surface: Surface, job: Job, x: Floats, direction: Floats | None = None
) -> StationaryPoint:
    """It is sought along the `direction`, or else along the softest mode."""
    return _stationary(
        surface, job, x, np.zeros(x.size) if direction is None else direction.ravel()
    )


class _Descent:
    """One side of the path. Short steps in mass-weighted coordinates follow the steepest way."""

    def __init__(self, job: Job, top: StationaryPoint, first_step: Floats, radius: float) -> None:
        self.positions = [top.positions]
        self.energies = [top.energy]
        self.gradients = [np.zeros(top.positions.shape)]
        self.trial = top.positions + first_step
        self._job = job
        self._curvature = top.hessian
        self._is_free = moves_freely(job, top.hessian)
        self._radius = radius
        self._idle = 0  # the successive steps that have gained next to nothing

    @property
    def has_ended(self) -> bool:
        return self._idle >= 3 and len(self.energies) > 4

    def take(self, energy: float, gradient: Floats) -> None:
        step = (self.trial - self.positions[-1]).ravel()
        gain = self.energies[-1] - energy
        if np.isfinite(energy):
            change = (gradient - self.gradients[-1]).ravel()
            self._curvature = _updated(self._curvature, step, change)
        if gain > 0:
            self.positions.append(self.trial)
            self.energies.append(energy)
            self.gradients.append(gradient)
        self._radius *= 1.15 if gain > 0 else 0.5
        is_idle = abs(gain) < _LEVELLED * (self.energies[0] - self.energies[-1])
        self._idle = self._idle + 1 if is_idle else 0
        x = self.positions[-1]
        if len(self.positions) == 1:
            self.trial = x + step.reshape(x.shape) / 2
            return
        curvatures, motions = _modes(x, self._curvature, self._job.system.masses, self._is_free)
        step = motions @ _downhill(curvatures, self.gradients[-1].ravel() @ motions, self._radius)
        longest = np.inf if self._job.natural else 1.5 * _RADIUS
        self.trial = x + step.reshape(x.shape) / max(1.0, np.abs(step).max() / longest)


def descend(surface: Surface, job: Job, top: StationaryPoint, barrier: float) -> list[Points]:
    """Both sides at once, each from the saddle point on."""
    frequency, motion = top.unstable_mode(job, job.system.masses)
    radius = 0.15 * np.sqrt(2 * barrier) / frequency
    if not job.natural:
        radius = min(radius, _RADIUS / np.abs(motion).max())
    sides = [_Descent(job, top, sign * radius * motion, radius) for sign in (-1, 1)]
    for _ in range(_STEPS_DOWN):
        if not (moving := [side for side in sides if not side.has_ended]):
            break
        _, energies, gradients = surface.points(np.array([side.trial for side in moving]))
        for side, energy, gradient in zip(moving, energies, gradients, strict=True):
            side.take(energy, gradient)
    return [Points(*map(np.array, (s.positions, s.energies, s.gradients))) for s in sides]
