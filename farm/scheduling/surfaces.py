"""Potential energy surfaces: the engine, a guide or a fit, and their sums and differences.

A method is written once, for any of them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from farm.basics.arrays import Floats
from farm.chemistry.points import Points
from farm.scheduling.requests import Request, Results

if TYPE_CHECKING:
    from farm.kernels.potential import Potential

Orbitals = dict[int, bytes]


class Surface(ABC):
    """It gives the energies and gradients of a batch of geometries."""

    uses_engine = False  # its values are counted, cached, and void if the engine changes
    potential: Potential | None = None  # the form that compiled loops call, if it has one
    _pause: Callable[[], None] | None = None  # where a driver waits, and so no walker is moving

    @abstractmethod
    def answer(self, request: Request, orbitals: Orbitals | None = None) -> Results:
        """Wait for the results of one request."""

    def completed(self, request: Request, of_engine: Results) -> Results:
        """The results on a surface that uses the engine, given the engine's own."""
        return of_engine

    def evaluate(
        self,
        positions: Floats,
        *,
        gradients: bool = True,
        may_fail: bool = False,
        orbitals: Orbitals | None = None,
    ) -> Results:
        """One batch. Pass the same dictionary as `orbitals` to start each SCF from the last."""
        results = self.answer(Request(positions, gradients, may_fail), orbitals)
        if self._pause:
            self._pause()
        return results

    def points(self, positions: Floats, *, gradients: bool = True) -> Points:
        """The geometries with their results. What failed, or was not asked for, is NaN."""
        found = self.evaluate(positions, gradients=gradients, may_fail=True)
        return Points(
            positions, found.energies, found.gradients if gradients else np.nan * positions
        )

    def __add__(self, other: Surface) -> Surface:
        return _Sum((1.0, self), (1.0, other))

    def __sub__(self, other: Surface) -> Surface:
        return _Sum((1.0, self), (-1.0, other))


class CompiledSurface(Surface):
    """A guide or a fit, which is called directly. `pause` lets a run be saved or stopped."""

    potential: Potential

    def __init__(self, potential: Potential, pause: Callable[[], None] | None = None) -> None:
        self.potential = potential
        self._pause = pause

    def answer(self, request: Request, orbitals: Orbitals | None = None) -> Results:
        from farm.kernels.potential import predict  # Numba is slow to import

        return Results(*predict(self.potential, request.positions))


class _Sum(Surface):
    """Of two surfaces, each with its sign. One that uses the engine leads, and so is farmed."""

    def __init__(self, *terms: tuple[float, Surface]) -> None:
        leading, following = sorted(terms, key=lambda term: not term[1].uses_engine)
        self._first_sign, self._first = leading
        self._second_sign, self._second = following
        self.uses_engine = self._first.uses_engine

    def answer(self, request: Request, orbitals: Orbitals | None = None) -> Results:
        return self._with_second(request, self._first.answer(request, orbitals))

    def completed(self, request: Request, of_engine: Results) -> Results:
        return self._with_second(request, self._first.completed(request, of_engine))

    def _with_second(self, request: Request, first: Results) -> Results:
        second = self._second.answer(request)
        energies = self._first_sign * first.energies + self._second_sign * second.energies
        total = replace(first, energies=energies, errors=second.errors | first.errors)
        if request.gradients:
            total.gradients = self._first_sign * first.gradients
            total.gradients += self._second_sign * second.gradients
        return total
