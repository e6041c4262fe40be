"""A closed shell's last few sets of orbitals, from which the next SCF's start is extrapolated."""

from __future__ import annotations

from typing import Any

import numpy as np

_DEPTH = 4
_MISS = 0.5  # how far from the new geometry the extrapolation may end, as a share of the step
_LARGEST_WEIGHT = 8.0  # an even cubic extrapolation needs 6
_LARGEST_TURN = 0.1  # of the occupied space in a step; more than that is a change of state


class History:
    """`stored` is what `with_latest` returned for the walker's previous geometry."""

    def __init__(self, stored: bytes | None, positions: Any, overlap: Any, occupied: int) -> None:
        self._positions = positions.ravel()
        self._overlap = overlap
        size = positions.size + len(overlap) * occupied
        self._frames = np.frombuffer(stored or b"").reshape(-1, size)
        self._weights = self._extrapolation()
        self._frames = self._frames[len(self._frames) - len(self._weights) :]

    def density(self) -> Any:
        """Of both spins, and idempotent at the new geometry. None at the first step."""
        if not (steps := [self._orbitals(frame) for frame in self._frames]):
            return None
        # Projecting the latest orbitals removes each step's arbitrary signs and rotations.
        reach = self._overlap @ steps[-1]
        guess = np.tensordot(self._weights, [c @ (c.T @ reach) for c in steps], axes=1)
        return 2 * guess @ np.linalg.solve(guess.T @ self._overlap @ guess, guess.T)

    def with_latest(self, occupied: Any) -> bytes:
        latest = np.concatenate([self._positions, occupied.ravel()])
        return bytes(np.vstack([self._frames[1 - _DEPTH :], latest]).tobytes())

    def _orbitals(self, frame: Any) -> Any:
        return frame[self._positions.size :].reshape(len(self._overlap), -1)

    def _extrapolation(self) -> Any:
        """Weights that take the last geometries to the new one. Off a smooth path, just 1."""
        past = self._frames[:, : self._positions.size]
        for depth in range(len(past), 1, -1):
            back = (past[-depth:-1] - past[-1]).T
            step = self._positions - past[-1]
            earlier = np.linalg.lstsq(back, step, rcond=1e-6)[0]
            weights = np.append(earlier, 1 - earlier.sum())
            if (
                np.linalg.norm(back @ earlier - step) <= _MISS * np.linalg.norm(step)
                and np.abs(weights).max() < _LARGEST_WEIGHT
                and self._is_one_state(self._frames[-depth:])
            ):
                return weights
        return np.ones(min(len(past), 1))

    def _is_one_state(self, frames: Any) -> bool:
        steps = [self._orbitals(frame) for frame in frames]
        return all(
            np.linalg.svd(one.T @ self._overlap @ two, compute_uv=False).min(initial=1)
            >= 1 - _LARGEST_TURN
            for one, two in zip(steps, steps[1:])
        )
