"""Conversion between users' units and the atomic units used inside.

Each constant is the size of that unit in atomic units: multiply to convert in, divide to convert
out. The CODATA release is pinned because cache keys hold exact coordinates in bohr.
"""

import math
import re
import unicodedata

from ase.units import create_units

from farm.basics.errors import suggest

_ASE = create_units("2018")

ANGSTROM: float = 1 / _ASE["Bohr"]
EV: float = 1 / _ASE["Hartree"]
KCAL_PER_MOL: float = _ASE["kcal"] / _ASE["mol"] * EV
WAVENUMBER: float = _ASE["invcm"] * EV
KELVIN: float = _ASE["kB"] * EV
FEMTOSECOND: float = 1e-15 / _ASE["_aut"]
DALTON: float = _ASE["_amu"] / _ASE["_me"]

# The first unit of each dimension is the one that messages show.
UNITS: dict[str, dict[str, float]] = {
    "temperature": {"K": KELVIN, "kelvin": KELVIN},
    "time": {"fs": FEMTOSECOND, "ps": 1e3 * FEMTOSECOND, "ns": 1e6 * FEMTOSECOND, "au": 1.0},
    "length": {
        "angstrom": ANGSTROM,
        "\N{LATIN CAPITAL LETTER A WITH RING ABOVE}": ANGSTROM,
        "A": ANGSTROM,
        "nm": 10 * ANGSTROM,
        "pm": ANGSTROM / 100,
        "bohr": 1.0,
        "au": 1.0,
    },
    "energy": {
        "kcal/mol": KCAL_PER_MOL,
        "kJ/mol": KCAL_PER_MOL / 4.184,
        "eV": EV,
        "meV": EV / 1000,
        "1/cm": WAVENUMBER,
        "cm-1": WAVENUMBER,
        "hartree": 1.0,
        "au": 1.0,
    },
    "force": {"hartree/bohr": 1.0, "eV/angstrom": EV / ANGSTROM, "au": 1.0},
    "fraction": {
        "permil": 1e-3,
        "per mil": 1e-3,
        "permille": 1e-3,
        "\N{PER MILLE SIGN}": 1e-3,
        "ppm": 1e-6,
        "%": 1e-2,
    },
    # Wall-clock time is kept in seconds.
    "duration": {"min": 60.0, "ms": 1e-3, "s": 1.0, "h": 3600.0, "d": 86400.0},
}

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*", re.ASCII)


def parse(value: object, dimension: str, natural: bool = False) -> float:
    """Convert text such as "300 K" to atomic units. Natural units take bare numbers instead."""
    units = UNITS[dimension]
    usual = next(iter(units))
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if natural and dimension != "duration":
        if not is_number:
            raise ValueError(f'with units = "natural", write a bare number, not {value!r}')
        number = str(value)
        factor = 1.0
    elif is_number:
        raise ValueError(f'needs a unit: write it as "{value} {usual}"')
    else:
        match = _QUANTITY.fullmatch(unicodedata.normalize("NFKC", str(value)))
        if not isinstance(value, str) or not match:
            raise ValueError(f'expected a number and its unit, such as "1 {usual}", not {value!r}')
        number, unit = match.groups()
        if not unit:
            raise ValueError(f'needs a unit: write it as "{number} {usual}"')
        factors = {name.lower(): size for name, size in units.items()}
        if unit.lower() not in factors:
            raise ValueError(f"'{unit}' is not a unit of {dimension}; {suggest(unit, units)}")
        factor = factors[unit.lower()]
    result = float(number) * factor
    if not math.isfinite(result):
        raise ValueError(f"{value!r} is not a finite number")
    return result


def shown(unit: str, natural: bool) -> tuple[float, str]:
    """The size and the label of the unit in which a result is reported."""
    if natural:
        return 1.0, "natural"
    return next(units[unit] for units in UNITS.values() if unit in units), unit


def duration_text(seconds: float) -> str:
    """A wall-clock time for people to read."""
    for size, name in ((86400.0, "d"), (3600.0, "h"), (60.0, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {name}"
    return f"{seconds:.3g} s" if seconds >= 0.1 else f"{1000 * seconds:.3g} ms"
