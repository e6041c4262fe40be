"""The ring-polymer rate (Craig and Manolopoulos, 2005), and its isotope effects.

    k = (Q_top / Q_reactant) x (the flux that reaches the product) / (the top window's width)

The partition functions are joined by the windows between them. An isotope changes
both by an integral over its mass. The engine corrects them, and nothing between them matters.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from drivers.common.guides.growth import Guide
from drivers.common.rings import correction
from drivers.common.rings.switch import inverse_sqrt
from drivers.rate import recrossing
from drivers.rate.conformers import mixing
from drivers.rate.electronic import degeneracy_ratio
from drivers.rate.excess import BEADS, MeanExcess
from drivers.rate.fragments import ExcessApart, Fragments
from drivers.rate.recrossing import FLUX, PAIRS, SPEED, UNDECIDED, WEIGHT, Weighted
from drivers.rate.settings import RateSettings
from drivers.rate.stationary import StationaryPoint
from drivers.rate.umbrella import EVERY, FreeEnergy, HeldRing
from drivers.rate.windows import Umbrellas, Window
from farm.basics.arrays import Floats
from farm.basics.digests import short_digest
from farm.basics.errors import RunError
from farm.runs.live import Run
from farm.scheduling.surfaces import Surface

FIRST_STEPS, FIRST_PATHS = 2000, 16
_FOR_PATHS = 10_000  # steps of the rings whose paths start trajectories, and go to the engine
_PILOTS = 12
_LEAST_SHARE = 0.15  # of the longest window's steps
_MOST_PATHS = 256
_GROUPS, _FIRST_PAIRS, _STEPS_FOR_A_PAIR = 16, 16, 20
_SMALL_CHANGE = 0.25  # the sum of the logarithms of the masses' ratios
_OF_HEAVY, _OF_LIGHT = 1 / 50, 1 / 2  # an isotope effect's precision, over the rate's
# Each stage's share of an error. The engine is the costliest, and also gets what the others leave.
_OF_WINDOWS, _OF_FLUX, _OF_ENGINE = 0.65, 0.5, 0.55
_OF_BEADS = 0.1  # the share of that harmonic correction which is an error
_SAMPLE_EVERY = 4


class Part(NamedTuple):
    """A term of ln k for each isotopologue. The errors of all but the first are of their ratios."""

    values: Floats
    errors: Floats


@dataclass
class Effort:
    """What one temperature is known to take. It grows with each round."""

    paths: int = FIRST_PATHS  # of each isotopologue and window, that the engine corrects
    beads: dict[str, int] = field(default_factory=dict)  # that each stage evaluates on the guide


class RingResults(NamedTuple):
    """The results at one temperature."""

    ln_rates: Part
    transmission: tuple[float, float]
    profile: Floats
    beads: int
    windows: int
    mismatch: float  # kT: the spread of the guide's error in a path's energy
    undecided: float  # the share of the trajectories
    is_precise: bool
    paths: int
    on_guide: int  # evaluations


class RingRate:
    """At one temperature. The rings move on the `surface`, which is the guide if there is one.

    The path, and so each ring, begins in the reactant's conformer `foot`.
    """

    def __init__(
        self,
        umbrellas: Umbrellas,
        foot: StationaryPoint,
        settings: RateSettings,
        guide: Guide,
        surface: Surface,
        fragments: Fragments | None,
    ) -> None:
        self._harmonic = harmonic = umbrellas.harmonic
        self.effort = Effort()
        self._foot = foot
        self._fragments = fragments
        self._umbrellas = umbrellas
        self._settings = settings
        self._guide = guide
        self._surface = surface
        self._masses = [*harmonic.reaction.masses.values()]
        changes = [np.abs(np.log(masses / self._masses[0])).sum() for masses in self._masses]
        self._is_large = np.greater(changes, _SMALL_CHANGE)
        self._goals = settings.precision * np.where(self._is_large, _OF_LIGHT, _OF_HEAVY)
        self._goals[0] = settings.precision
        self._most_steps = settings.max_steps // EVERY * EVERY
        asked = [umbrellas.temperature, settings.precision, settings.max_steps]
        self.name = f"({short_digest(np.append(self._masses, asked))})"

    def _key(self, *index: int) -> tuple[int, ...]:
        return 1, round(1e9 * self._umbrellas.temperature), *index

    def _ring(self, window: Window, key: Sequence[int], final: Floats, at: float = 0.0) -> HeldRing:
        """On the way to the `final` masses. Only the top's and the reactant's paths are needed."""
        umbrellas = self._umbrellas
        masses = inverse_sqrt(self._masses[0], final, at)
        every = _SAMPLE_EVERY if masses.log_derivatives.any() else 0
        polymer = umbrellas.polymer(window, masses, umbrellas.job.rng(*self._key(*key)), every)
        return HeldRing(
            umbrellas, window, polymer, window is umbrellas.top or window is umbrellas.reactant
        )

    def _until_precise(
        self, run: Run, name: str, work: Callable[[int], float], length: int, most: int
    ) -> None:
        """`work` goes on to a length, and returns its error over the goal."""
        for number in itertools.count(1):
            ratio = run.once(f"{name} {self.name}, round {number}", partial(float, work(length)))
            if not ratio > 1 or length >= most:
                return
            length = min(
                most, int(length * np.clip(1.2 * min(ratio, 3) ** 2, 1.5, 6) // EVERY + 1) * EVERY
            )

    def _walk(
        self,
        run: Run,
        name: str,
        walkers: Sequence[HeldRing | recrossing.TrajectoryPairs],
        lengths: Any,
    ) -> None:
        for walker, length in zip(walkers, np.broadcast_to(lengths, len(walkers)), strict=True):
            walker.length = max(walker.length, int(length))
        self.effort.beads[name] = self._umbrellas.beads * sum(one.steps for one in walkers)
        run.walk(f"{name} {self.name}", walkers, on=self._surface)

    def _summit(self, run: Run) -> float:
        """The coordinate at which the centroid's free energy is highest.

        Zero-point energy and tunnelling move that away from the saddle point of an asymmetric
        barrier. From there, few trajectories would reach both sides.
        """
        umbrellas = self._umbrellas

        def slopes_in(windows: Sequence[Window], name: str, key: int) -> Floats:
            parent = self._masses[0]
            rings = [self._ring(one, (0, at, 0, key), parent) for at, one in enumerate(windows)]
            self._walk(run, name, rings, FIRST_STEPS)
            return np.array([ring.slope() for ring in rings])

        ((slope, error),) = slopes_in([umbrellas.top], "the slope at the top", 1)
        if not umbrellas.is_steep(max(abs(slope) - 2 * error, 0)):
            return umbrellas.top.low
        windows = umbrellas.first_windows(to_the_product=slope > 0)[:-1]
        rises = np.sign(slope) * np.append(slope, slopes_in(windows[1:], "the summit", 2)[:, 0])
        if rises.min() > 0:
            return umbrellas.top.low
        beyond = int(np.argmax(rises <= 0))
        pair = [beyond, beyond - 1]
        return float(np.interp(0, rises[pair], [windows[at].low for at in pair]))

    def _in_windows(self, run: Run) -> tuple[FreeEnergy, list[HeldRing]]:
        """Short runs show where more windows are needed. Then the noisiest run the longest.

        The long runs may show a sharp bend that the noise had hidden, and so all that is repeated.
        Also returns the rings of the top and of the reactant.
        """
        umbrellas = self._umbrellas
        is_unbound = self._harmonic.is_unbound
        rings: list[HeldRing] = []
        first = [umbrellas.top, umbrellas.reactant] if is_unbound else [umbrellas.top]
        self._add(rings, first + umbrellas.first_windows()[1 : -1 if is_unbound else None])
        self._place_windows(run, rings, "short")
        ridge = run.once(f"the well's edge {self.name}", lambda: self._free(rings).ridge())
        if ridge is not None:
            umbrellas.reactant = umbrellas.reactant._replace(low=ridge)
        self._add(rings, [] if is_unbound else [umbrellas.reactant])
        ends = [rings[0], rings[1 if is_unbound else -1]]
        self._lengthen_windows(run, rings, ends)
        if self._place_windows(run, rings, "long"):
            self._lengthen_windows(run, rings, ends)
        return self._free(rings), ends

    def _add(self, rings: list[HeldRing], windows: Sequence[Window]) -> None:
        for window in windows:
            rings.append(self._ring(window, (0, len(rings)), self._masses[0]))

    def _free(self, rings: Sequence[HeldRing]) -> FreeEnergy:
        return FreeEnergy(self._umbrellas, [ring for ring in rings if ring.window.is_narrow])

    def _place_windows(self, run: Run, rings: list[HeldRing], after: str) -> bool:
        """Add rings wherever the free energy is in doubt. Returns whether there were any."""
        before = len(rings)
        tolerance = _OF_WINDOWS * self._goals[0] / 4
        for number in itertools.count(1):
            self._walk(run, "windows", rings, FIRST_STEPS)
            name = f"more windows after {after} runs {self.name}, round {number}"
            new = run.once(name, lambda: self._free(rings).more_windows(tolerance))
            if not new or number == _PILOTS:
                break
            self._add(rings, new)
        return len(rings) > before

    def _lengthen_windows(self, run: Run, rings: list[HeldRing], ends: list[HeldRing]) -> None:
        name = f"{len(rings)} windows"
        noises = run.once(f"the noise of {name} {self.name}", lambda: self._free(rings).noises)
        shares = np.zeros(len(rings))
        shares[[ring.window.is_narrow for ring in rings]] = noises / noises.max()
        for_paths = min(_FOR_PATHS, self._most_steps)
        least = [for_paths if ring in ends else FIRST_STEPS for ring in rings]

        def work(length: int) -> float:
            lengths = np.maximum(np.maximum(shares, _LEAST_SHARE) * length, least)
            self._walk(run, "windows", rings, lengths // EVERY * EVERY)
            return float(np.linalg.norm(self._free(rings).noises) / (_OF_WINDOWS * self._goals[0]))

        self._until_precise(run, name, work, FIRST_STEPS, self._most_steps)

    def _over_the_mass(
        self, run: Run, number: int, ends: Sequence[HeldRing]
    ) -> tuple[Part, list[Weighted]]:
        """An isotopologue's change of ln (Q_top / Q_reactant), and its paths in those windows."""
        final = self._masses[number]
        is_large = self._is_large[number]
        points, weights = ([0, 0.5, 1], [1 / 6, 4 / 6, 1 / 6]) if is_large else ([0.5], [1.0])
        if self._umbrellas.beads == 1:  # classical nuclei have the same distribution at any mass
            return Part(np.zeros(1), np.zeros(1)), [self._scaled(ring, final) for ring in ends]
        places = itertools.product(
            enumerate(points), enumerate((self._umbrellas.top, self._umbrellas.reactant))
        )
        rings = [self._ring(window, (number, n, k), final, at) for (n, at), (k, window) in places]
        factors = np.outer(weights, [1, -1]).ravel()

        def change() -> Part:
            values, errors = np.transpose([ring.mass_derivative() for ring in rings])
            return Part(np.array([factors @ values]), np.array([np.linalg.norm(factors * errors)]))

        def work(length: int) -> float:
            self._walk(run, f"isotope {number}", rings, length)
            return float(change().errors[0] / (_OF_WINDOWS * self._goals[number]))

        first = min(_FOR_PATHS, self._most_steps) if is_large else 2 * FIRST_STEPS
        self._until_precise(run, f"isotope {number}", work, first, self._most_steps)
        if is_large:
            return change(), [self._scaled(ring, final, final) for ring in rings[-2:]]
        return change(), [self._scaled(ring, final) for ring in ends]

    def _scaled(self, ring: HeldRing, final: Floats, sampled: Floats | None = None) -> Weighted:
        """Paths that were `sampled` with other masses, shrunk about their centroids for these."""
        paths = np.array(ring.paths)
        centroids = paths.mean(axis=1, keepdims=True)
        shrinking = np.sqrt((self._masses[0] if sampled is None else sampled) / final)
        if (shrinking == 1).all() or paths.shape[1] == 1:
            return Weighted(paths, np.ones(len(paths)))
        scaled = centroids + shrinking[:, None] * (paths - centroids)
        before, after = (
            np.array([self._surface.evaluate(path).energies.mean() for path in each])
            for each in (paths, scaled)
        )
        rises = (after - before) / self._umbrellas.temperature
        return Weighted(scaled, np.exp(rises.mean() - rises))

    def _flux(self, run: Run, tops: Sequence[Weighted]) -> tuple[Part, Floats]:
        """Also the sums of the first isotopologue's groups, each of which has its own starts."""
        groups = [
            recrossing.TrajectoryPairs(
                self._umbrellas, masses, Weighted(*starts), self._key(0, 0, 0, 0, number)
            )
            for masses, top in zip(self._masses, tops, strict=True)
            for number, starts in enumerate(
                zip(*(np.array_split(a, _GROUPS) for a in top), strict=True)
            )
        ]

        def found() -> Part:
            sums = np.reshape([group.state for group in groups], (len(tops), _GROUPS, -1))
            flux, weight = sums[..., FLUX], sums[..., WEIGHT]
            totals = np.maximum(flux.sum(axis=1), 1e-300), weight.sum(axis=1)
            influences = flux / totals[0][:, None] - weight / totals[1][:, None]
            influences[1:] -= influences[0]
            errors = np.sqrt(np.sum(influences**2, axis=1) * _GROUPS / (_GROUPS - 1))
            errors[0] = max(
                errors[0], sums[0, :, SPEED].sum() / totals[0][0] / sums[0, :, PAIRS].sum()
            )
            return Part(np.log(totals[0] / totals[1]), errors)

        def work(length: int) -> float:
            self._walk(run, "trajectories", groups, length)
            return float(np.max(found().errors / (_OF_FLUX * self._goals)))

        most = max(_FIRST_PAIRS, self._settings.max_steps // _STEPS_FOR_A_PAIR // _GROUPS)
        self._until_precise(run, "trajectories", work, _FIRST_PAIRS, most)
        if not np.reshape([one.state[FLUX] for one in groups], (len(tops), -1)).sum(1).min() > 0:
            raise RunError(
                "no trajectory from the top of the barrier joins the reactant to the product. "
                'Raise rate.max_steps, or use method = "instanton"'
            )
        return found(), np.sum([group.state for group in groups[:_GROUPS]], axis=0)

    def _by_the_engine(
        self, run: Run, sampled: Sequence[Sequence[Weighted]], noise: Floats
    ) -> tuple[Part, float]:
        """To first order, with the second as an error. Also the spread of the guide's error.

        `noise` is the error that the sampling has left in each result.
        """
        if not self._guide.surface:
            return Part(*np.zeros((2, len(sampled)))), 0.0
        reaction = self._harmonic.reaction
        beta = 1 / self._umbrellas.temperature
        moves = np.asarray, reaction.separated if reaction.is_bimolecular else np.asarray
        pairs = [[*map(MeanExcess, ends, [self._surface] * 2, moves)] for ends in sampled]
        corrections = [*itertools.chain(*pairs)]
        run.keep(f"corrected paths {self.name}", corrections)
        excess = self._guide.excess(run, FIRST_PATHS)
        apart = ExcessApart(excess, self._fragments) if self._fragments else excess

        goals = np.sqrt(np.maximum(self._goals**2 - noise**2, (_OF_ENGINE * self._goals) ** 2))

        def found() -> tuple[Part, float]:
            means, influences = zip(*(one.influences() for one in corrections), strict=True)
            count = min(map(len, influences))
            each = beta * np.reshape([one[:count] for one in influences], (-1, 2, count))
            variances = np.sum(each**2, axis=2) * count  # of one path
            second = (variances[:, 0] - variances[:, 1]) / 2 / (excess.stride * BEADS)
            each[1:] -= each[0]
            second[1:] -= second[0]
            errors = np.sqrt(np.sum(each**2, axis=(1, 2)) * count / (count - 1) + second**2)
            part = Part(-beta * np.reshape(means, (-1, 2)) @ [1, -1], errors)
            return part, float(np.sqrt(variances.max()))

        def work(length: int) -> float:
            self.effort.paths = min(length, *(len(one.paths) for ends in sampled for one in ends))
            for one in corrections:
                one.length = self.effort.paths
            correction.correct(run, corrections, apart)
            return float(np.max(found()[0].errors / goals))

        self._until_precise(run, "corrections", work, FIRST_PATHS, _MOST_PATHS)
        return found()

    def _known(self, top: Weighted, reactant: Weighted) -> Part:
        """What harmonic theory adds: the counts, the other conformers, and the missing beads."""
        harmonic = self._harmonic
        umbrellas = self._umbrellas
        temperature = umbrellas.temperature
        paths = np.array([*map(harmonic.paths, self._masses)])
        counted = paths / (1 if umbrellas.coordinate.is_torsion else paths[0])
        counted *= degeneracy_ratio(harmonic.reaction, temperature) / umbrellas.room
        counted *= umbrellas.volume(reactant.paths.mean(axis=1)) if harmonic.is_unbound else 1.0
        above, doubts_above = mixing(umbrellas, top.paths, harmonic.saddles, True)
        wells = [self._foot, *harmonic.reactants]
        below, doubts_below = mixing(umbrellas, reactant.paths, wells, False)
        beyond = partial(harmonic.beyond_the_beads, temperature=temperature, beads=umbrellas.beads)
        beads = np.array(
            [beyond(m, is_saddle=True) - beyond(m, is_saddle=False) for m in self._masses]
        )
        beads *= self._settings.beads is None
        doubts = np.array([*doubts_above, *doubts_below, _OF_BEADS * beads])
        doubts[:, 1:] -= doubts[:, :1]
        return Part(np.log(counted) + above - below + beads, np.linalg.norm(doubts, axis=0))

    def sample(self, run: Run) -> RingResults:
        self._umbrellas.move_the_top(run.once(f"summit {self.name}", partial(self._summit, run)))
        free, ends = self._in_windows(run)
        changes = [Part(np.zeros(1), np.array([np.linalg.norm([*free.noises, free.misfit])]))]
        sampled = [[self._scaled(ring, self._masses[0]) for ring in ends]]
        for number in range(1, len(self._masses)):
            change, paths = self._over_the_mass(run, number, ends)
            changes.append(change)
            sampled.append(paths)
        flux, sums = self._flux(run, [top for top, _ in sampled])
        parts = [Part(*np.concatenate(changes, axis=1)), flux]
        noise = np.linalg.norm([part.errors for part in parts], axis=0)
        by_the_engine, mismatch = self._by_the_engine(run, sampled, noise)
        parts.append(by_the_engine)
        noise = np.hypot(noise, by_the_engine.errors)
        known = self._known(*sampled[0])
        ln_rates = free.ln_ratio + known.values + sum(part.values for part in parts)
        self._guide.inspect(np.concatenate([one.paths[:, 0] for one in sampled[0]]))
        transmission = sums[FLUX] / sums[SPEED]
        return RingResults(
            ln_rates=Part(ln_rates, np.hypot(noise, known.errors)),
            transmission=(transmission, transmission * flux.errors[0]),
            profile=free.profile(),
            beads=self._umbrellas.beads,
            windows=len(free.noises),
            mismatch=mismatch,
            undecided=sums[UNDECIDED] / sums[PAIRS],
            is_precise=bool((noise <= self._goals).all()),
            paths=self.effort.paths,
            on_guide=sum(self.effort.beads.values()),
        )
