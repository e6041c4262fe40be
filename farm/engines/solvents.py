"""Implicit solvents, defined once so that every program builds the same continuum."""

import math
import re

from ase.data import chemical_symbols, vdw_radii

from farm.basics.errors import suggest
from farm.chemistry.units import ANGSTROM

# Near 298 K, from the Minnesota Solvent Descriptor Database (Winget et al., 1999).
DIELECTRIC_CONSTANTS = {
    "acetone": 20.493,
    "acetonitrile": 35.688,
    "benzene": 2.2706,
    "chloroform": 4.7113,
    "cyclohexane": 2.0165,
    "dichloromethane": 8.93,
    "diethylether": 4.24,
    "dimethylformamide": 37.219,
    "dimethylsulfoxide": 46.826,
    "dioxane": 2.2099,
    "ethanol": 24.852,
    "hexane": 1.8819,
    "methanol": 32.613,
    "nitromethane": 36.562,
    "octanol": 9.8629,
    "pyridine": 12.978,
    "tetrahydrofuran": 7.4257,
    "toluene": 2.3741,
    "water": 78.3553,
}
_SHORT_NAMES = {
    "ch2cl2": "dichloromethane",
    "chcl3": "chloroform",
    "dcm": "dichloromethane",
    "dmf": "dimethylformamide",
    "dmso": "dimethylsulfoxide",
    "ether": "diethylether",
    "h2o": "water",
    "mecn": "acetonitrile",
    "thf": "tetrahydrofuran",
}


def dielectric_constant(solvent: object) -> float:
    """Of a solvent's name. A number stands for itself."""
    if isinstance(solvent, str):
        name = re.sub(r"^(1,4|1|n,n|n)-|[ _-]", "", solvent.strip().lower())
        if (name := _SHORT_NAMES.get(name, name)) not in DIELECTRIC_CONSTANTS:
            hint = suggest(name, DIELECTRIC_CONSTANTS)
            raise ValueError(
                f"{solvent!r} is no solvent that we know ({hint}); or give its dielectric constant"
            )
        return DIELECTRIC_CONSTANTS[name]
    if not isinstance(solvent, int | float) or not 1 < solvent < math.inf:
        raise ValueError(f'expected a name such as "water", or a number above 1, not {solvent!r}')
    return float(solvent)


def cavity_radii() -> dict[str, float]:
    """In bohr: 1.2 times the van der Waals radius, which is 1.1 angstrom for H and 2 if unknown."""
    radii = dict(zip(chemical_symbols, vdw_radii.tolist(), strict=False)) | {"H": 1.1}
    return {
        symbol: 1.2 * ANGSTROM * (radii[symbol] if radii.get(symbol, 0) > 0 else 2.0)
        for symbol in chemical_symbols
    }
