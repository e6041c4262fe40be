"""From points to a surface."""

import dataclasses
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas
from threadpoolctl import threadpool_limits

from farm.basics.arrays import Floats, Integers
from farm.chemistry.points import Dataset, Points, by_composition
from farm.engines.learned.kernel import MEMBERS
from farm.engines.learned.neighbours import Atoms
from farm.engines.learned.problem import (
    BLOCK,
    LeastSquares,
    add_rows,
    equations,
    equations_in,
    usual_cutoff,
)
from farm.engines.learned.recipe import Recipe, recipe_for
from farm.engines.learned.regression import PRUNINGS, Normal, Posterior, regress
from farm.engines.learned.surface import LearnedSurface, dataset_of, elements_of, growth, usual_size
from farm.engines.learned.terms import BasisTerm, choose_terms
from farm.kernels.potential import Potential

_LENGTH = 0.4  # bohr: an energy's residual is divided by this, to weigh it against a gradient's
_CALIBRATING = 24  # points


class Leniency(NamedTuple):
    """How a fit treats the points that it misses by most."""

    outlier: float  # times the usual misfit, from which a point counts less
    attempts: int  # fits, each with the weights that the one before gave


# The second is for a guide that nothing corrects. Most of its points were picked for being hard,
# and would otherwise spoil it in the common geometries, on which the results rest.
FOR_ALL, FOR_THE_COMMON = Leniency(5.0, 3), Leniency(1.2, 5)


class Search(NamedTuple):
    """How a fit looks for its terms. Each round puts new ones in the place of those it drops."""

    most_rounds: int
    last_prunings: int  # each of which drops a quarter of the last round's terms

    def rounds(self, equations: int, terms: int) -> int:
        """With few equations, the data cannot tell the better terms from the worse."""
        return min(self.most_rounds, 1 + equations // terms)


# The last keeps more terms, and so gives a surface that is nearly twice as slow.
QUICK, THOROUGH, MOST_ACCURATE = Search(1, PRUNINGS), Search(3, PRUNINGS), Search(4, 1)


def terms_for(systems: Sequence[Atoms], count: int) -> list[BasisTerm]:
    """The `count` terms of lowest degree. A guide's repeated fits share one longer list."""
    # In a cell, there is no end of images.
    counts = np.max([np.diff(system.firsts) + len(system.lattice) for system in systems], axis=0)
    kinds = tuple(counts.tolist()), tuple((systems[0].charges == 1).tolist())
    return choose_terms(*kinds, max(count, 3000))[:count]


def _labels(
    terms: Sequence[BasisTerm], others: int, key: Callable[[BasisTerm], Hashable]
) -> Integers:
    known: dict[Hashable, int] = {}
    return np.array([known.setdefault(key(term), len(known) + 1) for term in terms] + [0] * others)


def _cost(term: BasisTerm) -> float:
    """It grows with the products that the term takes to evaluate. A pair's are too few to count."""
    size = 3 + sum(density.angular for density in term.densities) + 2 * term.coupling
    return float(size**1.5) if len(term.densities) > 1 else 0.0


def _regress(
    normal: Normal, terms: Sequence[BasisTerm], constants: int, prunings: int
) -> Posterior:
    """A term's prior narrows with its degree, which keeps the surface smooth when data are few."""
    others = len(normal.vector) - len(terms)  # the tails and the constants
    widths = [0.65**term.degree * (10 if len(term.densities) == 1 else 1) for term in terms]
    keys: list[Callable[[BasisTerm], Hashable]] = [
        lambda term: (term.centre, *sorted(density.element for density in term.densities)),
        lambda term: (len(term.densities), sum(density.radial for density in term.densities)),
        lambda term: tuple(density.angular for density in term.densities),
    ]
    return regress(
        normal,
        np.array(widths + [1.0] * (others - constants) + [100.0] * constants),
        [_labels(terms, others, key) for key in keys],
        np.array([*map(_cost, terms)] + [0.0] * others),
        prunings,
    )


def _variances(posterior: Posterior, rows: Iterator[Floats]) -> Floats:
    """Of each point's predicted energy with that point left out, in units of the fit's noise."""
    variances = []
    for block in rows:
        reach = blas.dtrmm(1.0, posterior.root, block[:, :-1].T, trans_a=True)
        shares, vectors = np.linalg.eigh(reach.T @ reach)
        variances.append(vectors[0] ** 2 @ (shares / np.maximum(1 - shares, 1e-9)))
    return np.array(variances)


def _threshold(problem: LeastSquares, posterior: Posterior, recipe: Recipe, trust: Floats) -> float:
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


class _Round:
    """A fit of the terms that are `offered`, which keeps the best of them.

    `trust` is the weight of each point.
    """

    def __init__(
        self,
        problem: LeastSquares,
        about: dict[str, Any],
        offered: list[BasisTerm],
        trust: Floats,
        prunings: int,
        pause: Callable[[], None],
    ) -> None:
        self._trust = trust
        self._problem = problem
        self._about = about
        self._offered = offered
        self._prunings = prunings
        self._pause = pause
        self._atoms = problem.atoms[0]
        self._constants = len(problem.zeros)
        self._whole = self._recipe(offered)
        self._normal = Normal(len(offered) + self._atoms.tails + self._constants)
        add_rows(self._normal, problem.rows(self._whole, np.s_[:], trust), pause)
        self._posterior = self._solved()

    def _recipe(self, terms: Sequence[BasisTerm]) -> Recipe:
        return recipe_for(terms, len(self._atoms.radii))

    def _solved(self) -> Posterior:
        return _regress(self._normal, self._offered, self._constants, self._prunings)

    def _kept(self) -> list[BasisTerm]:
        return [self._offered[k] for k in self._posterior.kept if k < len(self._offered)]

    def outcome(self) -> tuple[list[BasisTerm], list[BasisTerm], Floats]:
        """The terms that are kept, those that are dropped, and the trust in each point."""
        return self._kept(), sorted(set(self._offered).difference(self._kept())), self._trust

    def discount_outliers(self, leniency: Leniency) -> None:
        for _ in range(leniency.attempts - 1):
            surface = self._surface()
            shares = _misfit_shares(surface, self._trust, self._problem.length, leniency.outlier)
            if shares.min() > 0.5:
                return
            excess = self._trust * np.sqrt(1 - shares**2)
            rows = self._problem.rows(self._whole, shares < 1, excess)
            add_rows(self._normal, rows, self._pause, -1.0)
            self._trust = self._trust * shares
            self._posterior = self._solved()

    def _surface(self) -> LearnedSurface:
        posterior = self._posterior
        random = np.random.default_rng(0).standard_normal((len(posterior.kept), MEMBERS))
        weights = np.column_stack([posterior.weights, posterior.noise * posterior.root @ random])
        weights[-self._constants :, 0] += self._problem.zeros
        return LearnedSurface(
            self._about,
            list(self._problem.datasets),
            self._recipe(self._kept()),
            self._atoms.radii,
            self._atoms.cutoff,
            weights,
            np.inf,
        )

    def surface_with_wall(self) -> LearnedSurface:
        surface = self._surface()
        threshold = _threshold(self._problem, self._posterior, surface.recipe, self._trust)
        return dataclasses.replace(surface, threshold=threshold)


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
    search: Search = QUICK,
) -> LearnedSurface:
    """So many `terms` are tried at a time, and the best are kept.

    It runs on one thread, so that the result is the same on any number of cores.
    """
    if len(datasets) > 1:
        about = {"elements": elements_of(datasets)} | about
    with threadpool_limits(1):
        problem = LeastSquares(datasets, about, cutoff, length)
        rounds = search.rounds(equations_in(datasets), terms)
        waiting = terms_for(problem.atoms, terms * rounds)
        rounds = rounds if len(waiting) > terms else 1

        def fitted(number: int, offered: list[BasisTerm], trust: Floats) -> _Round:
            prunings = search.last_prunings if number == rounds else PRUNINGS
            one = _Round(problem, about, offered, trust, prunings, pause)
            if number == 1:
                one.discount_outliers(leniency)
            return one

        kept: list[BasisTerm] = []
        trust = problem.first_trust()
        for number in range(1, rounds):
            room = terms - len(kept)
            kept, dropped, trust = fitted(number, kept + waiting[:room], trust).outcome()
            waiting = waiting[room:] + dropped  # a small molecule may run out of new ones
        return fitted(rounds, kept + waiting[: terms - len(kept)], trust).surface_with_wall()


def fit_cost(rows: int, terms: int, search: Search) -> tuple[float, float]:
    """The seconds and bytes that a fit takes on this machine, from a timed product of matrices."""
    trial = np.ones((1000, 1000))
    with threadpool_limits(1):
        started = time.perf_counter()
        blas.dsyrk(1.0, trial)
        each = (time.perf_counter() - started) / trial.size**1.5
    seconds = each * terms**2 * (rows + 2.5 * terms) + 4e-8 * rows * terms
    return seconds * search.rounds(rows, terms), 16.0 * terms**2 + 24 * BLOCK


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
