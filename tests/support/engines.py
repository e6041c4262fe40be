"""Single points on real programs."""

import numpy as np

import farm
from farm.chemistry.units import ANGSTROM
from support.programs import from_conda_forge, need

RADICAL = farm.System(["N", "H", "H"], [[0, 0, 0.1], [0, 1.5, -1.1], [0.2, -1.5, -1.1]])
IODIDE = farm.System(["I", "H"], [[0, 0, 0], [0.3, 0.2, 3.0]])


def ab_initio(name, method, basis="6-31G", **more):
    """ "psi4" is Debian's old version, and "current-psi4" is conda-forge's."""
    if name == "current-psi4":
        name, more = "psi4", more | {"executable": from_conda_forge("psi4", "psi4")}
    return {"name": name, "method": method, "basis": basis, **more}


def diatomic(symbols, angstrom):
    return farm.System(symbols, [[0, 0, 0], [0, 0, angstrom * ANGSTROM]])


def opened(system, engine, **settings):
    if engine["name"] == "psi4" and "executable" not in engine:
        need("psi4")
    system = farm.System.read(system) if isinstance(system, str) else system
    return system, farm.Farm(system, engine, **{"workers": 1} | settings)


def single_point(system, engine, gradient=False, **settings):
    system, workers = opened(system, engine, **settings)
    with workers:
        return workers.submit(system.positions, gradients=gradient).result()


def both_derivatives(system, engine, step=1e-3):
    """Along a random direction at a distorted geometry: from the gradient, and from energies."""
    system, workers = opened(system, engine)
    rng = np.random.default_rng(0)
    x = system.positions + rng.normal(0, 0.05, system.positions.shape)
    direction = rng.normal(size=x.shape)
    direction /= np.linalg.norm(direction)
    with workers:
        stated = np.vdot(workers.submit(x).result().gradient, direction)
        ends = workers.evaluate([x - step * direction, x + step * direction], gradients=False)
    return stated, np.diff(ends.energies)[0] / (2 * step)
