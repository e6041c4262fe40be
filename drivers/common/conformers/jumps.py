"""Monte Carlo moves that carry a whole ring polymer from one conformer to another.

A part of the molecule turns about a bond between centroids, with all its beads and velocities. That
leaves the springs and the kinetic energy as they were, so the potential alone decides. A run then
visits each conformer as often as its free energy says, however high the barriers are.
"""

from collections.abc import Sequence

import numpy as np

from drivers.common.conformers.flexibility import Flexibility, Rotor
from drivers.common.conformers.internals import wrapped
from drivers.common.conformers.symmetry import SAME, Exchanges
from drivers.common.rings.dynamics import HEAT, Motion, Ring, kick, wall_energy
from drivers.common.rings.modes import mode_forces
from farm.basics.arrays import Floats, Integers
from farm.kernels.potential import Potential, predict

EVERY, ATTEMPTS = 16, 3  # steps, and the jumps that are tried after them


class Jumps:
    """Among conformers whose rings and pyramids are alike, and which the `exchanges` keep so.

    Their `shares` are guesses, which decide only how often each is tried.
    """

    def __init__(
        self,
        flexibility: Flexibility,
        exchanges: Exchanges,
        conformers: Sequence[Floats],
        shares: Floats,
    ) -> None:
        self._flexibility = flexibility
        wells: list[Floats] = []
        owners = []
        for number, x in enumerate(conformers):
            for torsions in flexibility.torsions(exchanges.images(x)):
                if all(
                    np.abs(wrapped(torsions - well)).max(initial=0) > SAME / 2 for well in wells
                ):
                    wells.append(torsions)
                    owners.append(number)
        self._wells = np.array(wells)  # the torsions of every image of every conformer
        self._owners = np.array(owners)
        self._odds = np.sqrt(shares[self._owners] / np.bincount(owners)[self._owners]) + 1e-3

    def __bool__(self) -> bool:
        return len(self._wells) > 1 or bool(self._flexibility.tops)

    def conformers_of(self, x: Floats) -> Integers:
        """The one that each of these geometries is nearest to."""
        return np.asarray(self._owners[self._well_of(x)])

    def attempt(
        self, ring: Ring, motion: Motion, potential: Potential, rng: np.random.Generator
    ) -> int:
        """Returns about how many evaluations that took.

        It always draws as many random numbers, so that a clumped pair's rings keep in step.
        """
        energy, forces = _energy_and_forces(ring, potential, motion.path)
        # The velocities lag the path by half a step, and are turned when they are level with it.
        kick(motion.velocities, forces, ring.mode_masses, ring.timestep / 2)
        for kind, choice, chance in rng.random((ATTEMPTS, 3)):
            centroids = motion.path.mean(axis=0)
            turns, odds_back, goal = self._propose(centroids, kind, choice)
            moved, rotations = _turned(centroids, turns)
            if self._well_of(moved) != goal:  # then the reverse jump would lead elsewhere
                continue
            path = moved + np.einsum("aij,kaj->kai", rotations, motion.path - centroids)
            new_energy, new_forces = _energy_and_forces(ring, potential, path)
            if np.log1p(-chance) < np.log(odds_back) - ring.beta * (new_energy - energy):
                motion.observed[HEAT] -= new_energy - energy
                energy, forces = new_energy, new_forces
                _move(ring, motion, path, rotations)
        kick(motion.velocities, forces, ring.mode_masses, -ring.timestep / 2)
        return (1 + ATTEMPTS) * len(motion.path)

    def _well_of(self, x: Floats) -> Integers:
        apart = self._flexibility.torsions(x)[..., None, :] - self._wells
        return np.asarray(np.cos(apart).sum(axis=-1).argmax(axis=-1))

    def _propose(
        self, x: Floats, kind: float, choice: float
    ) -> tuple[list[tuple[Rotor, float]], float, int]:
        """The turns, the odds that their reverse is proposed, and the well that they aim at."""
        tops = self._flexibility.tops
        here = int(self._well_of(x))
        if tops and (len(self._wells) == 1 or kind < 0.5):
            top, way = divmod(int(2 * len(tops) * choice), 2)
            return [(tops[top], (2 * way - 1) * 2 * np.pi / 3)], 1.0, here
        odds = np.where(np.arange(len(self._odds)) == here, 0.0, self._odds)
        there = int(np.searchsorted(np.cumsum(odds), choice * odds.sum(), side="right"))
        forth = self._odds[there] / (self._odds.sum() - self._odds[here])
        back = self._odds[here] / (self._odds.sum() - self._odds[there])
        angles = self._wells[there] - self._wells[here]
        return [*zip(self._flexibility.rotors, angles, strict=True)], back / forth, there


def _turned(x: Floats, turns: list[tuple[Rotor, float]]) -> tuple[Floats, Floats]:
    """The geometry after these turns, and the rotation that each atom has been through."""
    rotations = np.tile(np.eye(3), (len(x), 1, 1))
    for rotor, angle in turns:
        rotations[rotor.part] = rotor.rotation(x, angle) @ rotations[rotor.part]
        x = rotor.turned(x, angle)
    return x, rotations


def _energy_and_forces(ring: Ring, potential: Potential, path: Floats) -> tuple[float, Floats]:
    """The mean over the beads with the wall's energy, and the forces on the modes."""
    energies, gradients = predict(potential, path)
    on_centroids = np.zeros(path[0].size)
    stiffness = 1 / (ring.beta * ring.wall_width**2)
    wall = wall_energy(ring.wall, stiffness, path.mean(axis=0), on_centroids)
    forces = mode_forces(ring.variables, gradients.reshape(len(path), -1), on_centroids)
    return float(energies.mean() + wall), forces


def _move(ring: Ring, motion: Motion, path: Floats, rotations: Floats) -> None:
    motion.path[:] = path
    motion.modes[:] = ring.variables.from_path(path.reshape(len(path), -1))
    velocities = motion.velocities.reshape(len(rotations), 3, -1)
    velocities[:] = rotations @ velocities
