"""Windows that place themselves, from the summit of the centroid's free energy to the reactant."""

import itertools
from collections.abc import Sequence

import numpy as np

from drivers.rate.sampler import FIRST_STEPS, FOR_PATHS, RateSampler
from drivers.rate.umbrella import EVERY, FreeEnergy, HeldRing
from drivers.rate.windows import Window
from farm.basics.arrays import Floats

_PILOTS = 12
_LEAST_SHARE = 0.15  # of the longest window's steps


class Placement:
    """`goal` is the error of the free energy at the top, in kT."""

    def __init__(self, sampler: RateSampler, goal: float) -> None:
        self._sampler = sampler
        self._goal = goal
        self._rings: list[HeldRing] = []

    def _summit(self) -> float:
        """The coordinate at which the centroid's free energy is highest.

        Zero-point energy and tunnelling move that away from the saddle point of an asymmetric
        barrier. From there, few trajectories would reach both sides.
        """
        umbrellas = self._sampler.umbrellas

        def slopes_in(windows: Sequence[Window], name: str, key: int) -> Floats:
            rings = [self._sampler.ring(one, (0, at, 0, key)) for at, one in enumerate(windows)]
            self._sampler.walk(name, rings, FIRST_STEPS)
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

    def sampled(self) -> tuple[FreeEnergy, list[HeldRing]]:
        """Short runs show where more windows are needed. Then the noisiest run the longest.

        The long runs may show a sharp bend that the noise had hidden, and so all that is repeated.
        Also returns the rings of the top and of the reactant.
        """
        umbrellas = self._sampler.umbrellas
        umbrellas.move_the_top(self._sampler.once("the summit", self._summit))
        is_unbound = umbrellas.harmonic.is_unbound
        rings = self._rings
        first = [umbrellas.top, umbrellas.reactant] if is_unbound else [umbrellas.top]
        self._add(first + umbrellas.first_windows()[1 : -1 if is_unbound else None])
        self._place_windows("short")
        ridge = self._sampler.once("the well's edge", lambda: self._free().ridge())
        if ridge is not None:
            umbrellas.reactant = umbrellas.reactant._replace(low=ridge)
        self._add([] if is_unbound else [umbrellas.reactant])
        ends = [rings[0], rings[1 if is_unbound else -1]]
        self._lengthen_windows(ends)
        if self._place_windows("long"):
            self._lengthen_windows(ends)
        return self._free(), ends

    def _add(self, windows: Sequence[Window]) -> None:
        """Later ones are also stored apart, since a resumed run first walks with the earlier."""
        first = len(self._rings)
        new = [self._sampler.ring(one, (0, at)) for at, one in enumerate(windows, start=first)]
        if first and new:
            self._sampler.keep(f"windows from {first} on", new)
        self._rings += new

    def _free(self) -> FreeEnergy:
        return FreeEnergy(
            self._sampler.umbrellas, [ring for ring in self._rings if ring.window.is_narrow]
        )

    def _place_windows(self, after: str) -> bool:
        """Add rings wherever the free energy is in doubt. Returns whether there were any."""
        before = len(self._rings)
        tolerance = self._goal / 4
        for number in itertools.count(1):
            self._sampler.walk("windows", self._rings, FIRST_STEPS)
            name = f"more windows after {after} runs, round {number}"
            new = self._sampler.once(name, lambda: self._free().more_windows(tolerance))
            if not new or number == _PILOTS:
                break
            self._add(new)
        return len(self._rings) > before

    def _lengthen_windows(self, ends: list[HeldRing]) -> None:
        name = f"{len(self._rings)} windows"
        noises = self._sampler.once(f"the noise of {name}", lambda: self._free().noises)
        shares = np.sqrt([ring.length * ring.window.is_narrow for ring in self._rings])
        shares[shares > 0] *= noises  # now each is the noise of a single step
        shares /= shares.max()
        for_paths = min(FOR_PATHS, self._sampler.most_steps)
        least = [for_paths if ring in ends else FIRST_STEPS for ring in self._rings]

        def work(length: int) -> float:
            lengths = np.maximum(np.maximum(shares, _LEAST_SHARE) * length, least)
            self._sampler.walk("windows", self._rings, lengths // EVERY * EVERY)
            return float(np.linalg.norm(self._free().noises) / self._goal)

        self._sampler.until_precise(name, work, FIRST_STEPS, self._sampler.most_steps)
