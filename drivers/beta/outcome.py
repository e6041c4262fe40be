"""A result at one temperature: its harmonic value, what its terms add to that, and its errors."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from drivers.beta.problem import Problem
from drivers.beta.targets import Target
from drivers.beta.terms import CELL, CONFORMERS, EXCHANGE, Budget, Term
from drivers.common.isotopes import adiabatic
from farm.basics.arrays import Floats

_OF_FREE_ENERGY = 0.3  # kT: the error of a family's harmonic free energy
_OF_ANHARMONIC = 0.2  # of the anharmonic part, for a family that takes that from the others
_BETWEEN_CONFORMERS = 0.05  # of ln beta: the most that a conformer with no Hessian may differ by


def harmonic(problem: Problem, target: Target, temperature: float) -> float:
    """In a cell it is that of the infinite crystal."""
    in_cell = _mean(problem, target, temperature)
    return in_cell + _beyond_the_cell(problem, target, temperature)[0]


def without_paths(problem: Problem, target: Target, temperature: float) -> float:
    """All that is known at any temperature."""
    parts = harmonic, _dboc, _exchange
    return sum(part(problem, target, temperature) for part in parts)


def _mean(
    problem: Problem, target: Target, temperature: float, members: Sequence[int] = ()
) -> float:
    values = [
        problem.harmonic(group.labels, temperature, members, target.third)
        for group in target.groups
    ]
    return float(target.group_weights @ values)


def _over_atoms(problem: Problem, target: Target, of_each: Callable[[Floats], Floats]) -> float:
    """Of a part of ln beta that each atom has by itself, given the final masses."""
    if target.sites[0].partner is not None:
        return 0.0
    values = sum(weight * of_each(final) for weight, final in problem.finals(target.third))
    means = [np.take(values, group.labels).mean() for group in target.groups]
    return float(target.group_weights @ means)


def _beyond_the_cell(problem: Problem, target: Target, temperature: float) -> tuple[float, float]:
    """The change, and its error."""
    if not (crystal := problem.mixture.crystal):
        return 0.0, 0.0
    change, error = (
        _over_atoms(problem, target, lambda final: crystal.ln_beta_change(final, temperature)[at])  # noqa: B023
        for at in (0, 1)
    )
    return change, abs(error)


def _dboc(problem: Problem, target: Target, temperature: float) -> float:
    if problem.dboc is None:
        return 0.0
    system = problem.job.system
    of_each = functools.partial(adiabatic.ln_beta, system, problem.dboc, temperature=temperature)
    return _over_atoms(problem, target, of_each)


def _exchange(problem: Problem, target: Target, temperature: float) -> float:
    """What the exchange of identical nuclei adds."""
    if not (rotor := problem.rotor):
        return 0.0
    values = [
        sum(
            weight * (rotor.ln_factor(final, temperature) - rotor.ln_factor(initial, temperature))
            for weight, initial, final in problem.switches(group.sites[0])
        )
        for group in target.groups
    ]
    return float(target.group_weights @ values)


class Outcome:
    """`terms` has one for each of the target's sites."""

    def __init__(
        self, problem: Problem, target: Target, terms: Sequence[Term], budgets: Sequence[Budget]
    ) -> None:
        self.problem = problem
        self.target = target
        self.terms = terms
        self.budgets = budgets
        self.temperature = terms[0].temperature
        self.weights = target.site_weights(problem.mixture.family_shares(self.temperature))
        self.shifts: Floats = self.weights @ [budget.shifts for budget in budgets]

    def by_group(self) -> list["Outcome"]:
        places = {site: place for place, site in enumerate(self.target.sites)}
        return [
            Outcome(
                self.problem,
                self.target._replace(groups=[group]),
                [self.terms[places[site]] for site in group.sites],
                [self.budgets[places[site]] for site in group.sites],
            )
            for group in self.target.groups
        ]

    @functools.cached_property
    def harmonic(self) -> float:
        return harmonic(self.problem, self.target, self.temperature)

    def harmonic_of(self, members: Sequence[int]) -> float:
        """In these conformers alone."""
        return _mean(self.problem, self.target, self.temperature, members)

    @functools.cached_property
    def dboc(self) -> float:
        return _dboc(self.problem, self.target, self.temperature)

    @functools.cached_property
    def exchange(self) -> float:
        return _exchange(self.problem, self.target, self.temperature)

    @property
    def value(self) -> float:
        return self.harmonic + float(self.shifts.sum()) + self.dboc + self.exchange

    @functools.cached_property
    def systematic(self) -> Floats:
        """The sites' errors may all have one sign."""
        errors: Floats = self.weights @ [budget.systematic for budget in self.budgets]
        errors[CONFORMERS] = np.hypot(errors[CONFORMERS], self._error_from_shares())
        if self.problem.mixture.crystal:  # the whole cell's motion lacks the anharmonic part too
            remainder = _beyond_the_cell(self.problem, self.target, self.temperature)[1]
            errors[CELL] = np.hypot(remainder, self.shifts.sum() / len(self.problem.final))
        if self.problem.rotor:
            errors[EXCHANGE] = self.problem.rotor.relative_error * abs(self.exchange)
        return errors

    def _error_from_shares(self) -> float:
        """Of the families, and of the conformers that were left out."""
        mixture = self.problem.mixture
        shares = mixture.family_shares(self.temperature)
        whole = self.harmonic_of(())
        differences = [self.harmonic_of(family.members) - whole for family in mixture.families]
        unsampled = 1 - shares[mixture.sampled].sum()
        errors = [
            *(_OF_FREE_ENERGY * shares * differences),
            _OF_ANHARMONIC * unsampled * self.shifts.sum(),
            _BETWEEN_CONFORMERS * mixture.minor_shares(self.temperature).sum() * whole,
        ]
        return float(np.linalg.norm(errors))

    @property
    def errors(self) -> Floats:
        """From each source."""
        noise = self.weights**2 @ [budget.noise for budget in self.budgets]
        return np.asarray(np.sqrt(noise + self.systematic**2))

    @property
    def error(self) -> float:
        return float(np.linalg.norm(self.errors))

    @property
    def is_precise(self) -> bool:
        return self.error <= self.target.precision
