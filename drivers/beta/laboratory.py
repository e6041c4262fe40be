"""The quantities that laboratories report, from the betas and the clumpings."""

import itertools
from collections.abc import Callable, Sequence

import networkx as nx
import numpy as np

from drivers.beta.breakdown import PERMIL
from drivers.beta.outcome import Outcome
from drivers.beta.problem import Problem
from drivers.beta.targets import AtomGroup
from drivers.common.conformers.symmetry import orbit
from drivers.common.structure.point_group import operations
from farm.chemistry.elements import isotope
from farm.chemistry.topology import Atoms, Topology
from farm.runs.results import Value

# The ratios of each isotope to the lightest, in VPDB and VSMOW (Brand et al., 2010).
_CARBON = {"C12": 1.0, "C13": 0.011180}
_OXYGEN = {"O16": 1.0, "O17": 0.00038475, "O18": 0.0020052}


def _alike(problem: Problem, label: Atoms) -> tuple[Atoms, ...]:
    mixture = problem.mixture
    if mixture.symmetry:
        return mixture.alike(label)
    symmetries = operations(mixture.leader(0).positions, problem.job.system.masses)
    return orbit(label, [operation.order for operation in symmetries])


def places(problem: Problem, group: AtomGroup) -> int:
    """The ways to put its isotope or its pair in the molecule: a ratio of symmetry numbers."""
    return len({frozenset(label) for one in group.labels for label in _alike(problem, one)})


def places_by_atom(problem: Problem) -> list[int]:
    return [len(_alike(problem, (atom,))) for atom in range(len(problem.final))]


def _exchange_constant(outcome: Outcome) -> tuple[float, float]:
    """Of two molecules with one isotope each, which give one with both and one with neither."""
    (group,) = outcome.target.groups
    singly = np.prod([len(_alike(outcome.problem, (atom,))) for atom in group.labels[0]])
    constant = places(outcome.problem, group) / singly * np.exp(outcome.value)
    return constant, constant * outcome.error


def inner_and_outer(outcome: Outcome) -> list[Outcome]:
    """An element's two sites. A hydrogen counts as the atom that it is on.

    Of two that are equally central, the inner has the heavier surroundings.
    """
    system = outcome.problem.job.system
    graph = Topology(system).graph
    skeleton = graph.subgraph(atom for atom in graph if system.symbols[atom] != "H")

    def centrality(site: Outcome) -> tuple[float, list[float]]:
        atom = site.target.groups[0].atoms[0]
        atom = next((other for other in (atom, *graph[atom]) if other in skeleton), atom)
        closeness = nx.closeness_centrality(skeleton, atom) if atom in skeleton else 0.0
        shells = [system.masses[shell].sum() for shell in nx.bfs_layers(graph, atom)]
        return round(closeness, 9), np.round(shells).tolist()

    return sorted(outcome.by_group(), key=centrality, reverse=True)


def _site_preference(outcome: Outcome) -> tuple[float, float]:
    inner, outer = inner_and_outer(outcome)
    return PERMIL * (inner.value - outer.value), PERMIL * np.hypot(inner.error, outer.error)


def _exponent(excess: Outcome, main: Outcome) -> tuple[float, float]:
    """The third isotope's ln beta over the other's."""
    assert excess.target.third is not None
    ratio = excess.value / main.value
    error = np.hypot(excess.error, ratio * main.error) / abs(main.value)
    return excess.target.third.slope + ratio, error


def _is_13c_18o_in_co2(outcome: Outcome) -> bool:
    problem = outcome.problem
    pair = list(outcome.target.groups[0].labels[0])
    masses = sorted([*problem.job.system.masses[pair], *problem.final[pair]])
    wanted = [isotope(name)[1] for name in ("C12", "C13", "O16", "O18")]
    return problem.job.system.formula == "CO2" and masses == wanted


def _delta_47(outcome: Outcome) -> tuple[float, float]:
    """As a mass spectrometer has it, over all isotopologues (Eiler and Schauble, 2004).

    The rarer pairs of C and O are as anharmonic as that of 13C and 18O, and those of O and O not.
    """
    problem = outcome.problem
    order = np.argsort(problem.job.system.symbols)  # C, O, O
    scale = outcome.value / outcome.harmonic
    names = list(itertools.product(_CARBON, _OXYGEN, _OXYGEN))
    clumpings = np.zeros(len(names))
    for row, species in enumerate(names):
        masses = np.array([isotope(name)[1] for name in species])[np.argsort(order)]
        for a, b in itertools.combinations(order, 2):
            harmonic = problem.mixture.ln_beta(masses, [(a, b)], outcome.temperature)
            clumpings[row] += harmonic * (scale if a == order[0] else 1.0)
    table = np.array(names)
    shares = np.prod(np.vectorize((_CARBON | _OXYGEN).get)(table), axis=1) * np.exp(clumpings)
    stochastic = np.prod([(column[:, None] == column) @ shares for column in table.T], axis=0)
    numbers = np.array([sum(int(name[1:]) for name in species) for species in names])
    ratios = np.bincount(numbers - 44, shares) / np.bincount(numbers - 44, stochastic)
    _, at_45, at_46, at_47 = ratios[:4] / ratios[0] - 1
    delta = PERMIL * (at_47 - at_46 - at_45)
    return delta, delta * outcome.error / outcome.value


def results(rows: Sequence[Sequence[Outcome]]) -> dict[str, Value]:
    """A row has one target at each temperature."""
    by_name = {row[0].target.name: row for row in rows}
    job = rows[0][0].problem.job
    is_molecule = job.system.cell is None and not job.natural
    found = {}

    def add(
        name: str, unit: str, formula: Callable[..., tuple[float, float]], *of: Sequence[Outcome]
    ) -> None:
        values, errors = np.transpose([*map(formula, *of)])
        found[name] = Value(values, errors, unit)

    for name, row in by_name.items():
        kind, _, key = name.removeprefix("ln_").partition("_")
        if kind == "excess":
            add(f"exponent_{key}", "", _exponent, row, by_name[f"ln_beta_{key}"])
        elif is_molecule and kind == "beta" and len(row[0].target.groups) == 2:
            add(f"site_preference_{key}", "permil", _site_preference, row)
        elif is_molecule and kind == "clumped":
            add(f"exchange_constant_{key}", "", _exchange_constant, row)
            if _is_13c_18o_in_co2(row[0]):
                add("delta_47", "permil", _delta_47, row)
    return found
