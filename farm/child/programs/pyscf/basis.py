"""A molecule in its basis set, with the core potentials that belong to that."""

from __future__ import annotations

import contextlib
import re
import warnings
from typing import Any

import numpy as np
from pyscf import gto

from farm.chemistry.molecule import Molecule
from farm.child.calculator import Refusal, in_a_row
from farm.child.programs.pyscf.options import configure

_OWN_NAMES = {"dzp-jorge": "dzp"}
# Bases whose core potentials PySCF files under another name.
_POTENTIALS = {
    r"(?:aug-)?cc-p(?:wc)?(v.z)-pp": r"cc-p\1-pp",
    r"(ccecp.*?)-?(?:aug-)?cc-pv.z": r"\1",
    r"bfd-?v.z": "bfd-pp",
    r"qavg-vszps": "ecp-q-vszp",
}
# The lowest level of the bare nucleus in an atom's functions, as a share of the exact 1s level.
_VALENCE_ONLY, _ALL_ELECTRON = 0.85, 0.98


def _by_element(setting: Any, symbols: set[str], key: str) -> dict[str, Any]:
    """A name for all, or a table by element with or without a default, for these elements."""
    if not isinstance(setting, dict):
        return dict.fromkeys(symbols, setting)
    table = {name.capitalize(): value for name, value in setting.items()}
    for name in table.keys() - {"Default", *gto.ELEMENTS[1:]}:
        raise Refusal(f"{key}: '{name}' is not an element; atoms have no labels here")
    found = {symbol: table.get(symbol, table.get("Default")) for symbol in symbols}
    return {symbol: value for symbol, value in found.items() if value is not None}


def _functions(name: Any, symbol: str) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return gto.format_basis({symbol: name})[symbol]
    except (KeyError, RuntimeError, OSError, ValueError):
        raise Refusal(
            f"basis: PySCF has no basis '{name}' for {symbol}; check the spelling, or install "
            "basis-set-exchange for more"
        ) from None


def _own_potential(basis: Any, symbol: str) -> Any:
    """PySCF applies the core potential of a basis only when told to."""
    plain = re.sub(r"^unc-?|@.*", "", str(basis).lower())
    matches = [(re.fullmatch(form, plain), name) for form, name in _POTENTIALS.items()]
    for name in (plain, *(match.expand(name) for match, name in matches if match)):
        with contextlib.suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if potential := gto.basis.load_ecp(name, symbol):
                return potential
    return None


def _share_of_1s(mole: Any, atom: int) -> float:
    start, stop = mole.aoslice_by_atom()[atom, 2:]
    block = np.s_[start:stop, start:stop]
    number = gto.charge(mole.elements[atom])
    with mole.with_rinv_at_nucleus(atom):
        bare = mole.intor("int1e_kin")[block] - number * mole.intor("int1e_rinv")[block]
    sizes, vectors = np.linalg.eigh(mole.intor("int1e_ovlp")[block])
    orthonormal = vectors[:, sizes > 1e-9] / np.sqrt(sizes[sizes > 1e-9])
    return float(np.linalg.eigvalsh(orthonormal.T @ bare @ orthonormal)[0] / (-(number**2) / 2))


def _check_core(mole: Any, atom: int, basis: Any, own_potential: Any) -> None:
    """Refuse a valence basis without its potential, and a potential in another's basis."""
    symbol = mole.elements[atom]
    removed = mole.atom_nelec_core(atom)
    if gto.charge(symbol) < 3 or (own_potential and removed == own_potential[0]):
        return
    share = _share_of_1s(mole, atom)
    if not removed and (share < _VALENCE_ONLY or re.search(r"-pp\b|^gth", str(basis).lower())):
        raise Refusal(
            f"basis: '{basis}' needs a core potential for {symbol} that PySCF does not supply; "
            "name one in options.mol.ecp"
        )
    if removed and (own_potential or share > _ALL_ELECTRON):
        meant = f"a core of {own_potential[0]} electrons" if own_potential else "all electrons"
        raise Refusal(
            f"options.mol.ecp removes {removed} electrons from {symbol}, but the basis '{basis}' "
            f"is made for {meant}; remove the option, or use that potential's own basis"
        )


def _bases_of(molecule: Molecule, basis: Any, mol_options: dict[str, Any]) -> dict[str, Any]:
    """Each element's basis. `options.mol.basis` overrides the job's where it names one."""
    symbols = set(molecule.symbols)
    stated = _by_element(mol_options.get("basis", {}), symbols, "options.mol.basis")
    named = _by_element(basis, symbols, "basis")
    return {**{key: _OWN_NAMES.get(name, name) for key, name in named.items()}, **stated}


def build(
    molecule: Molecule, basis: Any, cartesian: bool, mol_options: dict[str, Any], by_name: bool
) -> Any:
    """PySCF's Mole, at some harmless geometry.

    If it knows its basis `by_name`, it fits densities in that basis's usual companions, and
    otherwise in an even-tempered set.
    """
    bases = _bases_of(molecule, basis, mol_options)
    potentials = {symbol: _own_potential(name, symbol) for symbol, name in bases.items()}
    mole = gto.Mole(unit="bohr", verbose=2, cart=cartesian)
    mole.atom = list(zip(molecule.symbols, in_a_row(molecule).tolist()))
    mole.charge = molecule.charge
    mole.spin = molecule.multiplicity - 1
    mole.basis = {symbol: _functions(name, symbol) for symbol, name in bases.items()}
    if by_name:
        mole.basis = bases
    mole.ecp = {symbol: potential for symbol, potential in potentials.items() if potential}
    configure(mole, {key: value for key, value in mol_options.items() if key != "basis"}, "mol.")
    mole.build(dump_input=False, parse_arg=False)
    for symbol, name in bases.items():
        _check_core(mole, molecule.symbols.index(symbol), name, potentials[symbol])
    return mole
