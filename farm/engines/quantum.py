"""The quantum chemistry programs: PySCF, Psi4 and xTB."""

import re
import shutil
import subprocess
from typing import Annotated, Any, Literal, Self

from ase.data import chemical_symbols, covalent_radii
from pydantic import BeforeValidator, Field, StrictBool, model_validator

from farm.basics.errors import InputError
from farm.chemistry.system import System
from farm.engines.base import Engine, Options, Program
from farm.inputs.settings import Location, Name

_RADII = dict(zip(chemical_symbols, covalent_radii.tolist(), strict=False))


def _switch_or_count(value: object) -> object:
    if not isinstance(value, int) or value < 0:
        raise ValueError(f"expected true, false or a number of orbitals, not {value!r}")
    return value


class _AbInitio(Engine):
    """The keys that mean the same physics on every program."""

    method: Name
    """One of "hf", "mp2" and a functional such as "pbe". Open shells are unrestricted."""
    basis: Annotated[Name, Field(pattern=r"^[\w@+*(), .-]+$")]
    """The basis set, with its core potentials if it has any."""
    frozen_core: Annotated[bool | int, BeforeValidator(_switch_or_count)] = True
    """For MP2: true freezes each atom's preceding noble gas; a number freezes so many orbitals."""
    cartesian: StrictBool | None = None
    """Cartesian d and f functions. By default true for the 6-31G family alone."""
    density_fit: StrictBool | None = None
    """Density fitting. By default off, except for Psi4's MP2, whose gradient needs it."""

    broken_symmetry: StrictBool = False
    """Let a singlet's spins separate, so that a bond can break. The longest one is tried."""

    def check(self, system: System) -> None:
        super().check(system)
        if self.broken_symmetry and (system.multiplicity != 1 or len(system.symbols) < 2):
            raise InputError("engine.broken_symmetry is for singlet molecules alone")

    def _physics(self, fitted_by_default: bool) -> dict[str, Any]:
        is_631g = re.match(r"6-?31\+{0,2}g", self.basis) is not None
        physics = {
            "method": "hf" if self.method in ("scf", "rhf") else self.method,
            "basis": self.basis,
            "cartesian": is_631g if self.cartesian is None else self.cartesian,
            "density_fit": fitted_by_default if self.density_fit is None else self.density_fit,
        }
        physics |= {"broken_symmetry": True} if self.broken_symmetry else {}
        return physics | ({"frozen_core": self.frozen_core} if self.method == "mp2" else {})


class PySCF(_AbInitio):
    """HF, DFT and MP2 with PySCF."""

    citations = ("Q. Sun et al., J. Chem. Phys. 153, 024109 (2020): PySCF.",)

    options: Options = Field(default_factory=dict)
    """Attributes of the SCF object, as in `{ grids.level = 5 }`. `mol` holds the molecule's."""

    @model_validator(mode="after")
    def _has_a_gradient(self) -> Self:
        if self.method == "mp2" and self.density_fit:
            raise ValueError("PySCF has no density-fitted MP2 gradient; remove density_fit")
        return self

    def program(self) -> Program:
        options = dict(self.options)
        memory = {"max_memory": options.pop("max_memory")} if "max_memory" in options else {}
        return Program(
            "farm.child.programs.pyscf:PySCF",
            self._physics(False) | {"options": options},
            setup={"options": options | memory, "radii": _RADII},
        )


class Psi4(_AbInitio):
    """HF, DFT and MP2 with Psi4, under its own interpreter."""

    citations = ("D. G. A. Smith et al., J. Chem. Phys. 152, 184108 (2020): Psi4.",)

    options: Options = Field(default_factory=dict)
    """Psi4's options, as in `{ dft_spherical_points = 590 }`."""
    memory: str | None = None
    """For each worker, as in "2 GB"."""
    executable: Location | None = None
    """The `psi4` program. By default the one on the PATH."""
    python: Location | None = None
    """An interpreter that can import Psi4. By default the one that the program names."""

    def program(self) -> Program:
        python, paths = self._interpreter()
        options = {key.lower(): value for key, value in self.options.items()}
        return Program(
            "farm.child.programs.psi4:Psi4",
            self._physics(self.method == "mp2") | {"options": options},
            setup={"memory": self.memory, "radii": _RADII},
            python=python,
            paths=paths,
        )

    def _interpreter(self) -> tuple[str, tuple[str, ...]]:
        """Psi4's interpreter, and the folder from which that imports it."""
        if self.python and not shutil.which(self.python):
            raise InputError(f"engine.python: {self.python} is not a program")
        script = shutil.which(self.executable or "psi4")
        if script is None and self.python and not self.executable:
            return str(self.python), ()
        if script is None:
            raise InputError(
                f"engine: cannot find the program {self.executable or 'psi4'}. Install Psi4 (from "
                "conda, or apt-get install psi4), or name it in engine.executable"
            )
        try:
            printed = subprocess.run(
                [script, "--psiapi-path"], capture_output=True, text=True, timeout=300, check=True
            ).stdout
        except (OSError, subprocess.SubprocessError) as error:
            raise InputError(f"engine: {script} does not run: {error}") from None
        exported = dict(re.findall(r"^export (PATH|PYTHONPATH)=(.*):\$", printed, re.M))
        with open(script, errors="replace") as file:
            named = [word for word in file.readline(500)[2:].split() if "python" in word]
        python = self.python or shutil.which(
            named[0] if named else "python3", path=exported.get("PATH")
        )
        if python is None or "PYTHONPATH" not in exported:
            raise InputError(f"engine: cannot tell which Python {script} uses; set engine.python")
        return str(python), (exported["PYTHONPATH"],)


def _xtb_method(value: object) -> object:
    return value.lower().removesuffix("-xtb") if isinstance(value, str) else value


class Xtb(Engine):
    """Extended tight binding with tblite."""

    citations = (
        "C. Bannwarth et al., WIREs Comput. Mol. Sci. 11, e1493 (2021): extended tight binding.",
    )

    method: Annotated[Literal["gfn2", "gfn1", "ipea1"], BeforeValidator(_xtb_method)] = "gfn2"
    """The parametrisation."""
    options: Options = Field(default_factory=dict)
    """tblite's calculator settings, as in `{ accuracy = 1.0 }`. The accuracy is 0.01 by default."""

    def program(self) -> Program:
        return Program(
            "farm.child.programs.xtb:Xtb", {"method": self.method, "options": self.options}
        )
