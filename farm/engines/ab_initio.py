"""The keys that mean the same physics on every quantum chemistry program."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

from ase.data import chemical_symbols, covalent_radii
from pydantic import BeforeValidator, StrictBool, model_validator

from farm.basics.errors import InputError
from farm.chemistry.elements import is_element
from farm.chemistry.system import System
from farm.engines.base import Engine
from farm.engines.composite import cardinal_of, terms_of
from farm.engines.methods import WAVEFUNCTIONS, Method, check_unambiguous
from farm.engines.solvents import cavity_radii, dielectric_constant
from farm.inputs.settings import Name

_RADII = dict(zip(chemical_symbols, covalent_radii.tolist(), strict=False))
# The corrections of a composite method were fitted for one basis.
_COMPOSITES = {
    "hf3c": "minix",
    "pbeh3c": "def2-msvp",
    "b973c": "def2-mtzvp",
    "r2scan3c": "def2-mtzvpp",
    "wb97x3c": "vdzp",
}
_AMBIGUOUS_BASES = {
    "dzp": "DZP-Dunning (as in Psi4) or DZP-Jorge (as in PySCF)",
    "def2-sv_p_": "def2-SV(P) or def2-SVP",
}


def _switch_or_count(value: object) -> object:
    if not isinstance(value, int) or value < 0:
        raise ValueError(f"expected true, false or a number of orbitals, not {value!r}")
    return value


def _basis_name(value: object) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"[\w@+*(), .-]+", value.strip()):
        raise ValueError(f'expected a name such as "cc-pVDZ", or a table of them, not {value!r}')
    name = value.strip().lower()
    if name in _AMBIGUOUS_BASES:
        raise ValueError(
            f"programs disagree on what '{value}' means; write {_AMBIGUOUS_BASES[name]}"
        )
    return name


def _basis(value: object) -> str | dict[str, str]:
    if not isinstance(value, Mapping) or not value:
        return _basis_name(value)
    table = {str(key).capitalize(): _basis_name(name) for key, name in value.items()}
    for key in table:
        if key != "Default" and not is_element(key):
            raise ValueError(
                f"'{key}' is not an element; write the table like {{ O = \"cc-pVDZ\" }}"
            )
    return {key.replace("Default", "default"): name for key, name in sorted(table.items())}


class AbInitio(Engine):
    can_use_gpus = False

    method: Name
    """The method, such as "HF", "ROHF", "B3LYP-D3(BJ)", "B2PLYP", "MP2", "RI-MP2" or "CCSD(T)".
    Open shells are unrestricted unless the name says otherwise. A
    [composite](levels.md#composite-engines) names its bases too, as in "MP2/cc-pV[TQ]Z +
    D:CCSD(T)/cc-pVDZ"."""
    basis: Annotated[str | dict[str, str], BeforeValidator(_basis)] | None = None
    """The basis set, with its core potentials if it has any, or one for each element, as in
    `{ O = "aug-cc-pVDZ", default = "cc-pVDZ" }`. Only a composite needs none."""
    frozen_core: Annotated[bool | int, BeforeValidator(_switch_or_count)] = True
    """The frozen core of MP2, double hybrids and coupled cluster. True freezes each atom's
    [core](engines.md#the-frozen-core), and a number freezes so many of the lowest orbitals."""
    cartesian: StrictBool | None = None
    """Use Cartesian d and f functions. The default is true if every basis is of the 6-31G
    family."""
    density_fit: StrictBool | None = None
    """Use density fitting. By default it is off, except for "RI-" and "DF-" methods, and for Psi4's
    MP2 and double hybrids."""
    broken_symmetry: StrictBool = False
    """Let a singlet's spins separate, so that a bond can break. The longest one is tried."""
    solvent: Annotated[float, BeforeValidator(dielectric_constant)] | None = None
    """A conductor-like continuum, by its name, such as "water", or by its dielectric constant."""

    @property
    def level(self) -> Method:
        return Method.of(self.method)

    @property
    def is_composite(self) -> bool:
        return "/" in self.method

    def summands(self) -> list[tuple[float, Engine]]:
        """A term is density-fitted only if its name or `density_fit` says so, on any program."""
        if not self.is_composite:
            return []
        terms = terms_of(self.method)
        summands: list[tuple[float, Engine]] = []
        for weight, method, basis in terms:
            keys: dict[str, Any] = {"method": method, "basis": _basis(basis)}
            if len(terms) > 1 and self.density_fit is None:
                keys["density_fit"] = Method.of(method).is_fitted
            summands.append((weight, self.model_copy(update=keys)))
        return summands

    def yields(self, other: Engine) -> bool:
        if not isinstance(other, AbInitio) or self.density_fit is None or self.solvent:
            return False
        ours, theirs = self.level, other.level
        if self.density_fit and theirs.base != "hf":  # the methods may use other fitting bases
            return False
        is_alike = dict(other) | {"method": self.method} == dict(self)
        is_lower = ours.base in WAVEFUNCTIONS[1:] and theirs.base in WAVEFUNCTIONS
        is_lower = is_lower and WAVEFUNCTIONS.index(theirs.base) < WAVEFUNCTIONS.index(ours.base)
        return is_alike and is_lower and theirs._replace(base=ours.base) == ours

    @property
    def yielded_as(self) -> str:
        return self.level.base

    @property
    def takes_any_molecule(self) -> bool:
        """Not if it counts the frozen orbitals or the electrons."""
        counts_electrons = re.search(
            r"nelec|docc|socc|spin|charge", str(self.model_dump(include={"options"})).lower()
        )
        return isinstance(self.frozen_core, bool) and not counts_electrons

    @property
    def rung(self) -> tuple[int, int] | None:
        """An extrapolation counts as one basis more."""
        rungs = [engine.rung for _, engine in self.summands()]
        if rungs:
            methods, bases = zip(*(rung or (0, 0) for rung in rungs), strict=True)
            return (max(methods), max(bases) + ("[" in self.method)) if all(rungs) else None
        cardinal = cardinal_of(self.basis) if isinstance(self.basis, str) else None
        base = self.level.base
        return (WAVEFUNCTIONS.index(base), cardinal) if cardinal and base in WAVEFUNCTIONS else None

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        if self.is_composite == bool(self.basis):
            raise ValueError(
                "the method names its bases, so remove basis"
                if self.basis
                else 'basis: this key is required, as in basis = "cc-pVDZ"'
            )
        for _, engine in self.summands() or [(1.0, self)]:
            assert isinstance(engine, AbInitio)
            engine._check_keys()
        return self

    def _check_keys(self) -> None:
        """Of a single calculation. Raises ValueError."""
        level = self.level
        check_unambiguous(self.method)
        if level.is_fitted and self.density_fit is False:
            raise ValueError(f"{self.method} is density-fitted; remove density_fit = false")
        if level.dispersion and level.is_correlated and not level.is_double_hybrid:
            raise ValueError(f"{level.base} has its own dispersion; write it without the suffix")
        if level.reference == "ro" and level.base != "hf":
            raise ValueError(f"ROHF is not offered as a reference; write {level.base} for UHF")
        if level.reference == "ro" and self.broken_symmetry:
            raise ValueError("broken_symmetry needs unrestricted orbitals; write hf or uhf")
        if level.dispersion == "d2" and level.has_three_body:
            raise ValueError("D2 has no three-body term; write the method without it, or use D3")
        its_basis = _COMPOSITES.get(re.sub("[-_]", "", level.base))
        if its_basis and not str(self.basis).replace("-", "").endswith(its_basis.replace("-", "")):
            raise ValueError(f'{level.base} is defined in one basis; write basis = "{its_basis}"')
        if self.solvent and level.base.startswith("ccsd"):
            raise ValueError("solvent is for HF, DFT, double hybrids and MP2")

    def check(self, system: System) -> None:
        super().check(system)
        if self.broken_symmetry and (system.multiplicity != 1 or len(system.symbols) < 2):
            raise InputError("engine.broken_symmetry is for singlet molecules alone")
        if self.level.reference == "r" and system.multiplicity != 1:
            raise InputError(
                f"engine.method: {self.method} is for closed shells; write {self.level.base} for "
                "unrestricted orbitals, or rohf"
            )
        table = self.basis if isinstance(self.basis, dict) else {"default": ""}
        if "default" not in table and (missing := sorted(set(system.symbols) - set(table))):
            raise InputError(
                f"engine.basis: it has none for {', '.join(missing)}; name one for each element, "
                'or add default = "..."'
            )

    def _physics(self, fitted_by_default: bool) -> dict[str, Any]:
        """The part of the cache key. A key that came later is left out while it is not used."""
        assert self.basis is not None
        level = self.level
        names = [self.basis] if isinstance(self.basis, str) else self.basis.values()
        is_631g = all(re.match(r"6-?31\+{0,2}g", name) for name in names)
        is_fitted = fitted_by_default or level.is_fitted
        physics: dict[str, Any] = {
            "method": "hf" if self.method in ("scf", "rhf") else self.method,
            "basis": self.basis,
            "cartesian": is_631g if self.cartesian is None else self.cartesian,
            "density_fit": is_fitted if self.density_fit is None else self.density_fit,
        }
        if self.broken_symmetry:
            physics["broken_symmetry"] = True
        if level.is_correlated and (self.frozen_core or not level.is_double_hybrid):
            physics["frozen_core"] = self.frozen_core
        if self.solvent:
            physics["solvent"] = self.solvent
        return physics

    def _setup(self) -> dict[str, Any]:
        """What follows from the physics, in the form that an engine process needs."""
        level = self.level._asdict() | {"is_double_hybrid": self.level.is_double_hybrid}
        return {"level": level, "radii": _RADII, "cavity": cavity_radii() if self.solvent else {}}
