"""From an atom's label to its element. A label that could mean two elements is refused."""

import re

import numpy as np
from ase.data import chemical_symbols

from farm.basics.arrays import Floats
from farm.chemistry.elements import is_element

TYPE_NUMBERS = (
    "its atoms have type numbers, which do not say what elements they are; write the elements' "
    "symbols, as LAMMPS does after `dump_modify ID element ...`"
)

# Two capitals that are an element, and also a common force-field or PDB label of another one.
_AMBIGUOUS = "CA CD CE CF CM CN CO HE HG HO HS NB ND NE NH NO NP OG PA PO SG"
_IONS = {"SOD": "Na", "POT": "K", "CLA": "Cl", "CAL": "Ca", "LIT": "Li", "CES": "Cs"}  # CHARMM's
_ORGANIC = "HCNOSP"
_WITHIN_MOLECULES = ("CL", "SI", "SE", "BR", "FE")  # in a label, these seldom mean C, S, B or F
_COVALENT = 1.6  # angstrom: no metal has a neighbour so near
_BIOLOGICAL = re.compile(
    "[NC]?(ALA|ARG|AS[HNP]|CY[MSX]|GL[HNUY]|HI[DEP]|HIS[A-H12]?|HS[DEP]|ILE|LEU|LY[NS]|MET|PHE|PRO|SER|THR|TRP"
    "|TYR|VAL)|ACE|NME|[DR]?[ACGTU][35]?"
)


def _letters(label: str) -> str:
    match = re.fullmatch(r"([A-Za-z]{1,3})(?:[\d_'*+(-][\w'*+()-]*)?", label)
    return match[1] if match else ""


def _either(label: str, letters: str) -> ValueError:
    return ValueError(f"'{label}' could be {letters.capitalize()} or {letters[0]}; write which")


def element(label: str) -> str:
    """The element meant by a symbol, an atomic number, or a label such as C1 or OW."""
    if label.isdecimal() and len(label) < 4 and 0 < int(label) < len(chemical_symbols):
        return str(chemical_symbols[int(label)])
    letters = _letters(label)
    if letters in _AMBIGUOUS.split():
        raise _either(label, letters)
    if is_element(letters.capitalize()) or letters.upper() in ("D", "T"):
        return letters.capitalize()
    if letters in _IONS and letters == label:
        return _IONS[letters]
    if letters[:2] in _WITHIN_MOLECULES:
        raise _either(label, letters[:2])
    if letters.isupper() and letters[0] in _ORGANIC + "BF":
        return letters[0]
    raise ValueError(f"'{label}' is not an element")


def ion(label: str) -> str:
    """The element of an atom that is a residue by itself, so that all its letters count."""
    letters = _letters(label)
    return letters.capitalize() if is_element(letters.capitalize()) else element(label.upper())


def bonded_element(label: str, nearest: float, residue: str = "") -> str:
    """The element of an atom whose label may be a force field's, where NA is often a nitrogen.

    `nearest` is the distance to its nearest neighbour, in angstrom.
    """
    label = label.lstrip("0123456789")
    label = label.upper() if label.islower() else label
    if _BIOLOGICAL.fullmatch(residue) and label[:1] in _ORGANIC:
        return label[:1]
    if (spelled := re.match("[A-Z][a-z]", label)) and is_element(spelled[0]):
        return spelled[0]  # as in Ca2, or MgM1
    letters = _letters(label.upper())
    could_be_organic = letters[:1] in _ORGANIC and letters not in _WITHIN_MOLECULES
    if len(letters) == 2 and could_be_organic and is_element(letters.title()):
        if nearest < _COVALENT:
            return letters[0]
        raise _either(label, letters)
    return element(label.upper())


def nearest_distances(positions: Floats) -> Floats:
    """Each atom's, to another atom."""
    from scipy.spatial import KDTree

    return np.asarray(KDTree(positions).query(positions, [2])[0][:, 0])


def check_not_types(labels: list[str], comment: str) -> None:
    """Programs such as LAMMPS write type numbers where an XYZ file has its elements."""
    if not all(label.isdecimal() for label in labels):
        return
    numbers = set(map(int, labels))
    if "Timestep" in comment or (len(numbers) > 1 and max(numbers) == len(numbers)):
        raise ValueError(TYPE_NUMBERS)
