"""The exchange of identical nuclei, which a path integral over distinguishable atoms leaves out.

    Q = Q_distinguishable / sigma x sum over rotations P of w_P tr(P exp(-H/kT)) / tr(exp(-H/kT))

The traces are over the rotor's levels, and w_P comes from the nuclear spins. The spin isomers, such
as ortho- and para-hydrogen, are in equilibrium.
"""

from fractions import Fraction

import numpy as np
import periodictable
from periodictable import nsf
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from drivers.common.structure.point_group import Operation, operations
from drivers.common.structure.vibrations import principal_moments
from farm.basics.arrays import Floats, Integers
from farm.chemistry.system import System
from farm.chemistry.units import DALTON
from farm.scheduling.surfaces import Surface

_NEGLIGIBLE = 20.0  # as the exponent of a Boltzmann factor
_STEP = 0.02  # bohr
_OF_DIATOMIC, _OF_RIGID = 0.003, 0.1  # the shares of the correction that count as its error


def _spin(symbol: str, mass: float) -> Fraction:
    """For a nucleus that the table lacks, the least spin that its mass number allows."""
    number = round(mass / DALTON)
    nsf.init(periodictable.elements)  # the neutron data hold the spins
    listed = getattr(periodictable.elements.symbol(symbol)[number], "nuclear_spin", None)
    return Fraction(listed or f"{number % 2}/2")


def _angular_momentum(j: int) -> Floats:
    """Its three matrices."""
    k = np.arange(-j, j + 1)
    raising = np.diag(np.sqrt(j * (j + 1) - k[:-1] * k[1:]), -1)
    return np.array([(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(k)])


class RotatingMolecule:
    """A molecule at its minimum. A diatomic's levels include its vibration on the `surface`."""

    def __init__(self, system: System, surface: Surface) -> None:
        self._symbols = system.symbols
        self._x = system.positions
        self._bond = self._force_constants(surface) if len(self._x) == 2 else None
        self.relative_error = _OF_DIATOMIC if self._bond else _OF_RIGID

    def _force_constants(self, surface: Surface) -> tuple[float, float]:
        """The bond's quadratic and cubic ones."""
        along = (self._x[1] - self._x[0]) / np.linalg.norm(self._x[1] - self._x[0])
        moved = self._x + _STEP * np.multiply.outer([[0, -1], [0, 0], [0, 1]], along)
        behind, here, ahead = surface.evaluate(moved).gradients[:, 1] @ along
        return (ahead - behind) / (2 * _STEP), (ahead + behind - 2 * here) / _STEP**2

    def ln_factor(self, masses: Floats, temperature: float) -> float:
        """Of the sum above, which is 1 in the classical limit."""
        moments, axes = principal_moments(self._x, masses)
        if np.pi**2 / 18 * moments.min() * temperature > _NEGLIGIBLE:  # even for a sixth of a turn
            return 0.0
        total = 1.0
        for operation in filter(lambda one: one.is_rotation, operations(self._x, masses)):
            turn = axes @ Rotation.from_matrix(operation.matrix).as_rotvec()
            if turn @ turn > 0.01 and moments @ turn**2 * temperature / 2 < _NEGLIGIBLE:
                ratio = self._ratio_of_traces(turn, moments, masses, temperature)
                total += self._spin_weight(operation, masses) * ratio
        return float(np.log(total))

    def _spin_weight(self, operation: Operation, masses: Floats) -> float:
        """Each nucleus but the first of a cycle must have that one's spin. Fermions change sign."""
        weight = 1.0
        for atom in range(len(masses)):
            cycle = [atom]
            while (following := int(operation.order[cycle[-1]])) != atom:
                cycle.append(following)
            if atom != min(cycle):
                doubled = int(2 * _spin(self._symbols[atom], masses[atom]))
                weight *= (-1) ** doubled / (doubled + 1)
        return weight

    def _ratio_of_traces(
        self, turn: Floats, moments: Floats, masses: Floats, temperature: float
    ) -> float:
        """`turn` is the rotation's vector along the principal axes."""
        js = np.arange(2 + int(np.sqrt(2 * _NEGLIGIBLE * moments.max() * temperature)))
        if len(moments) == 2:
            plain = np.exp(-self._levels_of_a_line(js, moments[0], masses) / temperature)
            return float((2 * js + 1) @ ((-1.0) ** js * plain) / ((2 * js + 1) @ plain))
        traces = np.zeros(2)
        for j in js.tolist():
            momenta = _angular_momentum(j)
            boltzmann = expm(-np.tensordot(0.5 / moments, momenta @ momenta, 1) / temperature)
            turned = expm(-1j * np.tensordot(turn, momenta, 1)) @ boltzmann
            traces += (2 * j + 1) * np.real([np.trace(turned), np.trace(boltzmann)])
        return float(traces[0] / traces[1])

    def _levels_of_a_line(self, js: Integers, moment: float, masses: Floats) -> Floats:
        """B J (J + 1) - D J^2 (J + 1)^2. A diatomic has Dunham's (1932) B for v = 0, and his D."""
        constant = 1 / (2 * moment)
        squares = js * (js + 1)
        if not self._bond:
            return np.asarray(constant * squares)
        quadratic, cubic = self._bond
        frequency = np.sqrt(quadratic * np.sum(1 / masses))
        length = np.linalg.norm(self._x[1] - self._x[0])
        alpha = -6 * constant**2 / frequency * (1 + cubic * length / (3 * quadratic))
        return np.asarray(
            (constant - alpha / 2) * squares - 4 * constant**3 / frequency**2 * squares**2
        )
