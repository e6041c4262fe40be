"""The first points of a surface, before there is a fit to choose them."""

import itertools
from collections.abc import Iterator

import networkx as nx
import numpy as np
from scipy.spatial.transform import Rotation

from drivers.common.interpolation.settings import ImlsSettings
from drivers.common.structure.coordinates import margin
from farm.basics.arrays import Floats
from farm.chemistry.topology import Atoms, Topology
from farm.chemistry.units import ANGSTROM, KCAL_PER_MOL
from farm.inputs.expressions import Code
from farm.runs.driver import Job

_STRETCHES = (0.25, -0.12, 0.55)  # angstrom
_FURTHER = np.arange(0.7, 6, 0.05)


def _pulled(topology: Topology, bond: Atoms, stretch: float) -> Floats:
    """With a bond longer by so many angstrom. All that hangs on it goes along."""
    i, j = bond
    moved = topology.system.positions.copy()
    side = nx.node_connected_component(nx.restricted_view(topology.graph, [], [bond]), j)
    along = (moved[j] - moved[i]) / np.linalg.norm(moved[j] - moved[i])
    moved[[j] if i in side else sorted(side)] += stretch * ANGSTROM * along
    return moved


def _stretched(topology: Topology, scale: float, limits: Code) -> Iterator[Floats]:
    """Each kind of bond, pulled and pushed. One that `limits` bounds is pulled out to there."""
    classes = topology.classes()
    bonds = {
        tuple(sorted(classes[atom] for atom in bond)): bond for bond in topology.bonds
    }.values()
    for stretch in _STRETCHES:
        yield from (_pulled(topology, bond, scale * stretch) for bond in bonds)
    for bond in bonds:
        path = [_pulled(topology, bond, stretch) for stretch in _FURTHER]
        inside = [*itertools.takewhile(lambda x: margin(limits, x) > 0, path)]
        yield from inside[::-6] if len(inside) < len(path) else ()


def _twisted(topology: Topology) -> Iterator[Floats]:
    x = topology.system.positions
    for j, k, atoms in topology.rotors():
        for degrees in (60, -60, 120, -120):
            turn = Rotation.from_rotvec(degrees * (x[k] - x[j]) / np.linalg.norm(x[k] - x[j]), True)
            moved = x.copy()
            moved[atoms] = x[j] + turn.apply(x[atoms] - x[j])
            yield moved


def seed_points(job: Job, settings: ImlsSettings, limits: Code) -> Floats:
    """As in section II D of Guo et al. (2004): the minimum, stretched bonds, and low points."""
    x = job.system.positions
    scale = min(1.0, np.sqrt(settings.max_energy / (85 * KCAL_PER_MOL)))
    topology = Topology(job.system, free_ions=False)
    seeds = [x, *_stretched(topology, scale, limits), *_twisted(topology)]
    # A turn about the axis of a straight chain moves nothing.
    seeds = [x, *(seed for seed in seeds if np.abs(seed - x).max() > 0.02)]
    shakes = job.rng(0).normal(0, 0.27 * scale / np.sqrt(len(x)), (2000, *x.shape))
    allowed = (point for point in (*seeds, *(x + shakes)) if margin(limits, point) > 0)
    return np.array([*itertools.islice(allowed, max(9, 8 * len(x) - 7))])
