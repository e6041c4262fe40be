"""The tunnelling splitting of a symmetric double well (Richardson and Althorpe, 2011).

    splitting = 2 sqrt(S / 2 pi) exp(-S) / Phi

S is the action of the kink that leads from one well to the other. Phi^2 is the determinant of its
Hessian without the shift in time, over that of a chain which stays in one well.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import make_interp_spline

from drivers.rate import chain
from drivers.rate.chain import Bordered, Chains
from drivers.rate.path import ReactionPath
from drivers.rate.stationary import StationaryPoint
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.runs.driver import Job

_DECAYS = 8.0  # of the slowest mode that the path ends along, on each side of the kink
_PATH_SHARE = 0.003  # the least share of the way that such a mode has
_FEWEST, _MOST = 64, 1024  # beads
_RADIANS = 0.7  # of the fastest vibration, in the finest chain's step
_TOLERANCE = 1e-7  # of the action


class Kink(NamedTuple):
    positions: Floats
    step: float  # in imaginary time
    ln_splitting: float
    bead_error: float = 0.0


def _first_guess(
    chains: Chains, path: ReactionPath, well: StationaryPoint, times: Floats
) -> Floats:
    """The path of steepest descent, at the speed that the upturned barrier gives."""
    y = chains.weighted(path.positions)
    lengths = np.cumsum([0, *np.linalg.norm(np.diff(y, axis=0), axis=1) + 1e-12])
    heights = path.energies - well.energy
    fine = np.linspace(0, lengths[-1], 400)
    speeds = np.sqrt(2 * np.interp(fine, lengths, heights).clip(0.01 * heights.max()))
    clock = cumulative_trapezoid(1 / speeds, fine, initial=0)
    clock -= np.interp(lengths[path.top], fine, clock)
    return np.asarray(make_interp_spline(lengths, y, k=1)(np.interp(times, clock, fine)))


def _least_action(chains: Chains, y: Floats, step: float, zero: float) -> Floats:
    """By Newton's method, with a shift of the Hessian wherever its step would not lead down."""
    action = chains.action(y, step, zero)
    shift = 0.0
    for _ in range(60):
        hessians = chains.hessians(y)
        rows = np.vstack([chains.rigid(y), chain.velocity(y)])
        residual = chains.residual(y, step)
        for _ in range(30):
            inner = chain.matrix(hessians + shift / step**2 * np.eye(y.shape[1]), step)
            change = Bordered(inner, rows).solve(-residual)[0]
            if (trial := chains.action(y + change, step, zero)) <= action * (1 + _TOLERANCE):
                break
            shift = max(4 * shift, 1e-3)
        else:
            break
        y = y + change
        if not shift and abs(action - trial) < _TOLERANCE * action:
            return y
        action = trial
        shift = shift / 8 if shift > 1e-4 else 0.0
    raise RunError("the tunnelling path between the two wells did not converge")


def _kink(chains: Chains, y: Floats, duration: float, well: StationaryPoint) -> Kink:
    step = duration / len(y)
    y = _least_action(chains, y, step, well.energy)
    rows = np.linalg.qr(np.vstack([chains.rigid(y), chain.velocity(y)]).T)[0].T
    moving = Bordered(chain.matrix(chains.hessians(y), step), rows)
    resting = np.tile(chains.weighted(well.positions), (len(y), 1))
    hessians = chains.hessians(resting[:1]).repeat(len(y), axis=0)
    still = Bordered(chain.matrix(hessians, step), chains.rigid(resting))
    ln_phi = np.log(step) + (moving.ln_determinant - still.ln_determinant) / 2
    ln_phi -= chains.ln_rigid(y, 1.0) - chains.ln_rigid(resting, 1.0)
    action = chains.action(y, step, well.energy)
    ln_splitting = np.log(2 * np.sqrt(action / (2 * np.pi))) - action - ln_phi
    return Kink(chains.positions(y), step, float(ln_splitting))


def kink_of(
    job: Job,
    chains: Chains,
    masses: Floats,
    path: ReactionPath,
    well: StationaryPoint,
    is_rough: bool = False,
) -> Kink:
    """The beads are doubled until they resolve every vibration, and then extrapolated."""
    frequencies, vectors = well.modes(job, masses)
    way = chains.weighted(path.positions[path.top] - well.positions)[0]
    is_used = (vectors @ way) ** 2 > _PATH_SHARE * (way @ way)
    duration = 2 * _DECAYS / frequencies[is_used].min()
    times = duration * ((np.arange(_FEWEST) + 0.5) / _FEWEST - 0.5)
    fine = _kink(chains, _first_guess(chains, path, well, times), duration, well)
    while not is_rough:
        coarse = fine
        beads = 2 * len(coarse.positions)
        fine = _kink(
            chains, chain.resampled(chains.weighted(coarse.positions), beads), duration, well
        )
        if fine.step * frequencies[-1] < _RADIANS or 2 * beads > _MOST:
            change = fine.ln_splitting - coarse.ln_splitting
            return fine._replace(
                ln_splitting=fine.ln_splitting + change / 3, bead_error=change / 12
            )
    return fine
