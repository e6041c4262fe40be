"""Where a guide cannot fit the engine, the engine may be at fault. This finds out.

The guide is smooth, and its gradient is exact. So the points that it misses by most are those at
which the engine's gradient is most likely wrong, or its energy noisy or on another state. Finite
differences of the engine's own energy at those points then decide.
"""

from typing import NamedTuple

import numpy as np

from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.chemistry.points import Points
from farm.runs.live import Run
from farm.scheduling.surfaces import Surface

UNCORRECTED = 5e-3  # the tolerance where the results are the guide's own, which is no better

_SUSPECTS = 3  # by their energy, and as many by their gradient
_WITNESSES = 16  # further points, taken as they come, if a suspect is off
USUAL_COST = 4 * _SUSPECTS + 4  # evaluations, for an engine that is sound
_STEP, _LONG_STEP = 4e-3, 4e-2  # bohr. The longer one sees through the noise of an energy.
_RELEVANT = 0.9  # the share of the points, from the lowest up, that the results rest on
_OUTLIER = 8.0  # times the usual miss
NOTICEABLE = 0.02  # kT, of noise or of a jump
_SCATTER = 1.5e-4  # hartree/bohr: errors of either sign that are this small cancel
_COLLIDED = 5.0  # times the range of the points' energies, above the highest
_NARROW = 1e-4  # bohr: no smooth surface changes noticeably within it


def stands_out(misses: Floats, factor: float, least: float) -> bool:
    """Whether the largest is so many times the usual one, and is over the `least` that matters."""
    return bool(misses.max() > max(factor * np.median(misses), least))


class Roughness(NamedTuple):
    """In hartree. Each is zero where there is nothing to report."""

    noise: float = 0.0
    jump: float = 0.0

    def jumps_beyond(self, noise: float) -> bool:
        return self.jump > _OUTLIER * noise

    def warnings(self) -> list[str]:
        noise = explained(
            "noisy-engine",
            f"The engine's energy is noisy, by {self.noise:.1g} hartree between geometries that "
            "are nearly the same. No guide can follow that.",
        )
        jump = explained(
            "energy-jumps",
            f"The engine's energy jumps by {self.jump:.2g} hartree between geometries that are "
            "nearly the same, as when an SCF ends in another state. No guide can follow that.",
        )
        return [text for size, text in ((self.noise, noise), (self.jump, jump)) if size]


class _Slopes(NamedTuple):
    """At some points, each along one direction."""

    stated: Floats  # by the engine's gradient
    errors: Floats  # that less the finite difference
    errors_nearby: Floats  # the same with the gradients at the two ends, if those were computed
    noise: float  # of one energy
    resolution: float  # the error that this noise alone could give


def _either_side(points: Points, directions: Floats, step: float) -> tuple[Floats, Floats]:
    """The geometries a step behind the points and then a step ahead, and the unit vectors."""
    lengths = np.linalg.norm(directions, axis=(1, 2), keepdims=True)
    units = directions / np.maximum(lengths, 1e-300)
    return np.concatenate([points.positions - step * units, points.positions + step * units]), units


class Audit:
    """Of the level that gives gradients. `temperature` is the scale of the energies that matter."""

    def __init__(self, run: Run, guide: Surface, temperature: float) -> None:
        self._excess = run.levels[0] - guide
        self._gradient_error = run.gradient_error
        self._guide = guide
        self._least = NOTICEABLE * temperature

    def _relevant(self, points: Points) -> Points:
        points = points.where(points.has_gradient)
        levels = self._guide.evaluate(points.positions).energies
        return points.where(levels <= np.quantile(levels, _RELEVANT))

    def _suspects(self, points: Points) -> tuple[Points, Floats]:
        """Also the direction along which each is to be tested."""
        misses = self._misses(points)
        by_energy = np.argsort(-np.abs(misses.energies - np.median(misses.energies)))[:_SUSPECTS]
        by_gradient = np.argsort(-np.linalg.norm(misses.gradients, axis=(1, 2)))[:_SUSPECTS]
        directions = np.concatenate([points.gradients[by_energy], misses.gradients[by_gradient]])
        return points.where([*by_energy, *by_gradient]), directions

    def first_geometries(self, points: Points) -> Floats:
        """Those whose energies `findings` begins with."""
        return _either_side(*self._suspects(self._relevant(points)), _STEP)[0]

    def findings(self, points: Points, tolerance: float) -> Roughness:
        """Raises RunError if the gradient is off by more than `tolerance`, as a share of itself."""
        points = self._relevant(points)
        suspects, directions = self._suspects(points)
        slopes = self._slopes(suspects, directions, _STEP, with_gradients=False)
        sizes = np.linalg.norm(suspects.gradients, axis=(1, 2))
        is_in_doubt = np.abs(slopes.errors) > np.maximum(tolerance * sizes, self._gradient_error)
        jump = self.jump(points)
        if not is_in_doubt.any() and slopes.noise < self._least:
            return Roughness(jump=jump)
        witnesses = points.where(np.s_[:: 1 + len(points.energies) // _WITNESSES])
        is_noisy = slopes.resolution > tolerance * np.median(sizes) and not jump
        step = _LONG_STEP if is_noisy else _STEP
        slopes = self._slopes(witnesses, witnesses.gradients, step, np.isfinite(tolerance))
        self._judge_gradient(slopes, tolerance)
        noise = slopes.noise if slopes.noise > self._least else 0.0
        return Roughness(noise, jump if jump > _OUTLIER * noise else 0.0)

    def jump(self, points: Points) -> float:
        """The step in the energy between the point that is missed by most and a usual one.

        The gap between the two is halved again and again. An error of the guide shrinks with it.
        The way between them may lead through a collision of atoms, which says nothing.
        """
        misses = self._misses(points).energies
        zero = np.median(misses)
        sizes = np.abs(misses - zero)
        if not stands_out(sizes, _OUTLIER, self._least):
            return 0.0
        distances = np.linalg.norm(points.positions - points.positions[sizes.argmax()], axis=(1, 2))
        usual = np.where(sizes <= np.median(sizes), distances, np.inf).argmin()
        ends = points.positions[[sizes.argmax(), usual]]
        levels = misses[[sizes.argmax(), usual]]
        ceiling = points.energies.max() + _COLLIDED * np.ptp(points.energies)
        while np.linalg.norm(ends[0] - ends[1]) > _NARROW:
            middle = ends.mean(axis=0)
            (level,) = self._excess.points(middle[None], gradients=False).energies
            if not level + self._guide.evaluate(middle[None]).energies[0] < ceiling:
                return 0.0
            nearer = np.abs(levels - level).argmin()
            ends[nearer] = middle
            levels[nearer] = level
            if not abs(levels[0] - levels[1]) > sizes.max() / 2:
                return 0.0
        return float(abs(levels[0] - levels[1]))

    def _misses(self, points: Points) -> Points:
        """The engine's values less the guide's."""
        _, energies, gradients = self._guide.points(points.positions)
        return Points(points.positions, points.energies - energies, points.gradients - gradients)

    def _slopes(
        self, points: Points, directions: Floats, step: float, with_gradients: bool
    ) -> _Slopes:
        """The guide is taken off first, which leaves almost no curvature to spoil a difference."""
        moved, units = _either_side(points, directions, step)
        here = self._misses(points)
        count = len(units)
        ends = self._excess.points(moved, gradients=with_gradients)
        behind, ahead = ends.energies.reshape(2, count)
        bends = np.abs(behind - 2 * here.energies + ahead)
        # The median size of a second difference is 1.65 times the noise of one energy.
        noise = float(np.median(np.nan_to_num(bends))) / 1.65
        is_smooth = bends <= _OUTLIER * noise + 1e-2 * step**2  # and not across a jump
        numerical = (ahead - behind) / (2 * step)
        stated, residual, nearby = (
            np.sum(gradients * units, axis=(1, 2))
            for gradients in (
                points.gradients,
                here.gradients,
                ends.gradients.reshape(2, *units.shape).mean(axis=0),
            )
        )
        stated, errors, errors_nearby = np.where(
            is_smooth, [stated, residual - numerical, nearby - numerical], 0.0
        )
        return _Slopes(stated, errors, errors_nearby, noise, noise / (np.sqrt(2) * step))

    def _judge_gradient(self, slopes: _Slopes, tolerance: float) -> None:
        """An error that is the same nearby is the gradient's own, and no noise."""
        stated, errors, nearby = slopes[:3]
        if not (np.isfinite(nearby).all() and stated.any()):
            return
        size = np.sqrt(np.mean(stated**2))
        scale = errors @ stated / (stated @ stated)
        uncertainty = np.std(errors - scale * stated) / np.linalg.norm(stated)
        lasting = np.sqrt(max(0.0, np.mean(errors * nearby) - 2 * slopes.resolution**2))
        is_scaled = abs(scale) > max(tolerance, 4 * uncertainty)
        is_misshapen = lasting > max(
            3 * tolerance * size, _SCATTER, 0.8 * np.sqrt(np.mean(errors**2))
        )
        if (is_scaled or is_misshapen) and lasting > self._gradient_error:
            how = f"it is {1 / (1 - scale):.4f} times that" if is_scaled else "they differ"
            raise RunError(
                "the engine's gradient is not the derivative of its energy. At the geometries of "
                f"this job {how}, by {lasting / size:.2%} in the root mean square, and the result "
                f"needs {tolerance:.2%}. Mend the gradient, or converge it more tightly. To go on "
                "as it is, set farm.check_gradient = false"
            )
