"""How a job hands the system's charge and spin to a program that takes them in its own input."""

from __future__ import annotations

import re
from typing import Any, NamedTuple, Sequence

from ase.data import atomic_numbers

from farm.chemistry.molecule import Molecule

PLACEHOLDER = re.compile(r"(?<!\$)\{(\w+)\}")  # a word in braces
# The names that ASE's calculators have for each, without capitals or underscores.
_KEYS = {
    "charge": "(hamiltonian|net|tot|total)?charge|chrg",
    "multiplicity": "mult|multiplicity",
    "unpaired": "uhf|nupdown|totmagnetization|.*unpaired(electrons)?",
}


class Stated(NamedTuple):
    key: str
    word: str  # "charge", "multiplicity" or "unpaired"
    value: float | None  # None where the word itself stands, in braces


def state_words(molecule: Molecule) -> dict[str, int]:
    """What the words in braces become."""
    multiplicity = molecule.multiplicity
    return {"charge": molecule.charge, "multiplicity": multiplicity, "unpaired": multiplicity - 1}


def lowest_multiplicity(symbols: Sequence[str], charge: int, is_periodic: bool) -> int:
    """The one that a program takes if it is told of no spin."""
    electrons = sum(atomic_numbers[symbol] for symbol in symbols) - charge
    return 1 if is_periodic else 1 + electrons % 2


def filled(text: str, words: dict[str, Any]) -> str:
    """Braces around any other word stay as they are, and so does a program's own ${variable}."""
    return PLACEHOLDER.sub(lambda found: str(words.get(found[1], found[0])), text)


def stated_in(options: dict[str, Any]) -> list[Stated]:
    """The options that state a charge or a spin, also in tables within the options."""
    found = []
    for key, value in options.items():
        if isinstance(value, dict):
            found += [
                statement._replace(key=f"{key}.{statement.key}") for statement in stated_in(value)
            ]
            continue
        for word, names in _KEYS.items():
            if f"{{{word}}}" in str(value):
                found.append(Stated(key, word, None))
            elif type(value) in (int, float) and re.fullmatch(names, key.lower().replace("_", "")):
                found.append(Stated(key, word, value))
    return found
