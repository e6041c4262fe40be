"""A force field's sites and pairs from a topology, with the parameters that a fit starts from."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from ase.data import atomic_numbers, vdw_radii

from farm.basics.arrays import Floats
from farm.chemistry.elements import covalent_radius
from farm.chemistry.topology import IONS, Topology
from farm.chemistry.units import ANGSTROM, EV, KCAL_PER_MOL
from farm.engines.forcefield.kernel import SPLINES, TABLE
from farm.engines.forcefield.model import ForceFieldModel
from farm.engines.forcefield.terms import POLAR, Parameters, Valence

# Electronegativity and the usual hardness in eV, after Rappe and Goddard (1991).
_CHARGES = {"H": (4.528, 13.890), "C": (5.343, 10.126), "O": (8.741, 13.364)}
_POLAR, _OTHER, _LONE_PAIR = (8.0, 13.0), (5.0, 10.0), (11.0, 20.0)
_LONE_PAIR_DISTANCE = 0.7 * ANGSTROM


class _Site(NamedTuple):
    label: str
    frame: tuple[int, int, int]
    directions: Floats = np.zeros((2, 3))
    side: int = 0

    @property
    def is_atom(self) -> bool:
        return self.frame[1] < 0


def _lone_pairs(topology: Topology, atom: int, labels: list[str]) -> Iterator[_Site]:
    """Two in the plane on a carbonyl's oxygen, two out of it on an ether's, one on an imine."""
    symbol = topology.system.symbols[atom]
    around = topology.neighbours(atom)
    x = topology.system.positions
    if symbol not in ("N", "O", "S") or len(around) not in (2, 2 if symbol == "N" else 1):
        return
    beyond = [other for other in topology.neighbours(around[0]) if other != atom]
    frame = [i for part in (around, beyond) for i in sorted(part, key=labels.__getitem__)][:2]
    if len(frame) < 2:
        return
    u, v = x[frame] - x[atom]
    normal = np.cross(u, v)
    if np.linalg.norm(normal) < 0.2 * np.linalg.norm(u) * np.linalg.norm(v):
        return
    along, across = (-u, np.cross(normal, u)) if len(around) == 1 else (-u - v, normal)
    units = np.array([vector / np.linalg.norm(vector) for vector in (along, across)])
    weights = np.linalg.solve(np.array([u, v, normal]).T, units.T).T
    for side in (0,) if symbol == "N" else (1, -1):
        yield _Site(f"{labels[atom]} lone pair", (atom, frame[0], frame[1]), weights, side)


def _directions(sites: list[_Site]) -> list[Floats]:
    """Equivalent lone pairs are placed as the first of them is, each on its own side."""
    first: dict[str, Floats] = {}
    return [first.setdefault(site.label, site.directions) * [[1], [site.side]] for site in sites]


def _well(topology: Topology, atom: int) -> tuple[float, float]:
    """Sigma and epsilon. A hydrogen that can form a hydrogen bond is small."""
    symbols = topology.system.symbols
    symbol = symbols[atom]
    radius = vdw_radii[atomic_numbers[symbol]] * ANGSTROM
    if symbol == "H":
        is_polar = any(symbols[other] in POLAR for other in topology.neighbours(atom))
        return (0.8 if is_polar else 2.2) * ANGSTROM, 0.02 * KCAL_PER_MOL
    if symbol in IONS or not np.isfinite(radius):
        radius = covalent_radius(symbol) / 2
    return 1.9 * radius, 0.1 * KCAL_PER_MOL


def _site_parameters(topology: Topology, site: _Site, parameters: Parameters) -> list[int]:
    def get(name: str, mean: float, width: float) -> int:
        return parameters.get(f"{site.label} {name}", mean, width, is_linear=False)

    symbol = topology.system.symbols[site.frame[0]]
    usual = _CHARGES.get(symbol, _POLAR if symbol in POLAR else _OTHER)
    attraction, hardness = usual if site.is_atom else _LONE_PAIR
    charges = [
        get("electronegativity", attraction * EV, 0.2),
        get("log hardness", math.log(hardness * EV / 2), 0.7),
    ]
    if site.is_atom:
        sigma, epsilon = map(math.log, _well(topology, site.frame[0]))
        return [*charges, get("log sigma", sigma, 0.1), get("log epsilon", epsilon, 0.4), 0, 0]
    along, across = 0.55 * _LONE_PAIR_DISTANCE, 0.83 * _LONE_PAIR_DISTANCE
    return [*charges, 0, 0, get("along", along, 0.2), get("across", across, 0.2)]


def build(
    topology: Topology, charges: list[int], lone_pairs: bool, hydrogen_bonds: bool, extra: bool
) -> ForceFieldModel:
    parameters = Parameters()
    valence = Valence(topology, hydrogen_bonds)
    terms, factors = zip(*valence.terms(parameters, extra), strict=True)
    sites = list[_Site]()
    starts = [0]
    for molecule in topology.molecules:
        for atom in molecule:
            sites.append(_Site(valence.labels[atom], (atom, -1, -1)))
            sites += _lone_pairs(topology, atom, valence.labels) if lone_pairs else ()
        starts.append(len(sites))
    indices = np.array([_site_parameters(topology, site, parameters) for site in sites])
    owners = [site.frame[0] for site in sites]
    apart = topology.separations()[np.ix_(owners, owners)]
    pairs = []
    has_well = []
    tables = list[int]()
    table_starts = dict[str, int]()
    for (i, one), (j, two) in itertools.combinations(enumerate(sites), 2):
        are_atoms = one.is_atom and two.is_atom
        has_table = extra and (apart[i, j] > 3 or (are_atoms and apart[i, j] == 3))
        name = " with ".join(sorted([one.label, two.label]))
        if apart[i, j] == 3:
            name += " in a dihedral"
        if has_table and name not in table_starts:
            table_starts[name] = len(tables)
            knots = [
                parameters.get(f"{name}, spline {k}", 0, 3e-3 * 0.62**k) for k in range(SPLINES - 1)
            ]
            # Equal first entries make it flat below the first knot.
            tables += [knots[0], knots[0], *knots, *[0] * (TABLE - SPLINES - 1)]
        if has_table or (are_atoms and apart[i, j] > 3):
            pairs.append((i, j, table_starts.get(name, -1)))
            has_well.append(are_atoms and apart[i, j] > 3)
    means, widths, is_linear = zip(*parameters.rows, strict=True)
    lists: dict[str, Any] = {
        "symbols": list(topology.system.symbols),
        "names": list(parameters.index),
        "links": valence.links,
        "coordinates": valence.rows,
        "zeros": valence.zeros(),
        "terms": terms,
        "factors_of": factors,
        "frames": [site.frame for site in sites],
        "directions": _directions(sites),
        "offsets_of": indices[:, 4:],
        "pairs": pairs,
        "has_well": has_well,
        "wells_of": indices[:, 2:4],
        "tables_of": tables,
        "near": apart <= 3,
        "electronegativity_of": indices[:, 0],
        "hardness_of": indices[:, 1],
        "starts": starts,
        "totals": charges,
        "parameters": means,
        "widths": widths,
        "is_linear": is_linear,
    }
    return ForceFieldModel.of(lists)
