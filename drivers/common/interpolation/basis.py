"""The polynomial's terms, as tuples of exponents. A basis holds every divisor of its terms."""

import itertools
from collections.abc import Iterable

import numpy as np

from farm.basics.arrays import Floats, Integers
from farm.engines.imls.space import Space
from farm.engines.imls.surface import FitPoints

Term = tuple[int, ...]
_PROBES = 24


def term_of(width: int, *factors: int) -> Term:
    return tuple(factors.count(k) for k in range(width))


def as_array(terms: Iterable[Term]) -> Integers:
    return np.array(sorted(terms, key=lambda term: (sum(term), term)))


def full(width: int, degree: int) -> set[Term]:
    choices = (itertools.combinations_with_replacement(range(width), n) for n in range(degree + 1))
    return {term_of(width, *factors) for factors in itertools.chain(*choices)}


def diagonal(width: int) -> set[Term]:
    return {term_of(width, *[k] * power) for k in range(width) for power in range(3)}


def papers(space: Space, chain: tuple[int, ...]) -> set[Term]:
    """The 25 terms of section II E of Guo et al. (2004). `chain` is the atoms H, O, O, H."""
    h, o, p, g = chain
    groups = space.groups()

    def at(*atoms: int) -> int:
        return groups.index(atoms if atoms in groups else atoms[::-1])

    bonds = at(h, o), at(o, p), at(p, g)
    if max(map(len, groups)) == 2:
        oh, _, pg, hh, og, ph = *bonds, at(h, g), at(o, g), at(p, h)
        left_out = (hh, oh), (hh, pg), (oh, og), (pg, ph), (og, ph), (oh, pg)
        return (full(6, 2) - {term_of(6, *two) for two in left_out}) | {
            term_of(6, k, k, k) for k in bonds
        }
    terms = diagonal(6) | {term_of(6, *[k] * power) for k in bonds for power in (3, 4)}
    for bend in (at(h, o, p), at(o, p, g)):
        terms |= {term_of(6, bonds[1], bend, *more) for more in ((), (bonds[1],), (bend,))}
    return terms


def _divisors(term: Term) -> set[Term]:
    return set(itertools.product(*(range(power + 1) for power in term)))


def _sizes(samples: FitPoints, terms: Integers, probes: Floats) -> Floats:
    """Each term's mean part in local fits: its coefficient times its size there."""
    rows = samples.rows
    sizes = np.zeros(len(terms))
    count = min(len(rows), max(8, 4 * len(terms) // rows.shape[1]))
    for rho in probes:
        apart, near = samples.tree.query(rho, count)
        roots = 1 / (apart**2 + apart[count // 8] ** 2) ** 1.5
        shift = (rows[near, 0, 1:] - samples.space.fitting(rho))[:, None]
        # A complex step along each tangent gives the terms' derivatives.
        stepped = np.concatenate([shift, shift + 1e-20j * rows[near, 1:, 1:]], axis=1)
        values = np.ones((*stepped.shape[:2], len(terms)), dtype=complex)
        for k, powers in enumerate(terms.T):
            values *= (stepped[..., k, None] ** np.arange(powers.max() + 1))[..., powers]
        design = np.concatenate([values[:, :1].real, values[:, 1:].imag * 1e20], axis=1)
        weights = roots[:, None] * np.where(np.arange(rows.shape[1]), 0.3 * apart[:, None], 1)
        target = (rows[near, :, 0] - np.eye(1, rows.shape[1]) * rows[near[0], 0, 0]) * weights
        design = (design * weights[..., None]).reshape(-1, len(terms))
        design /= np.linalg.norm(design, axis=0) + 1e-300
        normal = design.T @ design + 1e-4 * np.eye(len(terms))
        sizes += np.abs(np.linalg.solve(normal, design.T @ target.ravel())) / np.linalg.norm(roots)
    return sizes


def by_size(samples: FitPoints, most: int, degree: int) -> set[Term]:
    """Degree by degree, keep the terms with the largest coefficients, with their images."""
    width = samples.rho.shape[1]
    images = [samples.space.images(order) for order in samples.space.orders.tolist()]
    probes = samples.rho[np.linspace(0, len(samples.rho) - 1, _PROBES).astype(int)]
    kept = diagonal(width)
    for top in range(2, degree + 1):
        raised = {
            (*t[:k], t[k] + 1, *t[k + 1 :]) for t in kept for k in range(width) if sum(t) < top
        }
        tried = as_array(kept | {term for term in raised if _divisors(term) - {term} <= kept})
        sizes = dict(zip(map(tuple, tried.tolist()), _sizes(samples, tried, probes), strict=True))
        kept = diagonal(width)
        for term in sorted(sizes, key=lambda term: -sizes[term]):
            family = {
                tuple(divisor[k] for k in image) for divisor in _divisors(term) for image in images
            }
            if len(kept | family) <= most:
                kept |= family
    return kept
