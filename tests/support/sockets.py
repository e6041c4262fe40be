"""Jobs for real programs behind a socket."""

from pathlib import Path

import numpy as np

import farm
from farm.chemistry.units import ANGSTROM, EV


def behind_a_socket(words, text, **more):
    Path("input").write_text(text)
    return {"name": "socket", "command": words, "templates": ["input"], **more}


def system_of(atoms):
    cell = atoms.cell[:] * ANGSTROM if atoms.pbc.any() else None
    return farm.System(atoms.get_chemical_symbols(), atoms.positions * ANGSTROM, cell=cell)


def farmed(frames, engine, **settings):
    """The energies and forces of ASE's atoms, in its units, from one start of the program."""
    with farm.Farm(system_of(frames[0]), engine, workers=1, retries=0, **settings) as workers:
        found = workers.evaluate([own.positions * ANGSTROM for own in frames])
    return found.energies / EV, -found.gradients * ANGSTROM / EV


def shaken(atoms, shift=0.0, seed=0):
    moved = atoms.copy()
    moved.positions += np.random.default_rng(seed).normal(0, 0.06, (len(atoms), 3)) + shift
    return moved


def rows(vectors, labels=None):
    labels = labels or [""] * len(vectors)
    return "\n".join(f"{own} {x} {y} {z}" for own, (x, y, z) in zip(labels, vectors, strict=True))
