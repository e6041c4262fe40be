"""The harmonic molecule: its exact beta, its path integral, and the beads that this needs."""

import copy
import math

import numpy as np

from drivers.common.rings.local import fourth_order_factor
from drivers.common.rings.modes import spring_frequencies
from drivers.common.structure import thermochemistry
from drivers.common.structure.vibrations import internal_motions, mass_weighted
from farm.basics.arrays import Floats, Integers
from farm.chemistry.units import WAVENUMBER

_BEADS_FOR_EACH_QUANTUM = 1.8  # times the fastest frequency over kT
_WIDEST_WEIGHTS = 0.8  # the spread of the fourth order's log weights, with half the beads
_RADIANS = 0.35  # that the fastest vibration turns by in a time step
_SOFTEST = 40 * WAVENUMBER


def usual_timestep(fastest: float) -> float:
    return _RADIANS / fastest


def usual_beads(fastest: float, temperature: float) -> int:
    return 2 * max(4, math.ceil(_BEADS_FOR_EACH_QUANTUM * fastest / temperature / 2))


class Reference:
    """A minimum and its Hessian, in which rigid motions and imaginary modes have no stiffness."""

    def __init__(
        self, positions: Floats, hessian: Floats, is_free: bool, is_periodic: bool = False
    ) -> None:
        basis = internal_motions(positions, np.ones(len(positions)), is_free, is_periodic)
        stiffness, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
        modes = basis @ vectors
        self.positions = positions
        self.hessian = modes * np.maximum(stiffness, 0) @ modes.T
        self.imaginary = int(np.sum(stiffness < 0))  # the modes that were so
        self._rigid = positions.size - len(stiffness)
        self._known = dict[bytes, Floats]()

    def _squares(self, masses: Floats) -> Floats:
        """Of the frequencies. They are kept, since a cell has a large matrix for each atom."""
        if (key := masses.tobytes()) not in self._known:
            self._known[key] = np.maximum(
                np.linalg.eigvalsh(mass_weighted(self.hessian, masses)), 0
            )
        return self._known[key]

    def _modes(self, masses: Floats) -> tuple[Floats, Floats]:
        """The squared frequencies, and each atom's share of each mode."""
        squares, vectors = np.linalg.eigh(mass_weighted(self.hessian, masses))
        shares = (vectors**2).reshape(*self.positions.shape, -1).sum(axis=1)
        return np.maximum(squares, 0), shares

    def fastest(self, masses: Floats) -> float:
        return float(np.sqrt(self._squares(masses)[-1]))

    def longest_period(self, masses: Floats) -> float:
        """Of the vibrations, which leaves out the rigid motions."""
        return float(2 * np.pi / np.sqrt(self._squares(masses)[self._rigid] + 1e-30))

    def free_energy(self, masses: Floats, temperature: float) -> float:
        """Of vibration and rotation. A mode's share stops growing as it comes to turn freely."""
        frequencies = np.sqrt(self._squares(masses)[self._rigid :])
        vibrations = thermochemistry.vibrational(np.maximum(frequencies, _SOFTEST), temperature)
        return vibrations + thermochemistry.rotational(self.positions, masses, temperature)

    def image(self, order: Integers, sign: float) -> "Reference":
        """The same minimum at sign * positions[order]."""
        image = copy.copy(self)
        coordinates = (3 * order[:, None] + np.arange(3)).ravel()
        image.positions = sign * self.positions[order]
        image.hessian = self.hessian[np.ix_(coordinates, coordinates)]
        image._known = {}
        return image

    def ln_beta(self, initial: Floats, final: Floats, temperatures: Floats) -> Floats:
        """Bigeleisen and Mayer (1947): the change of the sum of ln(u / sinh u), u = w / (2 kT)."""

        def total(masses: Floats) -> Floats:
            u = np.sqrt(self._squares(masses)) / (2 * temperatures[:, None]) + 1e-12
            return np.asarray(np.sum(np.log(-2 * u / np.expm1(-2 * u)) - u, axis=1))

        return total(final) - total(initial)

    def kinetic_energies(self, masses: Floats, temperature: float, beads: int) -> Floats:
        """Each atom's, in the fourth-order path integral with so many beads.

        A mode has A = kT / 2 sum_k ln(w_k^2 + h + 2 c h^2), with h its squared frequency.
        """
        h, shares = self._modes(masses)
        factor = fourth_order_factor(beads, 1 / temperature)
        springs = (spring_frequencies(beads, 1 / temperature) ** 2)[1:, None]
        stiffened = np.sum(h * (1 + 4 * factor * h) / (springs + h * (1 + 2 * factor * h)), axis=0)
        centroid = (1 + 4 * factor * h) / (1 + 2 * factor * h)
        return np.asarray(temperature / 2 * shares @ (centroid + stiffened))

    def beads(self, masses: Floats, temperature: float) -> int:
        """A large molecule needs more, or a few paths would carry all the fourth-order weight."""
        h = self._squares(masses)
        beads = usual_beads(self.fastest(masses), temperature)
        while True:
            springs = (spring_frequencies(beads // 2, 1 / temperature) ** 2)[:, None]
            terms = 2 * fourth_order_factor(beads // 2, 1 / temperature) * h**2
            if np.sum((terms / (springs + h + 1e-30)) ** 2) / 2 < _WIDEST_WEIGHTS**2:
                return beads
            beads += 2 * max(1, beads // 16)
