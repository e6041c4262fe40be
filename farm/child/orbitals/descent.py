"""Minimising an SCF energy directly. The programs' own solvers may climb to another state."""

from __future__ import annotations

from typing import Any, Callable

import numpy as np

# From orbitals to their energy and the Fock matrix of each spin. Orbitals are a matrix for each
# spin, or one for both, with the occupied ones first.
Fock = Callable[["list[Any]"], "tuple[float, list[Any]]"]

_MEMORY = 30
_STEPS = 500
_LARGEST_ANGLE = 0.3  # radians
_SOFTEST = 0.2  # hartree: the least curvature that a first step assumes
_ROUNDING = 1e-11  # hartree


def turned(orbitals: Any, angles: Any) -> Any:
    """With angles[p, q] of orbital p mixed into orbital q, by a Cayley rotation."""
    half = (angles - angles.T) / 2
    unit = np.eye(len(angles))
    return orbitals @ np.linalg.solve(unit - half, unit + half)


def _derivatives(orbitals: list[Any], focks: list[Any], counts: tuple[int, int]) -> tuple[Any, Any]:
    """The gradient by the angle between each pair of orbitals, and a guess at the curvature."""
    gradient, curvature = np.zeros((2, len(orbitals), *[orbitals[0].shape[1]] * 2))
    for spin, (fock, count) in enumerate(zip(focks, counts)):
        which = spin % len(orbitals)
        matrix = orbitals[which].T @ fock @ orbitals[which]
        levels = np.diag(matrix)
        gradient[which, count:, :count] += 2 * matrix[count:, :count]
        curvature[which, count:, :count] += 2 * (levels[count:, None] - levels[:count])
    return gradient, np.maximum(curvature, _SOFTEST)


def _direction(gradient: Any, curvature: Any, history: list[tuple[Any, Any]]) -> Any:
    """The L-BFGS step (Nocedal, 1980), from earlier steps and their changes of the gradient."""
    step = -gradient
    shares = []
    for move, change in reversed(history):
        shares.append(np.vdot(move, step) / np.vdot(move, change))
        step = step - shares[-1] * change
    step = step / curvature
    for (move, change), share in zip(history, reversed(shares)):
        step = step + (share - np.vdot(change, step) / np.vdot(move, change)) * move
    return step


def descend(
    fock: Fock, orbitals: list[Any], counts: tuple[int, int], tolerance: float
) -> tuple[float, list[Any]]:
    """Go downhill until no part of the gradient is over `tolerance`."""
    energy, focks = fock(orbitals)
    gradient, curvature = _derivatives(orbitals, focks, counts)
    history: list[tuple[Any, Any]] = []
    for _ in range(_STEPS):
        if np.abs(gradient).max() < tolerance:
            break
        step = _direction(gradient, curvature, history)
        step *= min(1.0, _LARGEST_ANGLE / np.abs(step).max())
        for _ in range(8):
            trial = [turned(of_spin, angles) for of_spin, angles in zip(orbitals, step)]
            reached, focks = fock(trial)
            if reached < energy + _ROUNDING:
                break
            step /= 3
        else:
            break
        before = gradient
        energy = reached
        orbitals = trial
        gradient, curvature = _derivatives(orbitals, focks, counts)
        if np.vdot(step, gradient - before) > 0:
            history = [*history[1 - _MEMORY :], (step, gradient - before)]
    return energy, orbitals
