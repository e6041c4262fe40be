"""Reactions whose rates are known."""

from pathlib import Path

import numpy as np
from scipy.integrate import quad

from farm.chemistry.units import EV

SYMMETRIC = {"a": 0.0, "b": 0.425 * EV, "width": 0.734, "mass": 1061.0}
ASYMMETRIC = {"a": -18 / np.pi, "b": 13.5 / np.pi, "width": 8 / np.sqrt(3 * np.pi), "mass": 1.0}


def eckart_job(barrier, temperatures, **rate):
    keys = dict(barrier)
    far = 8 * keys["width"]
    return {
        "seed": 1,
        "units": "natural",
        "system": {"masses": [keys.pop("mass")], "positions": [[-far]]},
        "engine": {"name": "eckart", **keys},
        "farm": {"workers": 1},
        "rate": {"product": [[far]], "temperatures": [*map(float, temperatures)]} | rate,
    }


def eckart_rate(barrier, temperature):
    """From the exact probability of transmission (Eckart, 1930)."""
    a, b, width, mass = barrier.values()

    def passing(energy):
        one, two = (np.pi * width * np.sqrt(2 * mass * kinetic) for kinetic in (energy, energy - a))
        height = np.cosh(np.pi * np.sqrt(8 * mass * b * width**2 - 1))
        return (np.cosh(one + two) - np.cosh(one - two)) / (np.cosh(one + two) + height)

    flux = quad(
        lambda e: passing(e) * np.exp(-e / temperature),
        0,
        2 * b + 30 * temperature,
        epsabs=0,
        limit=200,
    )
    return flux[0] / np.sqrt(2 * np.pi * mass * temperature)


def xyz(name, atoms, comment=""):
    """`atoms` has rows that end in semicolons."""
    rows = [row.strip() for row in atoms.split(";")]
    Path(f"{name}.xyz").write_text("\n".join([str(len(rows)), comment, *rows, ""]))
    return f"{name}.xyz"


def xtb_job(reactant, **rate):
    usual = {"temperatures": "300 K", "method": "harmonic"}
    system = {"geometry": xyz("reactant", reactant), "multiplicity": 1}
    files = {key: xyz(key, rate[key]) for key in ("product", "saddle") if key in rate}
    engine = {"name": "xtb"}
    return {
        "seed": 1,
        "system": system,
        "engine": engine,
        "farm": {"workers": 1},
        "rate": usual | rate | files,
    }


AMMONIA = "N 0 0 0; H .94 0 -.375; H -.47 .814 -.375; H -.47 -.814 -.375"
INVERTED = AMMONIA.replace("-.375", ".375")
