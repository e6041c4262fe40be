"""The middle of a time step: the springs and the thermostat, between two kicks by the engine.

With the thermostat in the middle, averages over positions have the smallest time-step error
(Leimkuhler and Matthews, 2013; Zhang et al., 2017). Each function returns the heat that it
removed, which completes the conserved quantity.
"""

import math

import numpy as np

from farm.basics.arrays import Floats
from farm.kernels.compiled import kernel

_YOSHIDA = 1 / (2 - 2 ** (1 / 3))
SUZUKI_YOSHIDA = (_YOSHIDA, 1 - 2 * _YOSHIDA, _YOSHIDA)  # of fourth order


@kernel
def langevin_step(
    modes: Floats,
    velocities: Floats,
    masses: Floats,
    frequencies: Floats,
    times: Floats,
    beta: float,
    timestep: float,
    rng: np.random.Generator,
) -> float:
    """Half a Cayley step of the springs, the bath, and another half (Korol et al., 2020).

    This is stable for any number of beads, and samples a harmonic system's positions exactly.
    """
    heat = 0.0
    for k in range(len(frequencies)):
        square = frequencies[k] ** 2
        norm = 1 / math.sqrt(4 + square * timestep**2)
        same = 2 * norm
        drift = timestep * norm
        restoring = -square * timestep * norm
        memory = math.exp(-timestep / times[k])
        noise = math.sqrt((1 - memory**2) / beta)
        for i in range(len(modes)):
            u, v = modes[i, k], velocities[i, k]
            u, v = same * u + drift * v, restoring * u + same * v
            bathed = memory * v + noise / math.sqrt(masses[i, k]) * rng.standard_normal()
            heat += masses[i, k] * (v * v - bathed * bathed) / 2
            modes[i, k], velocities[i, k] = same * u + drift * bathed, restoring * u + same * bathed
    return heat


@kernel
def _exp(x: float) -> float:
    """A Pade approximant that vectorises, and is exactly reversible: f(-x) = 1 / f(x)."""
    even = 12 + x * x
    return (even + 6 * x) / (even - 6 * x)


@kernel
def _drive_link(chain: Floats, damping: Floats, targets: Floats, link: int, step: float) -> None:
    for i in range(len(targets)):
        drive = step * (chain[link - 1, i] ** 2 - targets[i])
        chain[link, i] = (chain[link, i] * damping[link, i] + drive) * damping[link, i]


@kernel
def chain_step(
    velocities: Floats,
    chain: Floats,
    masses: Floats,
    times: Floats,
    beta: float,
    timestep: float,
    substeps: int,
) -> float:
    """A Nose-Hoover chain on every mode (Martyna, Klein and Tuckerman, 1992).

    Rows 1 on of `chain` are the links' velocities. Row 0 holds the mode's own, scaled so that it
    drives the first link as each link drives the next.
    """
    count, beads = velocities.shape
    last = len(chain) - 1
    size = count * beads
    scales, targets = np.empty(size), np.empty(size)
    damping = np.ones(chain.shape)
    travelled = np.zeros(size)
    for i in range(count):
        for k in range(beads):
            scales[i * beads + k] = math.sqrt(masses[i, k] * beta) / times[k]
            targets[i * beads + k] = times[k] ** -2
            chain[0, i * beads + k] = velocities[i, k] * scales[i * beads + k]
    for _ in range(substeps):
        for weight in SUZUKI_YOSHIDA:
            step = weight * timestep / substeps
            _drive_link(chain, damping, targets, last, step / 2)
            for link in range(last - 1, 0, -1):
                for i in range(size):
                    damping[link, i] = _exp(-step / 4 * chain[link + 1, i])
                _drive_link(chain, damping, targets, link, step / 2)
            for i in range(size):
                chain[0, i] *= _exp(-step * chain[1, i])
            for link in range(1, last + 1):
                for i in range(size):
                    travelled[i] += step * chain[link, i]
                _drive_link(chain, damping, targets, link, step / 2)
    heat = 0.0
    for i in range(count):
        for k in range(beads):
            velocities[i, k] = chain[0, i * beads + k] / scales[i * beads + k]
            heat += travelled[i * beads + k] / beta
    return heat


@kernel
def chain_energy(chain: Floats, times: Floats, beta: float) -> float:
    """The kinetic energy of the links, whose masses are kT times the time constant squared."""
    energy = 0.0
    for link in range(1, len(chain)):
        for start in range(0, chain.shape[1], len(times)):
            for k in range(len(times)):
                energy += (times[k] * chain[link, start + k]) ** 2
    return energy / (2 * beta)


@kernel
def spring_steps(
    modes: Floats, velocities: Floats, frequencies: Floats, step: float, first: int, halves: int
) -> None:
    """Halves of velocity Verlet steps of the springs: r-RESPA's inner loop."""
    for half in range(first, first + halves):
        before, after = (step / 2, 0.0) if half % 2 == 0 else (0.0, step / 2)
        for i in range(len(modes)):
            for k in range(len(frequencies)):
                square = frequencies[k] ** 2
                v = velocities[i, k] - before * square * modes[i, k]
                modes[i, k] += step / 2 * v
                velocities[i, k] = v - after * square * modes[i, k]
