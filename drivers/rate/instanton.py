"""The ring-polymer instanton (Richardson and Althorpe, 2009).

It is born at the saddle point at the crossover temperature. From there it is followed to lower
temperatures along the arc that it traces, so that it cannot fall back on to the saddle point.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from drivers.rate import chain
from drivers.rate.chain import Bordered, Chains
from drivers.rate.stationary import StationaryPoint
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.runs.driver import Job

_FEWEST, _MOST = 16, 1024  # beads of half a ring
_BEADS_FOR_EACH_QUANTUM = 0.75  # of half a ring, times the fastest frequency over kT
_CONVERGED = 0.1  # the change of ln k with the last doubling, of which a third is extrapolated
_FIRST_STRIDE, _LONGEST_STRIDE, _SHORTEST_STRIDE = 0.1, 0.3, 1e-3  # along the arc
_MOST_STRIDES = 400
_TOLERANCE = 1e-6  # of the barrier's width
_SOFT = 0.05  # of the barrier's frequency: a smaller imaginary one may be a rigid motion's


class InstantonLost(RunError):
    def __init__(self) -> None:
        super().__init__(
            "the instanton was lost on the way to the lowest temperature. Raise that, or give the "
            "guide more training_points"
        )


class Orbit(NamedTuple):
    """An instanton, relative to transition-state theory on the same surface.

    The rate is exp(gain + ln_prefactor) times that. `gain` is the barrier over kT, less the action.
    """

    beta: float
    positions: Floats  # of half the ring
    gain: float
    ln_prefactor: float
    bead_error: float = 0.0  # of their sum, with its sign
    is_unstable: bool = False  # it has a second imaginary mode, so there is a better one nearby


class Instantons:
    """`barrier` sets the scale of the lengths."""

    def __init__(
        self, job: Job, chains: Chains, masses: Floats, top: StationaryPoint, barrier: float
    ) -> None:
        self._chains = chains
        self._top = top
        self._frequency, motion = top.unstable_mode(job, masses)
        self._fastest = max(top.modes(job, masses).frequencies[-1], 2 * self._frequency)
        self._mode = chains.weighted(motion)
        self._width = np.sqrt(2 * barrier) / self._frequency

    def _settled(
        self, y: Floats, beta: float, along: tuple[Floats, float] | None = None
    ) -> tuple[Floats, float] | None:
        """By Newton's method, at this beta or else across the arc. None if that fails."""
        chains = self._chains
        scale = self._width * np.sqrt(len(y))
        for _ in range(2 if along else 4):
            step = beta / (2 * len(y))
            rows = columns = chains.rigid(y)
            if along:
                columns = np.vstack([rows, -2 * chain.springs(y).ravel() / scale])
                rows = np.vstack([rows, along[0].ravel()])
            inner = chain.matrix(chains.hessians(y), step)
            system = Bordered(inner, rows, columns, along[1] if along else 0.0)
            last = 0.3
            for _ in range(8):
                change, cooling = system.solve(-chains.residual(y, beta / (2 * len(y))))
                size = np.hypot(np.linalg.norm(change), cooling * bool(along)) / scale
                if not size < last:
                    break
                y = y + change
                beta *= np.exp(cooling / scale) if along else 1.0
                last = size
                if size < (1e-4 if along else _TOLERANCE):
                    return y, beta
            if last == 0.3:
                return None
        return None

    def followed(self, betas: Sequence[float]) -> list[Floats]:
        """Roughly, at each of these, which must rise."""
        shape = np.cos(np.pi * (np.arange(_FEWEST) + 0.5) / _FEWEST)[:, None] * self._mode
        y = np.tile(self._chains.weighted(self._top.positions), (_FEWEST, 1))
        beta = 4 * _FEWEST * np.sin(np.pi / (2 * _FEWEST)) / self._frequency
        direction, cooling = shape / np.linalg.norm(shape), 0.0
        stride = _FIRST_STRIDE
        found: list[Floats] = []
        for _ in range(_MOST_STRIDES):
            if len(found) == len(betas):
                return found
            if beta * self._frequency > len(y):
                y, direction = (chain.resampled(rows, 2 * len(y)) for rows in (y, direction))
                direction /= np.sqrt(2)
            scale = self._width * np.sqrt(len(y))
            guess = y + stride * scale * direction, beta * np.exp(stride * cooling)
            if (reached := self._settled(*guess, (direction, cooling))) is None:
                if (stride := stride / 2) < _SHORTEST_STRIDE:
                    break
                continue
            change, colder = (reached[0] - y) / scale, np.log(reached[1] / beta)
            for goal in (goal for goal in betas[len(found) :] if goal <= reached[1]):
                found.append(y + scale * change * np.log(goal / beta) / colder)
            length = np.hypot(np.linalg.norm(change), colder)
            direction, cooling = change / length, colder / length
            y, beta = reached
            stride = min(1.3 * stride, _LONGEST_STRIDE)
        raise InstantonLost

    def with_beads(self, y: Floats, beta: float, beads: int, ln_saddle: float) -> Orbit:
        """So many are in half the ring. `ln_saddle` is the saddle point's partition function.

        k Q = sqrt(B / 2 pi dt) / dt x Q_rigid x exp(-S) / product of |dt eta| over the other modes
        """
        chains = self._chains
        if (settled := self._settled(chain.resampled(y, beads), beta)) is None:
            raise InstantonLost
        y = settled[0]
        step = beta / (2 * beads)
        hessians = chains.hessians(y)
        rigid = chains.rigid(y)
        even = Bordered(chain.matrix(hessians, step), rigid)
        odd = Bordered(chain.matrix(hessians, step, is_odd=True), chain.velocity(y)[None])
        stretch = 2 * np.sum(np.diff(y, axis=0) ** 2)
        if stretch * beads < (0.01 * self._width) ** 2:  # it has collapsed
            raise InstantonLost
        ln_flux = np.log(stretch / (2 * np.pi * step**3)) / 2
        ln_flux -= (even.ln_determinant + odd.ln_determinant) / 2
        ln_flux += len(rigid) * np.log(2 * beads) + chains.ln_rigid(y, 1 / beta)
        return Orbit(
            beta=beta,
            positions=chains.positions(y),
            gain=-2 * chains.action(y, step, self._top.energy),
            ln_prefactor=float(ln_flux - ln_saddle + np.log(2 * np.pi * beta)),
            is_unstable=chain.negative_modes(hessians, step, (_SOFT * self._frequency) ** 2) > 1,
        )

    def converged(
        self, y: Floats, beta: float, ln_saddle: float, beyond: Callable[[int], float]
    ) -> Orbit:
        """The beads are doubled until little changes, and then extrapolated as 1 / N^2.

        `beyond` gives the reactant's error with so many in the ring, which cancels the most.
        """

        def with_beads(y: Floats, beads: int) -> Orbit:
            orbit = self.with_beads(y, beta, beads, ln_saddle)
            return orbit._replace(ln_prefactor=orbit.ln_prefactor + beyond(2 * beads))

        beads = max(len(y), int(_BEADS_FOR_EACH_QUANTUM * beta * self._fastest))
        fine = with_beads(y, beads)
        while True:
            coarse = fine
            beads *= 2
            fine = with_beads(self._chains.weighted(coarse.positions), beads)
            gain, ln_prefactor = fine.gain - coarse.gain, fine.ln_prefactor - coarse.ln_prefactor
            if abs(gain + ln_prefactor) < _CONVERGED or 2 * beads > _MOST:
                return fine._replace(
                    gain=fine.gain + gain / 3,
                    ln_prefactor=fine.ln_prefactor + ln_prefactor / 3,
                    bead_error=(gain + ln_prefactor) / 12,
                )
