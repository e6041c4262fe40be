"""A surface: its data, its basis and its weights."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts on first use

from farm.basics.arrays import Floats, Integers
from farm.chemistry.internals import DISTANCE
from farm.engines.imls import kernel
from farm.engines.imls.space import Space
from farm.kernels.extrapolation import blank_notes
from farm.kernels.packing import packed
from farm.kernels.potential import Potential

_SAME = 1e-7


class Weighting(NamedTuple):
    """Lengths are in the units of the coordinates: angstrom, or none."""

    cutoff: float  # fixed, or the typical one
    neighbours: float  # the smooth count that sets a variable cut-off; 0 if it is fixed
    epsilon: float
    power: int
    reach: float  # from the nearest data, beyond which the surface extrapolates
    ridge: float


@dataclass(frozen=True)
class FitPoints:
    """Data as the fit sees them: less the zeroth-order surface, and with all symmetry images."""

    space: Space
    positions: Floats
    energies: Floats
    gradients: Floats  # empty if they are not fitted; NaN for a point that has none

    @functools.cached_property
    def _images(self) -> tuple[Floats, Integers]:
        """Every image's coordinates, and those to keep: a symmetric point is entered once."""
        rho = self.space.with_images(self.space.measure(self.positions)[0])
        repeats = scipy.spatial.KDTree(rho).query_pairs(_SAME, output_type="ndarray")[:, 1]
        return rho, np.setdiff1d(np.arange(len(rho)), repeats)

    @functools.cached_property
    def rho(self) -> Floats:
        return self._images[0][self._images[1]]

    @functools.cached_property
    def tree(self) -> "scipy.spatial.KDTree":
        return scipy.spatial.KDTree(self.rho)

    @functools.cached_property
    def rows(self) -> Floats:
        """The data to fit, as an array (points, 1 + directions, 1 + coordinates).

        A point's first row is its energy and its z. Each further row is the energy's derivative
        along one direction in which the molecule can move, and that direction in z. There are fewer
        directions than coordinates if those are redundant.
        """
        space = self.space
        rho, jacobian = space.measure(self.positions)
        rows = np.column_stack([self.energies, space.fitting(rho)])[:, None]
        if self.gradients.size:
            tangents, sizes, motions = np.linalg.svd(
                jacobian.reshape(*rho.shape, -1), full_matrices=False
            )
            along = np.einsum("njc,nc->nj", motions, self.gradients.reshape(len(rho), -1))
            is_sound = (sizes > 1e-3) & np.isfinite(along)
            in_z = (
                tangents.transpose(0, 2, 1)
                * np.where(space.reciprocal, -(space.fitting(rho) ** 2), 1)[:, None]
            )
            extra = np.concatenate([(along / np.maximum(sizes, 1e-3))[..., None], in_z], axis=2)
            rows = np.hstack([rows, np.where(is_sound[..., None], extra, 0)[:, : space.freedom]])
        columns = [[0, *(1 + k for k in space.images(order))] for order in space.orders.tolist()]
        return np.concatenate([rows[:, :, column] for column in columns])[self._images[1]]


@dataclass(frozen=True)
class ImlsSurface:
    samples: FitPoints
    exponents: Integers  # (terms, coordinates), by rising degree; a term's divisors are all there
    weighting: Weighting
    span: tuple[float, float]  # the lowest energy, and the highest that it is meant for

    def potential(self, guide: Potential | None = None, is_strict: bool = False) -> Potential:
        """A strict surface, for choosing new points, gives NaN where it is far from its data."""
        places = {term: index for index, term in enumerate(map(tuple, self.exponents.tolist()))}
        lowered = [
            (index, k, power, places[(*term[:k], power - 1, *term[k + 1 :])])
            for term, index in places.items()
            for k, power in enumerate(term)
            if power
        ]
        parents = {0: (0, 0)} | {index: (below, k) for index, k, _, below in lowered}
        cutoff, count, epsilon, power, reach, ridge = self.weighting
        samples = self.samples
        sets = samples.rows.shape[1]
        numbers = kernel.Numbers(
            cutoff=cutoff**2,
            neighbours=count,
            epsilon=epsilon**2,
            power=power,
            ridge=ridge,
            reach=reach**2,
            is_strict=is_strict,
            directions=sets - 1,
            fewest=1 if count else 2 * len(places) / sets,
            height=self.span[1] - self.span[0],
            ceiling=self.span[1],
        )
        longest = 0.0 if is_strict else 1.08  # a strict surface may be asked beyond its data
        ends = 0.95 * samples.rho.min(axis=0), longest * samples.rho.max(axis=0)
        is_length = samples.space.table[:, 0] == DISTANCE
        parts = kernel.ImlsParts(
            notes=blank_notes(samples.positions.shape[1]),
            numbers=np.array(numbers, dtype=float),
            table=samples.space.table,
            reciprocal=samples.space.reciprocal,
            rho=samples.rho.T,
            data=samples.rows.reshape(len(samples.rho), -1).T,
            terms=list(parents.values()),
            lowered=lowered,
            ends=np.column_stack(ends) * is_length[:, None],
            guide_address=[guide.address if guide else 0],
            guide_parameters=guide.parameters if guide else np.zeros(0),
        )
        return Potential.of(kernel.surface, packed(*parts))
