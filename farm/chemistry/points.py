"""Geometries with their energies and gradients, such as a surface is fitted to."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from farm.basics.arrays import Floats


class Points(NamedTuple):
    positions: Floats
    energies: Floats  # NaN where the engine failed
    gradients: Floats  # NaN where there is none

    @classmethod
    def concatenated(cls, parts: "Sequence[Points]") -> "Points":
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def where(self, wanted: Any) -> "Points":
        return Points(*(np.ascontiguousarray(column[wanted]) for column in self))

    def without_failures(self) -> "Points":
        return self.where(np.isfinite(self.energies))

    @property
    def has_gradient(self) -> NDArray[np.bool_]:
        return np.asarray(np.isfinite(self.gradients[:, 0, 0]))
