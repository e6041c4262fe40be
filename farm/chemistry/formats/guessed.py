"""Formats that do not state their elements. ASE guesses them, and here they are read or refused."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any

from ase.data import atomic_masses, atomic_masses_common

from farm.chemistry.elements import is_element
from farm.chemistry.formats.labels import TYPE_NUMBERS, force_field_element, ion

_DEUTERIUM = 2.014


def _in_residues(labels: list[str], residues: list[tuple[Any, str]]) -> list[str]:
    """`residues` has each atom's, by number and name."""
    sizes = Counter(residues)
    return [
        ion(label) if sizes[residue] == 1 else force_field_element(label, residue[1])
        for label, residue in zip(labels, residues, strict=True)
    ]


def _gromacs(atoms: Any, text: str) -> list[str]:
    residues = zip(atoms.arrays["residuenumbers"], atoms.arrays["residuenames"], strict=True)
    return _in_residues(atoms.arrays["atomtypes"].tolist(), list(residues))


def _gromos(atoms: Any, text: str) -> list[str]:
    lines = text.partition("POSITION")[2].partition("\nEND")[0].splitlines()[1:]
    rows = [line.split() for line in lines if line.strip() and not line.startswith("#")]
    return _in_residues([row[2] for row in rows], [(row[0], row[1]) for row in rows])


def _dl_poly(atoms: Any, text: str) -> list[str]:
    rests = atoms.arrays["dlp4_labels"]
    return [force_field_element(own + rest) for own, rest in zip(atoms.symbols, rests, strict=True)]


def _by_mass(atoms: Any, masses: Any) -> list[str]:
    """The nearest element is the right one only if the mass is its usual one."""
    for number, mass in zip(atoms.numbers, masses, strict=True):
        usual = atomic_masses[number], atomic_masses_common[number], _DEUTERIUM
        is_whole_and_heavy = mass % 1 == 0 and mass > 32  # 40 is argon as well as calcium
        if is_whole_and_heavy or min(abs(mass - own) for own in usual) > 0.01 + 3e-4 * mass:
            raise ValueError(f"the mass {mass:g} does not tell what element its atoms are")
    return list(atoms.symbols)


def _lammps_dump(atoms: Any, text: str) -> list[str]:
    header = re.search(r"^ITEM: ATOMS(.*)\n", text, re.M)
    columns = header[1].split() if header else []
    if "element" in columns:
        types = set(atoms.arrays.get("type", ()))
        if len(types) > 1 and set(atoms.symbols) == {"C"}:
            raise ValueError(f"every type is C, as LAMMPS has it by default, so {TYPE_NUMBERS}")
        return list(atoms.symbols)
    if header and "mass" in columns:
        rows = text[header.end() :].splitlines()[: len(atoms)]
        masses = [float(row.split()[columns.index("mass")]) for row in rows]
        nearest = [abs(atomic_masses - mass).argmin() for mass in masses]
        _by_mass(type(atoms)(nearest), masses)
        return list(atoms.symbols)
    raise ValueError(TYPE_NUMBERS)


def _lammps_data(atoms: Any, text: str) -> list[str]:
    if atoms.has("masses"):
        return _by_mass(atoms, atoms.get_masses())
    labels = re.findall(r"^\s*\d+\s+([A-Za-z]\w*)\s*$", text.partition("Atom Type Labels")[2], re.M)
    if not set(atoms.symbols) <= set(labels):
        raise ValueError(TYPE_NUMBERS)
    return list(atoms.symbols)


def _type_numbers(atoms: Any, text: str) -> list[str]:
    raise ValueError(TYPE_NUMBERS)


def _vasp(atoms: Any, text: str) -> list[str]:
    """A file of VASP 4 has no line of elements, and its title may say anything."""
    title, *_, sixth = text.splitlines()[:6]
    if sixth.split()[0].isdecimal():
        counts = [int(own) for own in sixth.partition("!")[0].split()]
        words = re.findall(r"[A-Z][a-z]*", title)
        if len(words) != len(counts) or not all(map(is_element, words)):
            raise ValueError("it names no elements; write them on a line above their counts")
    return list(atoms.symbols)


# By ASE's name of the format: what gives the elements, from ASE's atoms and the file's text.
ELEMENTS_OF: dict[str, Callable[[Any, str], list[str]]] = {
    "gromacs": _gromacs,
    "gromos": _gromos,
    "dlp4": _dl_poly,
    "dlp-history": _dl_poly,
    "lammps-dump-text": _lammps_dump,
    "lammps-data": _lammps_data,
    "lammps-dump-binary": _type_numbers,
    "netcdftrajectory": _type_numbers,
    "vasp": _vasp,
}
