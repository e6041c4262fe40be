"""Formats that do not state their elements. ASE guesses them, and here they are read or refused."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from ase.data import atomic_masses, atomic_masses_common, atomic_numbers, chemical_symbols

from farm.chemistry.elements import is_element, isotope_name
from farm.chemistry.formats.labels import TYPE_NUMBERS, bonded_element, ion, nearest_distances

_DEUTERIUM = 2.014


def _in_residues(atoms: Any, labels: list[str], residues: list[tuple[Any, str]]) -> list[str]:
    """`residues` has each atom's, by number and name."""
    sizes = Counter(residues)
    distances = nearest_distances(atoms.positions)
    return [
        ion(label) if sizes[residue] == 1 else bonded_element(label, nearest, residue[1])
        for label, nearest, residue in zip(labels, distances, residues, strict=True)
    ]


def _gromacs(atoms: Any, text: str) -> list[str]:
    residues = zip(atoms.arrays["residuenumbers"], atoms.arrays["residuenames"], strict=True)
    return _in_residues(atoms, atoms.arrays["atomtypes"].tolist(), list(residues))


def _gromos(atoms: Any, text: str) -> list[str]:
    lines = text.partition("POSITION")[2].partition("\nEND")[0].splitlines()[1:]
    rows = [line.split() for line in lines if line.strip() and not line.startswith("#")]
    return _in_residues(atoms, [row[2] for row in rows], [(row[0], row[1]) for row in rows])


def _dl_poly(atoms: Any, text: str) -> list[str]:
    labels = map(str.__add__, atoms.symbols, atoms.arrays["dlp4_labels"])
    return list(map(bonded_element, labels, nearest_distances(atoms.positions)))


def _by_mass(mass: float, symbol: str = "") -> str:
    """The isotope of an element that is named. Else only an element's usual mass tells which."""
    if is_element(symbol):
        is_natural = abs(mass - atomic_masses[atomic_numbers[symbol]]) < 0.3
        return symbol if is_natural else isotope_name(symbol, mass)
    if abs(mass - _DEUTERIUM) < 0.015:
        return "D"
    gaps = np.abs([atomic_masses[1:], atomic_masses_common[1:]] - np.array(mass)).min(axis=0)
    is_whole_and_heavy = mass % 1 == 0 and mass > 32  # 40 is argon as well as calcium
    if is_whole_and_heavy or gaps.min() > 0.01 + 3e-4 * mass:
        raise ValueError(f"the mass {mass:g} does not tell what element its atoms are")
    return str(chemical_symbols[1 + gaps.argmin()])


def _lammps_dump(atoms: Any, text: str) -> list[str]:
    header = re.search(r"^ITEM: ATOMS(.*)\n", text, re.M)
    columns = header[1].split() if header else []
    if header and "mass" in columns:
        lines = text[header.end() :].splitlines()[: len(atoms)]
        rows = [dict(zip(columns, line.split(), strict=True)) for line in lines]
        rows.sort(key=lambda row: int(row.get("id", 0)))  # as ASE has them
        return [_by_mass(float(row["mass"]), row.get("element", "")) for row in rows]
    if "element" not in columns:
        raise ValueError(TYPE_NUMBERS)
    if len(set(atoms.arrays.get("type", ()))) > 1 and set(atoms.symbols) == {"C"}:
        raise ValueError(f"every type is C, as LAMMPS has it by default, so {TYPE_NUMBERS}")
    return list(atoms.symbols)


def _lammps_data(atoms: Any, text: str) -> list[str]:
    """A type's element is in the comment on its mass, or is that of the mass, or is its label."""
    if atoms.has("masses"):
        comments = re.findall(r"^\s*(\d+)\s+\S+\s*#\s*(\w+)", text.partition("Masses")[2], re.M)
        named = {int(kind): symbol for kind, symbol in reversed(comments)}
        pairs = zip(atoms.get_masses(), atoms.arrays["type"], strict=True)
        return [_by_mass(mass, _if_near(named.get(kind, ""), mass)) for mass, kind in pairs]
    labels = re.findall(r"^\s*\d+\s+([A-Za-z]\w*)\s*$", text.partition("Atom Type Labels")[2], re.M)
    if not set(atoms.symbols) <= set(labels):
        raise ValueError(TYPE_NUMBERS)
    return list(atoms.symbols)


def _if_near(symbol: str, mass: float) -> str:
    """A comment such as Ho may be a force field's name for a hydrogen."""
    return symbol if abs(atomic_masses[atomic_numbers.get(symbol, 0)] - mass) < 5 else ""


def _type_numbers(atoms: Any, text: str) -> list[str]:
    raise ValueError(TYPE_NUMBERS)


def _vasp(atoms: Any, text: str) -> list[str]:
    """A file of VASP 4 has no line of elements, and its title may say anything."""
    title, *_, sixth = text.splitlines()[:6]
    if sixth.split()[0].isdecimal():
        counts = [int(count) for count in sixth.partition("!")[0].split()]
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
