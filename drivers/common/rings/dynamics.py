"""One ring polymer's time step, at the physical temperature (eq. 9 of Marsalek et al., 2014).

Each of the P beads feels V / P, and springs of frequency sqrt(P) / beta join it to its neighbours.
"""

from typing import NamedTuple

import numpy as np

from drivers.common.rings.columns import Columns, measure
from drivers.common.rings.estimators import find_centroids, takahashi_imada
from drivers.common.rings.modes import Variables, mode_forces, to_path
from drivers.common.rings.switch import Masses
from drivers.common.rings.thermostats import chain_energy, chain_step, langevin_step, spring_steps
from drivers.common.statistics.blocks import Blocks, add_sample
from drivers.common.structure.coordinates import add_path_means, margin, widest_gap
from drivers.common.structure.pairs import count_path
from farm.basics.arrays import Floats, Integers
from farm.inputs.expressions import Code
from farm.kernels.compiled import inlined_kernel, kernel
from farm.kernels.potential import Potential, evaluate_all, roughly

HEAT, REFERENCE, LATEST, GAP = range(4)  # the entries of `observed`
_WALL_STEP = 1e-5
_PAIRS_IN_A_CELL = 8  # steps between counts, each of one bead, since that costs more than forces


class Ring(NamedTuple):
    """What stays the same throughout a ring polymer's dynamics."""

    beta: float
    timestep: float
    equilibration: int
    masses: Masses
    variables: Variables
    mode_masses: Floats  # (coordinates, beads)
    times: Floats  # the thermostat's, for each mode
    respa: int
    chain_substeps: int
    wall: Code
    wall_width: float
    coordinates: Code
    pairs: Integers
    columns: Columns


class Motion(NamedTuple):
    """A ring polymer's state. The path awaits its forces, and the velocities are half a step behind
    it.
    """

    step: Integers
    path: Floats  # (beads, atoms, dimensions)
    centroids: Floats  # of the last path that was measured
    modes: Floats
    velocities: Floats
    chain: Floats  # empty with the Langevin thermostat
    observed: Floats  # heat, the conserved quantity at the first sample and now, the widest gap
    samples: Blocks
    pairs: Blocks


class Log(NamedTuple):
    """Every so manyth path, with its gradients and its step. It may have no room at all."""

    paths: Floats
    gradients: Floats
    steps: Integers
    every: int

    @classmethod
    def empty(cls, shape: tuple[int, ...], room: int = 0, every: int = 1) -> "Log":
        paths, gradients = np.zeros((2, room, *shape))
        return cls(paths, gradients, np.full(room, -1), every)


@kernel
def wall_energy(wall: Code, stiffness: float, centroids: Floats, gradient: Floats) -> float:
    """A harmonic wall. It acts on centroids alone, so it leaves every estimator as it is."""
    outside = -margin(wall, centroids)
    if outside <= 0:
        return 0.0
    atoms, dimensions = centroids.shape
    for atom in range(atoms):
        for axis in range(dimensions):
            original = centroids[atom, axis]
            centroids[atom, axis] = original - _WALL_STEP
            behind = margin(wall, centroids)
            centroids[atom, axis] = original + _WALL_STEP
            derivative = (behind - margin(wall, centroids)) / (2 * _WALL_STEP)
            centroids[atom, axis] = original
            gradient[atom * dimensions + axis] = stiffness * outside * derivative
    return stiffness * outside**2 / 2


@kernel
def kick(velocities: Floats, forces: Floats, masses: Floats, step: float) -> None:
    """Change the velocities by force / mass times the step."""
    for i in range(len(forces)):
        for k in range(forces.shape[1]):
            velocities[i, k] += step * forces[i, k] / masses[i, k]


@kernel
def _spring_and_kinetic(
    modes: Floats, velocities: Floats, masses: Floats, frequencies: Floats
) -> float:
    energy = 0.0
    for i in range(len(modes)):
        for k in range(len(frequencies)):
            energy += masses[i, k] * (velocities[i, k] ** 2 + (frequencies[k] * modes[i, k]) ** 2)
    return energy / 2


@inlined_kernel
def _record(ring: Ring, motion: Motion, potential: float, gradients: Floats) -> None:
    """Add this path's estimators, coordinates and pair distances to the averages."""
    columns = ring.columns
    observed = motion.observed
    path = motion.path
    if motion.step[0] == ring.equilibration:
        observed[REFERENCE] = observed[LATEST]
    values = np.zeros(columns.total)
    values[columns.potential] = potential
    values[columns.conserved] = observed[LATEST] - observed[REFERENCE]
    add_path_means(ring.coordinates, path, values, columns.coordinates)
    masses = ring.masses
    shares = np.empty(path.shape[1])
    for atom in range(len(shares)):
        shares[atom] = takahashi_imada(gradients, atom, masses.values[atom], ring.beta)
    weight = measure(columns, masses, ring.beta, path, motion.centroids, gradients, shares, values)
    add_sample(motion.samples, values, weight)
    lattice = ring.coordinates.lattice
    count, left = divmod(motion.step[0] - ring.equilibration, _PAIRS_IN_A_CELL)
    if not len(lattice):
        count_path(ring.pairs, lattice, path, motion.pairs)
    elif not left:
        count_path(ring.pairs, lattice, path[count % len(path) :][:1], motion.pairs)
    if not len(lattice) and motion.step[0] % 8 == 0:
        observed[GAP] = max(observed[GAP], widest_gap(motion.centroids))


@inlined_kernel
def _forces(ring: Ring, motion: Motion, gradients: Floats) -> tuple[Floats, float]:
    """On each mode, from the surface and the wall, and the wall's energy."""
    count, beads = motion.modes.shape
    find_centroids(motion.path, motion.centroids)
    wall_gradient = np.zeros(count)
    stiffness = 1 / (ring.beta * ring.wall_width**2)
    wall = wall_energy(ring.wall, stiffness, motion.centroids, wall_gradient)
    return mode_forces(ring.variables, gradients.reshape(beads, count), wall_gradient), wall


@inlined_kernel
def _observe(ring: Ring, motion: Motion, energies: Floats, gradients: Floats, wall: float) -> None:
    """Note the conserved quantity, and take a sample once the equilibration is over."""
    observed = motion.observed
    potential = 0.0
    for energy in energies:
        potential += energy / len(energies)
    frequencies = ring.variables.frequencies
    free = _spring_and_kinetic(motion.modes, motion.velocities, ring.mode_masses, frequencies)
    observed[LATEST] = free + potential + wall
    observed[LATEST] += observed[HEAT] + chain_energy(motion.chain, ring.times, ring.beta)
    if motion.step[0] >= ring.equilibration and np.isfinite(observed[LATEST]):
        _record(ring, motion, potential, gradients)


@inlined_kernel
def springs_and_bath(ring: Ring, motion: Motion, rng: np.random.Generator) -> None:
    """A whole time step of the free ring, with the thermostat in the middle.

    A mode whose Langevin time is infinite has no bath, as in ring-polymer molecular dynamics.
    """
    modes = motion.modes
    velocities = motion.velocities
    masses = ring.mode_masses
    frequencies = ring.variables.frequencies
    dt = ring.timestep
    if motion.chain.size:
        spring_steps(modes, velocities, frequencies, dt / ring.respa, 0, ring.respa)
        heat = chain_step(
            velocities, motion.chain, masses, ring.times, ring.beta, dt, ring.chain_substeps
        )
        spring_steps(modes, velocities, frequencies, dt / ring.respa, ring.respa, ring.respa)
    else:
        heat = langevin_step(modes, velocities, masses, frequencies, ring.times, ring.beta, dt, rng)
    motion.observed[HEAT] += heat
    to_path(ring.variables, modes, motion.path.reshape(len(motion.path), len(modes)))


@inlined_kernel
def step(
    ring: Ring, motion: Motion, energies: Floats, gradients: Floats, rng: np.random.Generator
) -> None:
    """Finish the last time step with these forces, take a sample, and begin the next."""
    forces, wall = _forces(ring, motion, gradients)
    half = ring.timestep / 2
    kick(motion.velocities, forces, ring.mode_masses, half if motion.step[0] else 0.0)
    _observe(ring, motion, energies, gradients, wall)
    kick(motion.velocities, forces, ring.mode_masses, half)
    springs_and_bath(ring, motion, rng)
    motion.step[0] += 1


@kernel
def _copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def _is_logged(log: Log, step: int) -> bool:
    return len(log.steps) > 0 and step % log.every == 0


@kernel
def for_the_step(potential: Potential, log: Log, step: int) -> Potential:
    """The gradients in the log must be exact, since finite differences are taken from them."""
    return potential if _is_logged(log, step) else roughly(potential)


@kernel
def add_to_log(log: Log, step: int, path: Floats, gradients: Floats) -> None:
    if _is_logged(log, step):
        place = step // log.every % len(log.steps)
        log.steps[place] = step
        _copy(path.ravel(), log.paths[place].ravel())
        _copy(gradients.ravel(), log.gradients[place].ravel())


@kernel
def steps(
    ring: Ring, motion: Motion, potential: Potential, count: int, rng: np.random.Generator, log: Log
) -> None:
    """The whole loop, on a compiled engine."""
    energies = np.empty(len(motion.path))
    gradients = np.empty(motion.path.shape)
    for _ in range(count):
        evaluate_all(for_the_step(potential, log, motion.step[0]), motion.path, energies, gradients)
        add_to_log(log, motion.step[0], motion.path, gradients)
        step(ring, motion, energies, gradients, rng)
        if not np.isfinite(motion.observed[LATEST]):
            return
