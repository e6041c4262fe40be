"""The ring-polymer rate (Craig and Manolopoulos, 2005), and its isotope effects.

    k = (Q_top / Q_reactant) x (the flux that reaches the product) / (the top window's width)

The partition functions are joined by the windows between them. An isotope changes
both by an integral over its mass. The engine corrects them, and nothing between them matters.
"""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from drivers.common.guides.growth import Guide
from drivers.common.rings import correction
from drivers.rate import recrossing
from drivers.rate.conformers import mixing
from drivers.rate.electronic import degeneracy_ratio
from drivers.rate.excess import MeanExcess, first_order_shift
from drivers.rate.fragments import ExcessApart, Fragments
from drivers.rate.placement import Placement
from drivers.rate.recrossing import FLUX, PAIRS, SPEED, UNDECIDED, Part, Weighted, ln_flux
from drivers.rate.sampler import FIRST_PATHS, FIRST_STEPS, FOR_PATHS, Effort, RateSampler
from drivers.rate.settings import RateSettings
from drivers.rate.stationary import StationaryPoint
from drivers.rate.umbrella import HeldRing
from drivers.rate.windows import Umbrellas
from farm.basics.arrays import Floats
from farm.basics.digests import short_digest
from farm.basics.errors import RunError
from farm.runs.live import Run
from farm.scheduling.surfaces import Surface

_MOST_PATHS = 256
_GROUPS, _FIRST_PAIRS, _STEPS_FOR_A_PAIR = 16, 16, 20
_SMALL_CHANGE = 0.25  # the sum of the logarithms of the masses' ratios
_OF_HEAVY, _OF_LIGHT = 1 / 50, 1 / 2  # an isotope effect's precision, over the rate's
# Each stage's share of an error. The engine is the costliest, and also gets what the others leave.
_OF_WINDOWS, _OF_FLUX, _OF_ENGINE = 0.65, 0.5, 0.55
_OF_BEADS = 0.1  # the share of that harmonic correction which is an error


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
        run: Run,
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
        asked = [umbrellas.temperature, settings.precision, settings.max_steps, _OF_WINDOWS]
        self.name = f"({short_digest(np.append(self._masses, asked))})"
        self._run = run
        self._sampler = RateSampler(
            run, self.name, umbrellas, surface, self.effort, settings.max_steps
        )

    def _over_the_mass(self, number: int, ends: Sequence[HeldRing]) -> tuple[Part, list[Weighted]]:
        """An isotopologue's change of ln (Q_top / Q_reactant), and its paths in those windows."""
        final = self._masses[number]
        is_large = self._is_large[number]
        points, weights = ([0, 0.5, 1], [1 / 6, 4 / 6, 1 / 6]) if is_large else ([0.5], [1.0])
        if self._umbrellas.beads == 1:  # classical nuclei have the same distribution at any mass
            return Part(np.zeros(1), np.zeros(1)), [
                self._sampler.scaled(ring, final) for ring in ends
            ]
        places = itertools.product(
            enumerate(points), enumerate((self._umbrellas.top, self._umbrellas.reactant))
        )
        rings = [
            self._sampler.ring(window, (number, n, k), final, at) for (n, at), (k, window) in places
        ]
        factors = np.outer(weights, [1, -1]).ravel()

        def change() -> Part:
            values, errors = np.transpose([ring.mass_derivative() for ring in rings])
            return Part(np.array([factors @ values]), np.array([np.linalg.norm(factors * errors)]))

        def work(length: int) -> float:
            self._sampler.walk(f"isotope {number}", rings, length)
            return float(change().errors[0] / (_OF_WINDOWS * self._goals[number]))

        first = min(FOR_PATHS, self._sampler.most_steps) if is_large else 2 * FIRST_STEPS
        self._sampler.until_precise(f"isotope {number}", work, first, self._sampler.most_steps)
        if is_large:
            return change(), [self._sampler.scaled(ring, final, final) for ring in rings[-2:]]
        return change(), [self._sampler.scaled(ring, final) for ring in ends]

    def _flux(self, tops: Sequence[Weighted]) -> tuple[Part, Floats]:
        """Also the sums of the first isotopologue's groups, each of which has its own starts."""
        groups = [
            recrossing.TrajectoryPairs(
                self._umbrellas, masses, Weighted(*starts), self._sampler.key(0, 0, 0, 0, number)
            )
            for masses, top in zip(self._masses, tops, strict=True)
            for number, starts in enumerate(
                zip(*(np.array_split(a, _GROUPS) for a in top), strict=True)
            )
        ]

        def sums() -> Floats:
            return np.reshape([group.state for group in groups], (len(tops), _GROUPS, -1))

        def work(length: int) -> float:
            self._sampler.walk("trajectories", groups, length)
            return float(np.max(ln_flux(sums()).errors / (_OF_FLUX * self._goals)))

        most = max(_FIRST_PAIRS, self._settings.max_steps // _STEPS_FOR_A_PAIR // _GROUPS)
        self._sampler.until_precise("trajectories", work, _FIRST_PAIRS, most)
        if not sums()[..., FLUX].sum(axis=1).min() > 0:
            raise RunError(
                "no trajectory from the top of the barrier joins the reactant to the product. "
                'Raise rate.max_steps, or use method = "instanton"'
            )
        return ln_flux(sums()), sums()[0].sum(axis=0)

    def _by_the_engine(
        self, sampled: Sequence[Sequence[Weighted]], noise: Floats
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
        self._run.keep(f"corrected paths {self.name}", corrections)
        excess = self._guide.excess(self._run, FIRST_PATHS)
        apart = ExcessApart(excess, self._fragments) if self._fragments else excess

        goals = np.sqrt(np.maximum(self._goals**2 - noise**2, (_OF_ENGINE * self._goals) ** 2))

        found = partial(first_order_shift, corrections, beta, excess.stride)

        def work(length: int) -> float:
            self.effort.paths = min(length, *(len(one.paths) for ends in sampled for one in ends))
            for one in corrections:
                one.length = self.effort.paths
            correction.correct(self._run, corrections, apart)
            return float(np.max(found()[0].errors / goals))

        self._sampler.until_precise("corrections", work, FIRST_PATHS, _MOST_PATHS)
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

    def sample(self) -> RingResults:
        free, ends = Placement(self._sampler, _OF_WINDOWS * self._goals[0]).sampled()
        changes = [Part(np.zeros(1), np.array([np.linalg.norm([*free.noises, free.misfit])]))]
        sampled = [[self._sampler.scaled(ring, self._masses[0]) for ring in ends]]
        for number in range(1, len(self._masses)):
            change, paths = self._over_the_mass(number, ends)
            changes.append(change)
            sampled.append(paths)
        flux, sums = self._flux([top for top, _ in sampled])
        parts = [Part(*np.concatenate(changes, axis=1)), flux]
        noise = np.linalg.norm([part.errors for part in parts], axis=0)
        by_the_engine, mismatch = self._by_the_engine(sampled, noise)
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
