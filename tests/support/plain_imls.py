"""Eqs. 1 to 10 of Guo et al. (2004) in plain NumPy, for a surface in the paper's coordinates."""

import numpy as np


def plain_imls(surface):
    space, data, terms = surface.samples.space, surface.samples.rho, surface.exponents
    values, (cutoff, _, epsilon, power, _, _) = surface.samples.rows[:, 0, 0], surface.weighting
    centre, scale = data.mean(axis=0), data.std(axis=0)
    matrix = np.prod(((data - centre) / scale)[:, None] ** terms, axis=2)
    lowered = np.maximum(terms - np.eye(6, dtype=int)[:, None], 0)

    def evaluate(x):
        (rho,), (slopes,) = space.measure(x[None])
        near = np.flatnonzero(((data - rho) ** 2).sum(axis=1) < cutoff**2)
        apart, b, v = rho - data[near], matrix[near], values[near]
        squares = (apart**2).sum(axis=1)
        tanh = np.tanh(7 * (1 - squares / cutoff**2))
        w = tanh**3 / (squares + epsilon**2) ** power
        by_square = w * (-21 / cutoff**2 * (1 / tanh - tanh) - power / (squares + epsilon**2))
        z, weighted = (rho - centre) / scale, b.T * w
        own = np.prod(z**terms, axis=1)
        a, adjoint = np.linalg.solve(weighted @ b, np.column_stack([weighted @ v, own])).T
        by_rho = (terms.T * np.prod(z**lowered, axis=2)) @ a / scale
        by_rho += 2 * (by_square * (v - b @ a) * (b @ adjoint)) @ apart
        return own @ a, np.tensordot(by_rho, slopes, 1)

    return evaluate
