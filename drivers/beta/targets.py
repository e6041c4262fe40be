"""What a job asks for: the elements and clumped pairs, and the sites that they are made of."""

from typing import NamedTuple

import networkx as nx
import numpy as np

from drivers.beta.mixture import Labels, Mixture
from drivers.beta.settings import EVERY, BetaSettings
from drivers.beta.sites import Site, ThirdIsotope, sites_of
from drivers.common.isotopes.exchange import atoms_by_element
from drivers.common.structure.like_atoms import symmetry_classes
from farm.basics.arrays import Floats
from farm.basics.errors import InputError, suggest
from farm.chemistry.elements import assign_isotopes
from farm.chemistry.topology import Atoms
from farm.inputs.settings import blaming
from farm.runs.driver import Job


class AtomGroup(NamedTuple):
    """Atoms that have one result. In each family of conformers, its sites share out its labels."""

    atoms: tuple[int, ...]  # those that the job substitutes
    labels: Labels
    sites: list[Site]


class Target(NamedTuple):
    """A result: the mean over the atoms of its groups."""

    name: str  # such as ln_beta_C
    precision: float
    groups: list[AtomGroup]

    @property
    def sites(self) -> list[Site]:
        return [site for group in self.groups for site in group.sites]

    @property
    def third(self) -> ThirdIsotope | None:
        return self.sites[0].third

    @property
    def group_weights(self) -> Floats:
        counts = np.array([len(group.atoms) for group in self.groups])
        return np.asarray(counts / counts.sum())

    def site_weights(self, family_shares: Floats) -> Floats:
        """The families that have sites stand in for the others."""
        parts = [
            np.array([family_shares[site.family] * len(site.atoms) for site in group.sites])
            + 1e-300
            for group in self.groups
        ]
        pairs = zip(self.group_weights, parts, strict=True)
        return np.concatenate([weight * part / part.sum() for weight, part in pairs])


def _pair(name: str, numbers: list[int], initial: Floats, final: Floats) -> Atoms:
    """Clumping is symmetric in its atoms. The one whose mass changes less has less noise."""
    if numbers[0] == numbers[1] or max(numbers) > len(final):
        raise InputError(f"beta.clumped.{name}: give two different atoms, from 1 to {len(final)}")
    changes = np.abs(np.log(final / initial))
    for number in numbers:
        if not changes[number - 1]:
            raise InputError(f"beta.clumped.{name}: substitute gives no isotope for atom {number}")
    return tuple(sorted((number - 1 for number in numbers), key=lambda at: (changes[at], at)))


def spread_over_like_atoms(initial: Floats, final: Floats, mixture: Mixture) -> Floats:
    """An isotope is found at every atom that its own is exchanged with."""
    spread = final.copy()
    for atom in np.flatnonzero(final != initial).tolist() if mixture.symmetry else ():
        spread[np.ravel(mixture.alike((atom,)))] = final[atom]
    return spread


def _exchanged(job: Job, mixture: Mixture, asked: list[Atoms]) -> list[AtomGroup]:
    """The groups of these labels, in a molecule whose conformers exchange its atoms."""
    groups = []
    for labels in dict.fromkeys(map(mixture.alike, asked)):
        sites = []
        for family in mixture.sampled:
            alike = nx.Graph()
            alike.add_edges_from((one, mixture.alike(one, family)[0]) for one in labels)
            if len(labels[0]) == 1:
                system = job.at(mixture.leader(family).positions).system
                for atoms in symmetry_classes(system, [atom for (atom,) in labels]):
                    nx.add_path(alike, [(atom,) for atom in atoms])
            parts = sorted(map(sorted, nx.connected_components(alike)))
            sites += [Site.of(part, family) for part in parts]
        groups.append(
            AtomGroup(tuple(label[0] for label in asked if label in labels), labels, sites)
        )
    return groups


def _groups(
    job: Job, final: Floats, mixture: Mixture | None, asked: list[Atoms]
) -> list[AtomGroup]:
    if mixture and mixture.symmetry:
        return _exchanged(job, mixture, asked)
    if len(asked[0]) > 1:
        sites = [Site.of(asked)]
    else:
        lowest = mixture.leader(0) if mixture else None
        system = job.at(lowest.positions).system if lowest else job.system
        sites = sites_of(
            system, final, [atom for (atom,) in asked], not lowest or lowest.limit.is_free
        )
    return [AtomGroup(site.atoms, site.labels, [site]) for site in sites]


def _excess(
    job: Job, settings: BetaSettings, final: Floats, known: list[Target], element: str, name: str
) -> Target:
    """Of a third isotope, at the sites of its element."""
    of_element = next((one for one in known if one.name == f"ln_beta_{element}"), None)
    if not of_element or job.natural:
        raise InputError(f"beta.third_isotope: substitute gives no isotope for {element}")
    atom = of_element.groups[0].atoms[0]
    with blaming("beta.third_isotope"):
        mass = assign_isotopes(job.system.symbols, {element: name})[atom]
    light, heavy = job.system.masses[atom], final[atom]
    if mass in (light, heavy):
        raise InputError(f"beta.third_isotope: {name} is one of the other two isotopes")
    third = ThirdIsotope(mass, (1 / light - 1 / mass) / (1 / light - 1 / heavy))
    groups = [
        group._replace(sites=[site._replace(third=third) for site in group.sites])
        for group in of_element.groups
    ]
    precision = settings.precision.get(name, 2e-4 if element == "H" else 2e-6)
    return Target(f"excess_{element}", precision, groups)


def targets_of(
    job: Job, settings: BetaSettings, final: Floats, mixture: Mixture | None = None
) -> list[Target]:
    """Until the mixture is known, the job's own geometry decides which atoms are alike."""
    system = job.system
    symbols = system.symbols
    elements = atoms_by_element(job, final)
    found = []
    keys = [*elements, *settings.clumped, *settings.third_isotope.values()]
    for key in settings.precision.keys() - {EVERY, *keys}:
        hint = suggest(key, keys)
        raise InputError(f"beta.precision: {key} is no substituted element and no pair; {hint}")

    def precision(key: str, usual: float) -> float:
        return settings.precision.get(key, settings.precision.get(EVERY, usual))

    for element, atoms in elements.items():
        groups = _groups(job, final, mixture, [(atom,) for atom in atoms])
        usual = 1e-3 if element == "H" else 1e-4
        found.append(Target(f"ln_beta_{element}", precision(element, usual), groups))
    for element, name in settings.third_isotope.items():
        found.append(_excess(job, settings, final, found, element.capitalize(), name))
    for name, numbers in settings.clumped.items():
        pair = _pair(name, numbers, system.masses, final)
        groups = _groups(job, final, mixture, [pair])
        usual = 5e-4 if symbols[pair[0]] == "H" else 5e-5
        found.append(Target(f"clumped_{name}", precision(name, usual), groups))
    return found
