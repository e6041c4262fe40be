"""Points of hydrogen peroxide, from the compiled model."""

from pathlib import Path

import ase
import ase.io
import numpy as np
from ase.calculators.singlepoint import SinglePointCalculator

import farm
from farm.chemistry.points import Points
from farm.chemistry.units import ANGSTROM, EV
from farm.engines.hooh import Hooh
from farm.kernels.potential import predict


def hooh_points(count, seed=0, width=0.08):
    system = farm.System.read("hooh.xyz")
    x = system.positions + np.random.default_rng(seed).normal(0, width, (count, 4, 3))
    return system, Points(x, *predict(Hooh(name="hooh").potential(system), x))


def write_with_ase(name, count, seed=0, order=(0, 1, 2, 3), forces=1.0, shift=-4000.0):
    """In eV and angstrom. `forces` multiplies them, or is None."""
    (system, points), order, frames = hooh_points(count, seed), list(order), []
    for x, energy, gradient in zip(*points, strict=True):
        atoms = ase.Atoms(np.array(system.symbols)[order], x[order] / ANGSTROM)
        own = None if forces is None else -forces * gradient[order] * ANGSTROM / EV
        atoms.calc = SinglePointCalculator(atoms, energy=energy / EV + shift, forces=own)
        frames.append(atoms)
    ase.io.write(name, frames, format="extxyz")
    return Path(name)
