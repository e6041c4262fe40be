"""From points to a surface: choosing its basis and its cut-off."""

import dataclasses
import math

import networkx as nx
import numpy as np
from threadpoolctl import threadpool_limits

from drivers.common.interpolation import basis
from drivers.common.interpolation.settings import ImlsSettings
from farm.basics.errors import InputError, RunError
from farm.chemistry.points import Points
from farm.chemistry.topology import Atoms, Topology
from farm.engines.imls.space import Space
from farm.engines.imls.surface import FitPoints, ImlsSurface, Weighting
from farm.engines.imls.weights import smooth_count
from farm.inputs.expressions import Op, parse
from farm.inputs.settings import blaming
from farm.kernels.potential import Potential, predict
from farm.runs.driver import Job

_MAX_TERMS = 1000
_FAR_ABOVE = 3.0  # times max_energy: such a point would only bend the fit
_STEP = 0.35  # how far beyond its data a surface is always trusted to choose points


def _listed(job: Job, texts: list[str]) -> list[Atoms]:
    parsed = [parse(text, job.system, job.coordinates) for text in texts]
    if any(
        len(expression) != 1 or expression[0].op not in (Op.DISTANCE, Op.ANGLE, Op.DIHEDRAL)
        for expression in parsed
    ):
        raise ValueError("each must be one distance, angle or dihedral")
    return [expression[0].atoms for expression in parsed]


def weighting_for(
    samples: FitPoints, neighbours: float, settings: ImlsSettings, is_fixed: bool
) -> Weighting:
    """A cut-off with so many neighbours on average."""
    rho = samples.rho
    count = max(2, min(round(neighbours), int(0.9 * len(samples.rho))))
    probes = rho[np.linspace(0, len(rho) - 1, 64).astype(int)]
    squares = np.sort(((probes[:, None] - rho) ** 2).sum(axis=2), axis=1)
    cutoff = float(np.median(squares[:, count]))
    smooth = float(np.mean([smooth_count(square, square[count])[0] for square in squares]))
    if is_fixed:
        cutoff = float(np.quantile(squares, count / len(rho)))
        if not settings.neighbours:  # enough even where the data are sparsest
            sparsest = samples.tree.query(rho, [count])[0].max()
            cutoff = max(cutoff, 1.1 * float(sparsest) ** 2)
        cutoff = settings.radius**2 if settings.radius else cutoff
        smooth = 0.0
    spacing = samples.tree.query(rho, min(len(rho), len(samples.space.orders) + 1))[0][:, -1]
    reach = 2 * float(np.quantile(spacing, 0.95))
    ridge = settings.ridge * cutoff**-settings.power
    return Weighting(math.sqrt(cutoff), smooth, settings.epsilon, settings.power, reach, ridge)


class Fitter:
    """`space` is that of an earlier surface. By default it comes from the job's geometry."""

    def __init__(self, job: Job, settings: ImlsSettings, space: Space | None = None) -> None:
        self._settings = settings
        choice = settings.coordinates
        with blaming("imls.coordinates"):
            self.space = space or Space.of(
                job.system,
                choice if isinstance(choice, str) else _listed(job, choice),
                settings.symmetry,
            )
        width = len(self.space.table)
        self._fixed: set[basis.Term] = set()
        if settings.basis == "full":
            if (count := math.comb(width + settings.degree, width)) > _MAX_TERMS:
                raise InputError(
                    f"imls.degree: that gives {count} terms; the limit is {_MAX_TERMS}"
                )
            self._fixed = basis.full(width, settings.degree)
        elif settings.basis == "paper":
            topology = Topology(job.system)
            chains = topology.dihedrals() if nx.is_tree(topology.graph) else []
            if len(job.system.symbols) != 4 or not chains or not isinstance(choice, str):
                raise InputError(
                    'imls.basis: "paper" is for a chain of four atoms, in named coordinates'
                )
            self._fixed = basis.papers(self.space, chains[0])
        sets = 1 + self.space.freedom if settings.gradients else 1
        self.fewest = math.ceil(2 * len(self._fixed or basis.diagonal(width)) / sets)

    def usable(self, points: Points) -> Points:
        """A point far below most others is a failure of the engine, and no new minimum."""
        far = _FAR_ABOVE * self._settings.max_energy
        energies = points.energies
        is_sound = energies > np.quantile(energies, 0.25, method="higher") - far
        span = self._settings.discard_above or far
        return points.where(is_sound & (energies < energies[is_sound].min() + span))

    def fit(self, points: Points, guide: Potential | None, is_final: bool = True) -> ImlsSurface:
        """While it grows, a surface has a variable cut-off and no more terms than its data bear."""
        settings = self._settings
        energies = points.energies
        gradients = points.gradients
        if guide:
            zeroth, zeroth_gradients = predict(guide, points.positions)
            if not np.isfinite(zeroth).all():
                raise RunError("the guide has no finite energy at one of the surface's points")
            energies, gradients = energies - zeroth, gradients - zeroth_gradients
        samples = FitPoints(
            self.space, points.positions, energies, gradients if settings.gradients else np.zeros(0)
        )
        with threadpool_limits(1):  # so that the result is the same on any number of cores
            count, sets, _ = samples.rows.shape
            width = len(self.space.table)
            bearable = len(energies) * sets // 4
            terms = self._fixed
            if not terms or (len(terms) > bearable and not is_final):
                most = settings.terms or (15 if settings.gradients else 6) * width
                terms = basis.by_size(samples, min(most, bearable), settings.degree)
        neighbours = settings.neighbours or max(5 * len(terms) / sets, 4 * self.space.freedom)
        weighting = weighting_for(
            samples, min(neighbours, count), settings, is_final and settings.cutoff == "fixed"
        )
        floor = float(points.energies.min())
        return ImlsSurface(
            samples, basis.as_array(terms), weighting, (floor, floor + settings.max_energy)
        )


def quick(surface: ImlsSurface) -> ImlsSurface:
    """With few terms and neighbours: good enough to say where the energy is too high."""
    terms = len(surface.exponents)
    weighting = surface.weighting
    kept = surface.exponents[: max(40, np.count_nonzero(surface.exponents.sum(axis=1) <= 2))]
    count = max(min(weighting.neighbours, 8), weighting.neighbours * len(kept) / terms)
    reach = min(weighting.reach, max(_STEP, weighting.reach / 2))
    return dataclasses.replace(
        surface, exponents=kept, weighting=weighting._replace(neighbours=count, reach=reach)
    )


def lower_degree(surface: ImlsSurface) -> ImlsSurface:
    """Without its terms of the highest degrees, to judge where it is uncertain."""
    degrees = surface.exponents.sum(axis=1)
    kept = surface.exponents[degrees < min(degrees.max(), max(3, np.median(degrees)))]
    return dataclasses.replace(surface, exponents=kept)
