"""What an atom sees of its neighbours, and the terms that act between pairs of atoms."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from numpy.typing import ArrayLike

from farm.basics.arrays import Floats, Integers
from farm.chemistry.cell import lattice
from farm.chemistry.images import pairs_within
from farm.chemistry.units import ANGSTROM
from farm.engines.learned.recipe import DIRECTION, DISTANCE, ENVELOPE, ONE
from farm.kernels.compiled import kernel
from farm.kernels.vectors import add_to, difference, dot, mix, row

# A neighbour's record has the vector to it, sqrt(3) / r, and two inputs' derivatives by r, over r.
VECTOR, ACROSS, DISTANCE_SLOPE, ENVELOPE_SLOPE, RECORD = 0, 3, 4, 5, 6
TAILS = 4  # the powers of the distance that reach beyond the cut-off
_ROOT_3 = math.sqrt(3.0)
_TAIL_RANGE = 4.0  # bohr: within this the tails level off
_CORE = 0.65  # of a bond's length


@kernel
def tail_count(radii: Floats) -> int:
    """The tails of all pairs of the elements that have these radii."""
    return TAILS * len(radii) * (len(radii) + 1) // 2


class Atoms(NamedTuple):
    """A system's atoms, with their elements counted from 0."""

    elements: Integers
    order: Integers  # the atoms, sorted by element
    firsts: Integers  # each element's first place in that order, with one more entry at the end
    charges: Floats  # of each element's nucleus
    radii: Floats  # covalent
    lattice: Floats  # empty for a molecule
    cutoff: float

    @classmethod
    def of(
        cls,
        symbols: Sequence[str],
        cutoff: float,
        are_distinct: bool = False,
        cell: ArrayLike | None = None,
        among: Sequence[str] | None = None,
    ) -> "Atoms":
        """Atoms that `are_distinct` each count as an element of their own.

        `among` lists all the elements of a surface, by atomic number, if it has more than these.
        """
        numbers = np.array([atomic_numbers[symbol] for symbol in symbols])
        charges = np.unique([atomic_numbers[symbol] for symbol in among or symbols])
        elements = np.searchsorted(charges, numbers)
        if are_distinct:
            charges = numbers
            elements = np.arange(len(numbers))
        counts = np.bincount(elements, minlength=len(charges))
        order = np.argsort(elements, kind="stable")
        firsts = np.cumsum([0, *counts])
        radii = covalent_radii[charges] * ANGSTROM
        vectors = None if cell is None else np.array(cell)
        return cls(elements, order, firsts, charges * 1.0, radii, lattice(vectors), cutoff)

    @property
    def tails(self) -> int:
        return tail_count(self.radii)


class Images(NamedTuple):
    """In a cell, all that each atom has within the cut-off, by element. A molecule has none."""

    starts: Integers  # of each atom's neighbours of each element, with one more entry at the end
    others: Integers
    vectors: Floats  # from the atom to the image
    most: int  # the neighbours that a block of atoms may have


@kernel
def images_of(atoms: Atoms, x: Floats) -> Images:
    """The lists are sorted by counting, so the time grows linearly with the atoms."""
    if not len(atoms.lattice):
        return Images(atoms.firsts[:0], atoms.firsts[:0], atoms.lattice, len(x))
    pairs, apart = pairs_within(atoms.lattice, x, atoms.cutoff)
    kinds = len(atoms.radii)
    starts = np.zeros(len(x) * kinds + 2, np.int64)
    most = np.zeros(kinds, np.int64)
    for pair in range(len(pairs)):
        for end in range(2):
            starts[2 + pairs[pair, end] * kinds + atoms.elements[pairs[pair, 1 - end]]] += 1
    for at in range(2, len(starts)):
        most[(at - 2) % kinds] = max(most[(at - 2) % kinds], starts[at])
        starts[at] += starts[at - 1]
    others = np.empty(2 * len(pairs), np.int64)
    vectors = np.empty((2 * len(pairs), 3))
    for pair in range(len(pairs)):
        for end in range(2):
            other = pairs[pair, 1 - end]
            bucket = 1 + pairs[pair, end] * kinds + atoms.elements[other]
            others[starts[bucket]] = other
            for axis in range(3):
                vectors[starts[bucket], axis] = (1 - 2 * end) * apart[pair, axis]
            starts[bucket] += 1
    return Images(starts[:-1], others, vectors, most.sum())


@kernel
def find_neighbours(
    atoms: Atoms,
    images: Images,
    x: Floats,
    centre: int,
    element: int,
    records: Floats,
    others: Integers,
    lane: int,
) -> int:
    """Fill one lane with the vectors to a centre's neighbours of one element. Returns how many."""
    count = 0
    first = atoms.firsts[element]
    last = atoms.firsts[element + 1]
    is_periodic = len(images.starts)
    if is_periodic:
        bucket = centre * len(atoms.radii) + element
        first = images.starts[bucket]
        last = images.starts[bucket + 1]
    for place in range(first, last):
        if is_periodic:
            other = images.others[place]
            apart = row(images.vectors, place)
        else:
            other = atoms.order[place]
            apart = difference(row(x, other), row(x, centre))
        if (other == centre and not is_periodic) or dot(apart, apart) >= atoms.cutoff**2:
            continue
        for axis in range(3):
            records[count, VECTOR + axis, lane] = apart[axis]
        others[count, lane] = other
        count += 1
    return count


@kernel
def describe(atoms: Atoms, centre: int, element: int, record: Floats, inputs: Floats) -> None:
    """From the vectors to a neighbour of this element, fill the recipe's inputs and the record.

    With b the usual length of the bond to the `centre`'s element, q = 1 / (1 + (r / b)^2 / 5). The
    scaled distance is linear in q, from 1 at r = 0.6 b to -1 at the cut-off c. The envelope is
    sqrt(q) (1 - (r / c)^2)^2.
    """
    cutoff_squared = atoms.cutoff * atoms.cutoff
    bond = atoms.radii[centre] + atoms.radii[element]
    width = 0.2 / (bond * bond)
    at_cutoff = 1 / (1 + width * cutoff_squared)
    scale = 2 / (1 / (1 + 0.2 * 0.6 * 0.6) - at_cutoff)
    for lane in range(record.shape[1]):
        dx, dy, dz = record[VECTOR, lane], record[VECTOR + 1, lane], record[VECTOR + 2, lane]
        square = dx * dx + dy * dy + dz * dz
        r = math.sqrt(square)
        across = _ROOT_3 / r
        q = 1 / (1 + width * square)
        fade = max(0.0, 1 - square / cutoff_squared)
        size = math.sqrt(q) * fade
        inputs[ONE, lane] = 1.0
        inputs[DIRECTION, lane] = across * dy
        inputs[DIRECTION + 1, lane] = across * dz
        inputs[DIRECTION + 2, lane] = across * dx
        inputs[DISTANCE, lane] = scale * (q - at_cutoff) - 1
        inputs[ENVELOPE, lane] = size * fade
        record[ACROSS, lane] = across
        record[DISTANCE_SLOPE, lane] = -2 * scale * width * q * q
        record[ENVELOPE_SLOPE, lane] = -size * (width * q * fade + 4 / cutoff_squared)


@kernel
def by_position(record: Floats, by_input: Floats, lane: int) -> tuple[float, float, float]:
    """From derivatives by a neighbour's inputs to those by its x, y and z."""
    apart = record[VECTOR, lane], record[VECTOR + 1, lane], record[VECTOR + 2, lane]
    turning = (
        by_input[DIRECTION + 2, lane],
        by_input[DIRECTION, lane],
        by_input[DIRECTION + 1, lane],
    )
    across = record[ACROSS, lane]
    along = by_input[DISTANCE, lane] * record[DISTANCE_SLOPE, lane]
    along += by_input[ENVELOPE, lane] * record[ENVELOPE_SLOPE, lane]
    along -= across * across * across * dot(apart, turning) * (1 / 3)
    return mix(across, turning, along, apart)


@kernel
def first_tail(atoms: Atoms, i: int, j: int) -> int:
    """The number of a pair's first tail, among those of all pairs of elements."""
    low, high = min(atoms.elements[i], atoms.elements[j]), max(atoms.elements[i], atoms.elements[j])
    return int(TAILS * (high * (high + 1) // 2 + low))


@kernel
def tail(square: float) -> tuple[float, float]:
    """t = 1 / sqrt(1 + (r / range)^2), whose powers are the tails, and d ln t / dr over r."""
    inverse = 1 / (_TAIL_RANGE * _TAIL_RANGE + square)
    return _TAIL_RANGE * math.sqrt(inverse), -inverse


@kernel
def core(atoms: Atoms, i: int, j: int, square: float) -> tuple[float, float]:
    """The nuclei's repulsion, Z Z' / r (1 - r / r_core)^4, and its derivative over r."""
    one, two = atoms.elements[i], atoms.elements[j]
    reach = _CORE * (atoms.radii[one] + atoms.radii[two])
    if square >= reach * reach:
        return 0.0, 0.0
    r = math.sqrt(square)
    left = 1 - r / reach
    cubic = atoms.charges[one] * atoms.charges[two] / r * left * left * left
    return cubic * left, -cubic * (left / r + 4 / reach) / r


@kernel
def cores_in_a_cell(atoms: Atoms, images: Images, x: Floats, gradient: Floats) -> float:
    """Their energy, whose gradient is added. A cell has no tails, which would not converge."""
    energy, kinds = 0.0 * x.sum(), len(atoms.radii)  # an atom that is lost is in no list
    for i in range(len(x)):
        for place in range(images.starts[i * kinds], images.starts[i * kinds + kinds]):
            apart = row(images.vectors, place)
            value, derivative_over_r = core(atoms, i, images.others[place], dot(apart, apart))
            energy += value / 2
            add_to(gradient, i, -derivative_over_r, apart)
    return float(energy)
