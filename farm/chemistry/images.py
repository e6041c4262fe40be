"""The boundary conditions, for kernels: nearest images, and all neighbours within a distance.

A `lattice` is what `farm.chemistry.cell.lattice` gives. Positions need not lie within the cell.
"""

import math

import numpy as np

from farm.basics.arrays import Floats, Integers
from farm.kernels.compiled import kernel
from farm.kernels.vectors import Vector, determinant, difference, dot, mix, row

_PASSES = 16  # a few are enough, unless the dynamics has blown up


@kernel
def translation(lattice: Floats, a: float, b: float, c: float) -> Vector:
    """So many of each lattice vector."""
    return mix(1.0, mix(a, row(lattice, 0), b, row(lattice, 1)), c, row(lattice, 2))


@kernel
def nearest_image(lattice: Floats, apart: Vector) -> Vector:
    """The shortest vector that differs from this one by a lattice vector.

    Rounding its fractions is not enough in a skewed cell. But in a reduced basis, a vector is the
    shortest once no sum or difference of the basis vectors shortens it.
    """
    if not len(lattice):
        return apart
    a, b, c = dot(row(lattice, 3), apart), dot(row(lattice, 4), apart), dot(row(lattice, 5), apart)
    best = difference(apart, translation(lattice, np.rint(a), np.rint(b), np.rint(c)))
    is_sure = 4 * dot(best, best) <= dot(row(lattice, 0), row(lattice, 0))  # the shortest vector
    for _ in range(_PASSES):
        if is_sure:
            break
        is_sure = True
        for code in range(14, 27):  # the 13 directions
            step = translation(lattice, code // 9 - 1.0, code // 3 % 3 - 1.0, code % 3 - 1.0)
            along = dot(best, step)
            if 2 * abs(along) > (1 + 1e-12) * dot(step, step):
                best = mix(1.0, best, -math.copysign(1.0, along), step)
                is_sure = False
    return best


@kernel
def link(lattice: Floats, x: Floats, i: int, j: int) -> Vector:
    """From atom i to the nearest image of atom j."""
    return nearest_image(lattice, difference(row(x, j), row(x, i)))


@kernel
def _binned(lattice: Floats, x: Floats, counts: Integers) -> tuple[Floats, Integers, Integers]:
    """Sort the atoms into bins: their wrapped positions, their indices, and each bin's start."""
    bins = np.empty(len(x), np.int64)
    starts = np.zeros(counts.prod() + 2, np.int64)
    whole = np.empty(x.shape)
    for atom in range(len(x)):
        bins[atom] = 0
        for axis in range(3):
            fraction = dot(row(lattice, 3 + axis), row(x, atom))
            whole[atom, axis] = np.floor(fraction)
            place = int((fraction - whole[atom, axis]) * counts[axis])
            bins[atom] = bins[atom] * counts[axis] + max(0, min(place, counts[axis] - 1))
        starts[bins[atom] + 2] += 1
    for at in range(2, len(starts)):
        starts[at] += starts[at - 1]
    inside = np.empty(x.shape)
    atoms = np.empty(len(x), np.int64)
    for atom in range(len(x)):
        at = starts[bins[atom] + 1]
        shift = translation(lattice, whole[atom, 0], whole[atom, 1], whole[atom, 2])
        for axis in range(3):
            inside[at, axis] = x[atom, axis] - shift[axis]
        atoms[at] = atom
        starts[bins[atom] + 1] = at + 1
    return inside, atoms, starts


@kernel
def _list_pairs(lattice: Floats, x: Floats, reach: float, pairs: Integers, vectors: Floats) -> int:
    """Fill in as many pairs as there is room for, and return how many there are."""
    counts, spans = np.empty(3, np.int64), np.empty(3, np.int64)
    for axis in range(3):
        height = 1 / math.sqrt(dot(row(lattice, 3 + axis), row(lattice, 3 + axis)))
        counts[axis] = max(1, int(min(2 * height / reach, len(x) ** (1 / 3) + 1)))
        spans[axis] = math.ceil(reach * counts[axis] / height)
    inside, atoms, starts = _binned(lattice, x, counts)
    found = 0
    widths = 2 * spans[0] + 1, 2 * spans[1] + 1, 2 * spans[2] + 1
    middle = widths[0] * widths[1] * widths[2] // 2  # the offset of a bin from itself
    for home in range(counts.prod()):
        for offset in range(middle, 2 * middle + 1 if starts[home + 1] > starts[home] else 0):
            a = home // (counts[1] * counts[2]) + offset // (widths[1] * widths[2]) - spans[0]
            b = home // counts[2] % counts[1] + offset // widths[2] % widths[1] - spans[1]
            c = home % counts[2] + offset % widths[2] - spans[2]
            other = (a % counts[0] * counts[1] + b % counts[1]) * counts[2] + c % counts[2]
            shift = translation(lattice, a // counts[0], b // counts[1], c // counts[2])
            for i in range(starts[home], starts[home + 1]):
                origin = difference(row(inside, i), shift)
                for j in range(i + 1 if offset == middle else starts[other], starts[other + 1]):
                    apart = difference(row(inside, j), origin)
                    if dot(apart, apart) < reach * reach:
                        if found < len(pairs):
                            pairs[found, 0], pairs[found, 1] = atoms[i], atoms[j]
                            vectors[found, 0], vectors[found, 1], vectors[found, 2] = apart
                        found += 1
    return found


@kernel
def pairs_within(lattice: Floats, x: Floats, reach: float) -> tuple[Integers, Floats]:
    """Every pair of an atom and an image within reach, once, and the vector from the one to the
    other. In a small cell a pair occurs with several images, and an atom with its own.

    The atoms are sorted into bins, so the time grows linearly with their number.
    """
    per_volume = abs(determinant((row(lattice, 3), row(lattice, 4), row(lattice, 5))))
    room = int(3 * reach * reach * reach * per_volume * len(x) * len(x)) + 16
    pairs = np.empty((room, 2), np.int64)
    vectors = np.empty((room, 3))
    found = _list_pairs(lattice, x, reach, pairs, vectors)
    if found > room:  # the atoms are far from evenly spread
        pairs = np.empty((found, 2), np.int64)
        vectors = np.empty((found, 3))
        _list_pairs(lattice, x, reach, pairs, vectors)
    return pairs[:found], vectors[:found]


@kernel
def all_links(lattice: Floats, x: Floats) -> Floats:
    """From each atom to the nearest image of each: (atoms, atoms, 3)."""
    links = np.zeros((len(x), len(x), 3))
    for i in range(len(x)):
        for j in range(i):
            apart = link(lattice, x, i, j)
            for axis in range(3):
                links[i, j, axis] = apart[axis]
                links[j, i, axis] = -apart[axis]
    return links
