"""A Morse diatomic like OH-: its exact beta from rovibrational sums, and a surface that fits it."""

from pathlib import Path

import numpy as np

import farm
from farm.chemistry.elements import isotope
from farm.chemistry.points import Points
from farm.chemistry.units import KELVIN
from farm.engines.learned.fitting import fit
from support.jobs import python_engine
from support.pes import morse

DEPTH = 0.2  # hartree


def ln_partition(first, second, kelvin, spin_weights=(1, 1), curve=None):
    """Of translation, rotation and vibration, over the classical factor of each atom's mass.

    The weights are for even and for odd J. A `curve` has even distances, and their energies.
    """
    m, n = isotope(first)[1], isotope(second)[1]
    reduced, r = m * n / (m + n), np.linspace(1.0, 4.2, 130)
    r, energies = curve or (r, DEPTH * (1 - np.exp(2 - r)) ** 2)
    spacing = r[1] - r[0]
    apart = np.subtract.outer(range(len(r)), range(len(r)))
    kinetic = np.where(apart, 2 * (-1.0) ** apart / np.maximum(apart**2, 1), np.pi**2 / 3)
    matrix = kinetic / (2 * reduced * spacing**2) + np.diag(energies - energies.min())
    total = 0.0
    for j in range(60):
        levels = np.linalg.eigvalsh(matrix + np.diag(j * (j + 1) / (2 * reduced * r**2)))
        total += spin_weights[j % 2] * (2 * j + 1) * np.exp(-levels / (kelvin * KELVIN)).sum()
    return np.log(total) - 1.5 * np.log(reduced)


def exact(kelvin):
    """In permil."""
    plain, oxygen, hydrogen, both = (
        1000 * ln_partition(o, h, kelvin) for h in ("H", "D") for o in ("O", "O18")
    )
    clumped = both - hydrogen - oxygen + plain
    return {"ln_beta_O": oxygen - plain, "ln_beta_H": hydrogen - plain, "clumped_OD": clumped}


def surface(depth=DEPTH, name="oh.h5", atoms="charge=-1\nO 0 0 0\nH 0 0 1.06"):
    Path("oh.xyz").write_text(f"2\n{atoms}\n")
    system = farm.System.read("oh.xyz")
    x = np.array([[[0, 0, 0], [0, 0, r]] for r in np.linspace(1.3, 3.3, 40)])
    energies, gradients = map(np.array, zip(*(morse(None, own, depth) for own in x), strict=True))
    about = {"symbols": system.symbols, "state": system.state}
    fit(Points(x, energies, gradients), about, 100).save(Path(name))
    return {"name": "learned", "file": name}


def beta_job(guide_depth=None, **beta):
    """On the fitted surface, or on the function with a guide of another depth."""
    tables = {"engine": surface()}
    if guide_depth:
        tables = {"engine": python_engine(depth=DEPTH), "guide": surface(guide_depth, "guide.h5")}
    usual = {"temperatures": ["500 K"], "substitute": {"O": "O18", "H": "D"}}
    return {"seed": 1, "system": {"geometry": "oh.xyz"}, "beta": usual | beta} | tables


def ladder_job(seed=1, **beta):
    """The lower level's bond is 15% too stiff, and too long."""
    job = beta_job(DEPTH, **beta) | {"seed": seed}
    job["guide"] = {"name": "learned", "training_points": 36}
    return job | {"ladder": [python_engine("stretched", depth=1.15 * DEPTH)]}
