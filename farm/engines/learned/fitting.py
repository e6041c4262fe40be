"""From points to a surface."""

import dataclasses
import itertools
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas
from threadpoolctl import threadpool_limits

from farm.basics.arrays import Floats, Integers
from farm.chemistry.points import Dataset, Points, by_composition, energies_of
from farm.chemistry.units import ANGSTROM
from farm.engines.learned.design import design_rows
from farm.engines.learned.kernel import MEMBERS
from farm.engines.learned.neighbours import Atoms
from farm.engines.learned.recipe import Recipe, recipe_for
from farm.engines.learned.regression import Normal, Posterior, regress
from farm.engines.learned.surface import LearnedSurface, dataset_of, elements_of, growth, usual_size
from farm.engines.learned.terms import BasisTerm, choose_terms
from farm.kernels.potential import Potential

_LENGTH = 0.4  # bohr: an energy's residual is divided by this, to weigh it against a gradient's
_BLOCK = 2**23  # numbers in the rows that are made at a time
_CALIBRATING = 24  # points


class Leniency(NamedTuple):
    """How a fit treats the points that it misses by most."""

    outlier: float  # times the usual misfit, from which a point counts less
    attempts: int  # fits, each with the weights that the one before gave


# The second is for a guide that nothing corrects. Most of its points were picked for being hard,
# and would otherwise spoil it in the common geometries, on which the results rest.
FOR_ALL, FOR_THE_COMMON = Leniency(5.0, 3), Leniency(1.2, 5)


def usual_cutoff(symbols: Sequence[str]) -> float:
    """Twice the longest bond that these atoms could form, and no less than 4.3 angstrom."""
    atoms = Atoms.of(symbols, 0.0)
    return max(4.3 * ANGSTROM, 2 * float(np.sort(atoms.radii[atoms.elements])[-2:].sum()))


class _Problem:
    """The points of a fit, one after the other, with what each needs to become equations.

    Their energies are taken from a rough zero, so that the weights need only make up the rest.
    """

    def __init__(
        self,
        datasets: Sequence[Dataset],
        about: dict[str, Any],
        cutoff: float | None,
        length: float,
    ) -> None:
        elements = about.get("elements")
        are_distinct = bool(about.get("distinct_atoms"))
        reach = cutoff or max(usual_cutoff(dataset.symbols) for dataset in datasets)
        self.datasets = datasets
        self.length = length
        self.atoms = [
            Atoms.of(dataset.symbols, reach, are_distinct, dataset.cell, elements)
            for dataset in datasets
        ]
        self.places = [
            (number, row)
            for number, dataset in enumerate(datasets)
            for row in range(len(dataset.points.energies))
        ]
        self.energies = energies_of(datasets)
        self.sizes = np.array([len(datasets[number].symbols) for number, _ in self.places])
        # How often each constant counts in each point.
        self.counts = np.ones((len(self.places), 1))
        self.zeros = np.array([np.median(self.energies)])
        if elements:
            counts = [
                [dataset.symbols.count(symbol) for symbol in elements] for dataset in datasets
            ]
            self.counts = np.array(counts, float)[[number for number, _ in self.places]]
            self.zeros = np.linalg.lstsq(self.counts, self.energies)[0]

    def rows(self, recipe: Recipe, chosen: Any, trust: Floats) -> Iterator[Floats]:
        """The chosen points' weighted equations, whose last column is the right-hand side."""
        for point in np.arange(len(self.places))[chosen]:
            number, row = self.places[point]
            atoms, counts = self.atoms[number], self.counts[point]
            x, energy, gradient = (array[row] for array in self.datasets[number].points)
            has_gradient = bool(np.isfinite(gradient).all())
            rows = design_rows(recipe, atoms, x[None], has_gradient)[0]
            targets = np.append(energy - counts @ self.zeros, gradient)[: len(rows)] - rows[:, -1]
            rows = np.column_stack([rows[:, :-2], np.outer(rows[:, -2], counts), targets])
            rows[0] /= self.length
            if has_gradient and not len(atoms.lattice):
                rows = np.vstack([rows[:1], _vibrations(x) @ rows[1:]])
            yield trust[point] * rows


def equations(atoms: int, points: int, with_gradients: int) -> int:
    """Six components of a gradient are fixed by the rest, since the energy ignores rigid motion."""
    return points + with_gradients * (3 * atoms - min(6, 3 * atoms - 1))


def equations_in(datasets: Sequence[Dataset]) -> int:
    return sum(
        equations(len(symbols), len(points.energies), int(points.has_gradient.sum()))
        for symbols, _, points, _ in datasets
    )


def terms_for(systems: Sequence[Atoms], count: int) -> list[BasisTerm]:
    """The `count` terms of lowest degree. A guide's repeated fits share one longer list."""
    # In a cell, there is no end of images.
    counts = np.max([np.diff(system.firsts) + len(system.lattice) for system in systems], axis=0)
    kinds = tuple(counts.tolist()), tuple((systems[0].charges == 1).tolist())
    return choose_terms(*kinds, max(count, 3000))[:count]


def _trust(energies: Floats) -> Floats:
    """Points far above the rest count less, so that a stray one cannot spoil the fit."""
    low, middle = np.quantile(energies, [0.1, 0.6])
    excess = np.maximum(energies - middle, 0) / (3 * (middle - low) + 1e-6)
    return np.asarray(1 / np.hypot(1, excess))


def _vibrations(x: Floats) -> Floats:
    """Orthonormal rows that span the motions which are not rigid."""
    shifts = np.tile(np.eye(3), len(x))
    turns = np.cross(np.eye(3)[:, None], x - x.mean(axis=0)).reshape(3, -1)
    return np.asarray(np.linalg.svd(np.vstack([shifts, turns]))[2][min(6, x.size - 1) :])


def _labels(
    terms: Sequence[BasisTerm], others: int, key: Callable[[BasisTerm], Hashable]
) -> Integers:
    known: dict[Hashable, int] = {}
    return np.array([known.setdefault(key(term), len(known) + 1) for term in terms] + [0] * others)


def _regress(normal: Normal, terms: Sequence[BasisTerm], constants: int) -> Posterior:
    """A term's prior narrows with its degree, which keeps the surface smooth when data are few."""
    others = len(normal.vector) - len(terms)  # the tails and the constants
    widths = [0.65**term.degree * (10 if len(term.densities) == 1 else 1) for term in terms]
    keys: list[Callable[[BasisTerm], Hashable]] = [
        lambda term: (term.centre, *sorted(density.element for density in term.densities)),
        lambda term: (len(term.densities), sum(density.radial for density in term.densities)),
        lambda term: tuple(density.angular for density in term.densities),
    ]
    costs = [(len(term.densities) > 1) * (4 + 3 * term.densities[0].angular) for term in terms]
    return regress(
        normal,
        np.array(widths + [1.0] * (others - constants) + [100.0] * constants),
        [_labels(terms, others, key) for key in keys],
        np.array(costs + [0.0] * others),
    )


def _variances(posterior: Posterior, rows: Iterator[Floats]) -> Floats:
    """Of each point's predicted energy with that point left out, in units of the fit's noise."""
    variances = []
    for block in rows:
        reach = blas.dtrmm(1.0, posterior.root, block[:, :-1].T, trans_a=True)
        shares, vectors = np.linalg.eigh(reach.T @ reach)
        variances.append(vectors[0] ** 2 @ (shares / np.maximum(1 - shares, 1e-9)))
    return np.array(variances)


def _threshold(problem: _Problem, posterior: Posterior, recipe: Recipe, trust: Floats) -> float:
    """The uncertainty at which the wall begins: well above the data's own, and not far below kT."""
    groups, size = by_composition(problem.datasets), usual_size(problem.datasets)
    some = np.s_[:: 1 + len(trust) // (_CALIBRATING * min(len(groups), 4))]
    variances = _variances(posterior, problem.rows(recipe, some, trust))
    variances /= np.square([growth(extent / size) for extent in problem.sizes[some]])
    # Among several compositions, the wall must spare the rarer ones too.
    typical = np.median(variances) if len(groups) == 1 else np.quantile(variances, 0.9)
    usual = problem.length * posterior.noise * np.sqrt(typical)
    # The spread of thermal energies is kT times the root of half the vibrations.
    common = max(groups, key=len)
    spread = np.subtract(*np.quantile(problem.energies[common], [0.84, 0.16])) / 2
    thermal = spread / np.sqrt(equations(problem.sizes[common[0]], 0, 1) / 2)
    return float(max(5 * usual, 0.1 * thermal, 1e-7))


def _add_rows(
    normal: Normal, rows: Iterator[Floats], pause: Callable[[], None], sign: float = 1.0
) -> None:
    block: list[Floats] = []
    for next_rows in itertools.chain(rows, [None]):
        block += [] if next_rows is None else [next_rows]
        if block and (next_rows is None or sum(one.size for one in block) > _BLOCK):
            normal.add(
                np.vstack([one[:, :-1] for one in block]),
                np.hstack([one[:, -1] for one in block]),
                sign,
            )
            block = []
            pause()


def _misfit_shares(surface: LearnedSurface, trust: Floats, length: float, outlier: float) -> Floats:
    """The share of its weight that each point keeps: less than 1 if it is fitted very badly.

    Such a point may be on another electronic state, and would spoil the fit everywhere.
    """
    squares = []
    has_gradient = []
    for given, found in zip(surface.datasets, surface.predicted(surface.datasets), strict=True):
        _, energies, gradients = map(np.subtract, found.points, given.points)
        squares.append((energies / length) ** 2 + np.nansum(gradients**2, axis=(1, 2)))
        squares[-1] /= len(given.symbols) / len(surface.datasets[0].symbols)
        has_gradient.append(given.points.has_gradient)
    misfits = trust * np.sqrt(np.concatenate(squares))
    shares = np.ones(len(trust))
    for kind in np.concatenate(has_gradient), ~np.concatenate(has_gradient):
        if kind.any():
            limit = outlier * np.quantile(misfits[kind], 0.7) + 1e-6
            shares[kind] = (limit / np.maximum(misfits[kind], limit)) ** 2
    return shares


def fit(
    points: Points, about: dict[str, Any], terms: int, cutoff: float | None = None, **options: Any
) -> LearnedSurface:
    """To the points of one system. `about` has its symbols and any cell."""
    return fit_datasets([dataset_of(about, points)], about, terms, cutoff, **options)


def fit_datasets(
    datasets: Sequence[Dataset],
    about: dict[str, Any],
    terms: int,
    cutoff: float | None = None,
    length: float = _LENGTH,
    pause: Callable[[], None] = lambda: None,
    leniency: Leniency = FOR_ALL,
) -> LearnedSurface:
    """So many `terms` are tried, and the best are kept.

    It runs on one thread, so that the result is the same on any number of cores.
    """
    if len(datasets) > 1:
        about = {"elements": elements_of(datasets)} | about
    with threadpool_limits(1):
        problem = _Problem(datasets, about, cutoff, length)
        atoms = problem.atoms[0]
        constants = len(problem.zeros)
        offered = terms_for(problem.atoms, terms)
        kinds = len(atoms.radii)
        trust = np.ones(len(problem.energies))
        whole = recipe_for(offered, kinds)
        for alike in by_composition(datasets):
            trust[alike] = _trust(problem.energies[alike])
        normal = Normal(len(offered) + atoms.tails + constants)
        _add_rows(normal, problem.rows(whole, np.s_[:], trust), pause)
        for attempt in range(leniency.attempts):
            posterior = _regress(normal, offered, constants)
            recipe = recipe_for([offered[k] for k in posterior.kept if k < len(offered)], kinds)
            random = np.random.default_rng(0).standard_normal((len(posterior.kept), MEMBERS))
            weights = np.column_stack(
                [posterior.weights, posterior.noise * posterior.root @ random]
            )
            weights[-constants:, 0] += problem.zeros
            surface = LearnedSurface(
                about, list(datasets), recipe, atoms.radii, atoms.cutoff, weights, np.inf
            )
            shares = _misfit_shares(surface, trust, length, leniency.outlier)
            if shares.min() > 0.5 or attempt == leniency.attempts - 1:
                break
            excess = trust * np.sqrt(1 - shares**2)
            _add_rows(normal, problem.rows(whole, shares < 1, excess), pause, -1.0)
            trust = trust * shares
        return dataclasses.replace(surface, threshold=_threshold(problem, posterior, recipe, trust))


def fit_cost(rows: int, terms: int) -> tuple[float, float]:
    """The seconds and bytes that a fit takes on this machine, from a timed product of matrices."""
    trial = np.ones((1000, 1000))
    with threadpool_limits(1):
        started = time.perf_counter()
        blas.dsyrk(1.0, trial)
        each = (time.perf_counter() - started) / trial.size**1.5
    seconds = each * terms**2 * (rows + 2.5 * terms) + 4e-8 * rows * terms
    return seconds, 16.0 * terms**2 + 24 * _BLOCK


def stand_in(about: dict[str, Any], terms: int, cutoff: float | None) -> Potential:
    """A potential that is nearly zero, and as costly as one that was fitted with so many terms."""
    dataset = dataset_of(about, Points(*np.zeros((3, 1))))
    atoms = Atoms.of(dataset.symbols, cutoff or usual_cutoff(dataset.symbols), cell=dataset.cell)
    kept = terms_for([atoms], terms)[::2]
    weights = np.zeros((len(kept) + atoms.tails + 1, 1 + MEMBERS))
    recipe = recipe_for(kept, len(atoms.radii))
    return LearnedSurface(
        {}, [dataset], recipe, atoms.radii, atoms.cutoff, weights, 1.0
    ).potential()
