"""One weighted least-squares problem, B^T W B a = B^T W V (eq. 3 of Guo et al., 2004).

Its adjoint gives the energy's derivatives by all the weights at once, which the gradient needs.

The design has a row for each term, then one for the data, each times the root of the weights.
"""

import math

from farm.basics.arrays import Floats
from farm.kernels.compiled import vector_kernel

_LOST = 1e-9  # a pivot below this share of its diagonal entry has too few digits left


@vector_kernel
def _sweep(design: Floats, first: int, last: int, length: int, upper: Floats) -> None:
    """Gram-Schmidt: take the row `first` out of the later ones, up to `last`."""
    square = 0.0
    for i in range(length):
        square += design[first, i] * design[first, i]
    upper[first, first] = math.sqrt(square)
    for other in range(first + 1, last + 1):
        overlap = 0.0
        for i in range(length):
            overlap += design[first, i] * design[other, i]
        upper[first, other] = overlap / upper[first, first]
        share = overlap / square
        for i in range(length):
            design[other, i] -= share * design[first, i]


@vector_kernel
def _products(design: Floats, rows: int, length: int, upper: Floats) -> None:
    """The normal matrix from its second row on: upper[r, c] = design[r] . design[c].

    It goes in blocks of three by three, so that the sums stay in registers.
    """
    for r in range(1, rows, 3):
        for c in range(r, rows, 3):
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = 0.0
            for i in range(length):
                a0 = design[r, i]
                a1 = design[r + 1, i]
                a2 = design[r + 2, i]
                b0 = design[c, i]
                b1 = design[c + 1, i]
                b2 = design[c + 2, i]
                s00, s01, s02 = s00 + a0 * b0, s01 + a0 * b1, s02 + a0 * b2
                s10, s11, s12 = s10 + a1 * b0, s11 + a1 * b1, s12 + a1 * b2
                s20, s21, s22 = s20 + a2 * b0, s21 + a2 * b1, s22 + a2 * b2
            upper[r, c] = s00
            upper[r, c + 1] = s01
            upper[r, c + 2] = s02
            upper[r + 1, c] = s10
            upper[r + 1, c + 1] = s11
            upper[r + 1, c + 2] = s12
            upper[r + 2, c] = s20
            upper[r + 2, c + 1] = s21
            upper[r + 2, c + 2] = s22


@vector_kernel
def _cholesky(upper: Floats, terms: int, ridge: float) -> bool:
    """Factorise in place from the second row on. False if a pivot has lost too many digits."""
    for r in range(1, terms):
        pivot_row = upper[r, r : terms + 1]
        diagonal = upper[r, r] + ridge
        pivot_row[0] = diagonal
        for earlier in range(1, r):
            other = upper[earlier, r : terms + 1]
            factor = other[0]
            for c in range(len(pivot_row)):
                pivot_row[c] -= factor * other[c]
        if not pivot_row[0] > _LOST * diagonal:
            return False
        scale = 1 / math.sqrt(pivot_row[0])
        for c in range(len(pivot_row)):
            pivot_row[c] *= scale
    return True


@vector_kernel
def _back(upper: Floats, values: Floats) -> None:
    for r in range(len(values) - 1, -1, -1):
        total = values[r]
        for c in range(r + 1, len(values)):
            total -= upper[r, c] * values[c]
        values[r] = total / upper[r, r]


@vector_kernel
def solve(
    design: Floats,
    length: int,
    ridge: float,
    by_qr: bool,
    upper: Floats,
    fitted: Floats,
    adjoint: Floats,
) -> bool:
    """The coefficients, and the first column of the normal matrix's inverse. It spoils `design`.

    The constant is taken out exactly, and with it the huge weight of a data point nearby. `design`
    has two spare rows, and a spare column for each term. False means: try again by QR.
    """
    terms = len(fitted)
    _sweep(design, 0, terms, length, upper)
    if by_qr:
        for r in range(terms + 1):
            for c in range(terms):
                design[r, length + c] = math.sqrt(ridge) if 0 < r == c else 0.0
        for r in range(1, terms):
            _sweep(design, r, terms, length + terms, upper)
    else:
        _products(design, terms + 1, length, upper)
        if not _cholesky(upper, terms, ridge):
            return False
    for r in range(terms):
        fitted[r] = upper[r, terms]
        adjoint[r] = r == 0
    for r in range(terms):
        adjoint[r] /= upper[r, r]
        for c in range(r + 1, terms):
            adjoint[c] -= upper[r, c] * adjoint[r]
    _back(upper, fitted)
    _back(upper, adjoint)
    return True
