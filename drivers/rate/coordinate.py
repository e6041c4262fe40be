"""The reaction coordinate of a ring polymer's centroid, which follows from the path."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from drivers.common.conformers.internals import is_bent
from drivers.common.structure.coordinates import evaluate
from drivers.rate.harmonic import HarmonicTheory
from drivers.rate.path import ReactionPath
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.chemistry.topology import Atoms, Topology
from farm.inputs.expressions import Expression, Instruction, Op, assemble

_MOST_EXCHANGES = 20_000
_NEAR_THE_JUMP = 140  # degrees


def constant(number: float) -> Expression:
    return (Instruction(Op.CONSTANT, number=float(number)),)


def joined(op: Op, parts: Sequence[Expression]) -> Expression:
    return (*itertools.chain(*parts), *[Instruction(op)] * (len(parts) - 1))


def values_of(expression: Expression, frames: Floats) -> Floats:
    code = assemble([expression])
    return np.array([evaluate(code, np.ascontiguousarray(x))[0] for x in frames])


class Coordinate(NamedTuple):
    """It rises from the reactant to the product. A torsion's covers one of the equivalent paths."""

    expression: Expression
    is_torsion: bool = False


def _of_bonds(topology: Topology, path: ReactionPath) -> Expression:
    """The lengths of the bonds that break, less those that form.

    It is the largest such among the reactant's like atoms, and so covers every equivalent path.
    """
    signed = [(bond, 1.0) for bond in path.broken] + [(bond, -1.0) for bond in path.formed]
    images = {
        frozenset((tuple(sorted(np.take(order, bond).tolist())), sign) for bond, sign in signed)
        for order in itertools.islice(topology.permutations(by_mass=True), _MOST_EXCHANGES)
    }
    sums = [
        joined(Op.ADD, [(Instruction(Op.DISTANCE, bond, sign),) for bond, sign in image])
        for image in sorted(map(sorted, images))
    ]
    return joined(Op.MAX, sums)


def _of_a_dihedral(topology: Topology, path: ReactionPath) -> Expression:
    """That which changes most at the saddle point, of those that keep clear of 180 degrees."""
    centres = [atom for atom in topology.graph if topology.graph.degree[atom] == 3]
    candidates: list[Atoms] = [
        *topology.dihedrals(),
        *((*topology.neighbours(a), a) for a in centres),
    ]
    best, steepest = None, 0.0
    for atoms in candidates:
        dihedral = (Instruction(Op.DIHEDRAL, atoms),)
        values = values_of(dihedral, path.positions)
        slope = values[path.top + 1] - values[path.top - 1]
        is_sound = np.abs(values).max() < _NEAR_THE_JUMP and is_bent(
            path.positions[path.top], atoms
        )
        if is_sound and abs(slope) > abs(steepest):
            best, steepest = dihedral, slope
    if best is None:
        raise RunError(
            "no bond changes in this reaction, and no dihedral describes it without passing 180 "
            'degrees, so it has no ring-polymer rate. Write method = "instanton"'
        )
    return joined(Op.MULTIPLY, [best, constant(np.sign(steepest))])


def coordinate_of(harmonic: HarmonicTheory, path: ReactionPath) -> Coordinate:
    job = harmonic.reaction.job
    if not harmonic.is_free:  # the normal of the harmonic dividing surface
        masses = job.system.masses
        motion = harmonic.saddles[0].unstable_mode(job, masses)[1]
        forwards = np.vdot(motion, path.positions[path.top + 1] - path.positions[path.top])
        normal = forwards * masses[:, None] * motion
        normal /= np.linalg.norm(normal)
        terms = [
            (Instruction(Op.COMPONENT, at, float(share)),) for at, share in np.ndenumerate(normal)
        ]
        return Coordinate(joined(Op.ADD, terms))
    topology = Topology(job.at(harmonic.reactants[0].positions).system, free_ions=False)
    if path.formed or path.broken:
        return Coordinate(_of_bonds(topology, path))
    return Coordinate(_of_a_dihedral(topology, path), is_torsion=True)
