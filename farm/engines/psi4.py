"""The `psi4` engine."""

import re
import shutil
import subprocess
from pathlib import Path

from pydantic import Field

from farm.basics.errors import InputError
from farm.basics.papers import cite
from farm.engines.ab_initio import AbInitio
from farm.engines.base import Options, Program
from farm.inputs.settings import Location


def _interpreter(executable: Path | None, python: Path | str | None) -> tuple[str, tuple[str, ...]]:
    """Psi4's interpreter, and the folder from which that imports it."""
    if python and not shutil.which(python):
        raise InputError(f"engine.python: {python} is not a program")
    script = shutil.which(executable or "psi4")
    if script is None and python and not executable:
        return str(python), ()
    if script is None:
        raise InputError(
            f"engine: cannot find the program {executable or 'psi4'}. Install Psi4 (from "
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
    python = python or shutil.which(named[0] if named else "python3", path=exported.get("PATH"))
    if python is None or "PYTHONPATH" not in exported:
        raise InputError(f"engine: cannot tell which Python {script} uses; set engine.python")
    return str(python), (exported["PYTHONPATH"],)


class Psi4(AbInitio):
    """HF, DFT, double hybrids, MP2 and coupled cluster with Psi4, under its own interpreter."""

    citations = cite("smith2020")

    options: Options = Field(default_factory=dict)
    """A table of Psi4's options, as in `{ dft_spherical_points = 590 }`."""
    memory: str | None = None
    """The memory for each worker, as in "2 GB"."""
    executable: Location | None = None
    """The `psi4` program. The default is the one on the PATH."""
    python: Location | None = None
    """An interpreter that can import Psi4. The default is the one that the program names."""

    def _check_keys(self) -> None:
        """Also for options that would lose to the values that we set."""
        super()._check_keys()
        options = {key.lower(): str(value).lower() for key, value in self.options.items()}
        is_off = {key for key, value in options.items() if value in ("false", "0", "no", "off")}
        if "freeze_core" in options and self.level.is_correlated:
            if options["freeze_core"] in ("true", "1", "yes", "on"):
                agrees = self.frozen_core is True
            else:
                agrees = "freeze_core" in is_off and not self.frozen_core
            if not agrees:
                raise ValueError(
                    "options.freeze_core would have no effect; remove it, and write frozen_core = "
                    "false, true or a number of orbitals beside the method"
                )
        if self.broken_symmetry and options.get("reference", "u")[:1] != "u":
            raise ValueError(
                "broken_symmetry needs unrestricted orbitals; remove options.reference"
            )
        if "fail_on_maxiter" in is_off:
            raise ValueError(
                "options.fail_on_maxiter: an SCF that has not converged never gives a result; "
                "raise maxiter, or loosen d_convergence"
            )
        if self.level.is_double_hybrid and self.density_fit is False:
            raise ValueError("Psi4's double hybrids need density fitting; remove density_fit")
        if self.solvent and any(key.startswith(("ddx", "pcm")) for key in options):
            raise ValueError("give either solvent or Psi4's own solvent options, not both")

    def program(self) -> Program:
        python, paths = _interpreter(self.executable, self.python)
        options = {key.lower(): value for key, value in self.options.items()}
        is_fitted = self.level.base == "mp2" or self.level.is_double_hybrid
        return Program(
            "farm.child.programs.psi4.calculator:Psi4Calculator",
            self._physics(is_fitted) | {"options": options},
            setup=self._setup() | {"memory": self.memory},
            python=python,
            paths=paths,
        )
