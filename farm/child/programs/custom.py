"""Calculators around users' code, and the one for a Python function."""

from __future__ import annotations

import inspect
import os
import shlex
from typing import Any

import numpy as np

from farm.basics.arrays import Floats
from farm.chemistry.molecule import Molecule
from farm.child.calculator import LAUNCHER, Answer, Calculator, Refusal, differences
from farm.child.serve import checked_energy, checked_gradient
from farm.child.usercode import UserCode


def _with_launcher(value: Any) -> Any:
    """`{launcher}` filled in. As an item of a list, it becomes the launcher's words."""
    line = os.environ.get(LAUNCHER, "")
    if isinstance(value, dict):
        return {key: _with_launcher(item) for key, item in value.items()}
    if isinstance(value, list):
        parts = (
            shlex.split(line) if word == "{launcher}" else [_with_launcher(word)] for word in value
        )
        return [item for part in parts for item in part]
    return value.replace("{launcher}", line) if isinstance(value, str) else value


class Custom(Calculator):
    def __init__(self, options: dict[str, Any], threads: int) -> None:
        super().__init__({**options, "options": _with_launcher(options["options"])}, threads)
        self.code = UserCode(options["reference"], options["folder"], options["files"])
        self.version = self.code.version
        self.content = self.code.content
        self.loaded_files = self.code.loaded_files


class Function(Custom):
    def __init__(self, options: dict[str, Any], threads: int) -> None:
        super().__init__(options, threads)
        self.takes_batches = bool(options.get("batch"))

    def check(self, molecule: Molecule) -> None:
        try:
            inspect.signature(self.code.target).bind([], [], **self._keywords(molecule))
        except TypeError as error:
            words = (
                "symbols, positions" if molecule.cell is None else "symbols, positions, cell=..."
            )
            raise Refusal(f"cannot call it as f({words}, **options): {error}") from None
        except ValueError:  # a compiled function need not state its signature
            pass

    def _keywords(self, molecule: Molecule) -> dict[str, Any]:
        if molecule.cell is None:
            return dict(self.options["options"])
        if "cell" in self.options["options"]:
            raise Refusal("options.cell: the function is given the system's own cell; remove this")
        return {**self.options["options"], "cell": np.array(molecule.cell)}

    def __call__(
        self, molecule: Molecule, positions: Floats, gradient: bool, orbitals: bytes | None
    ) -> Answer:
        return self.many(molecule, positions[None], gradient)[0]

    def many(self, molecule: Molecule, positions: Floats, gradient: bool) -> list[Answer]:
        def energies(batch: Floats) -> list[float]:
            return [checked_energy(energy) for energy, _ in self._each(molecule, batch)]

        self.code.begin_call()
        found = self._each(molecule, positions.copy())
        for index, (energy, derivatives) in enumerate(found):
            if gradient and derivatives is None:
                found[index] = checked_energy(energy), differences(energies, positions[index])
        details = self.code.details()
        return [Answer(energy, derivatives, None, details) for energy, derivatives in found]

    def _each(self, molecule: Molecule, batch: Floats) -> list[tuple[Any, Any]]:
        """The energy of each geometry, with its gradient or None."""
        if not self.takes_batches:
            return [self._call(molecule, positions) for positions in batch]
        energies, gradients = self._call(molecule, batch)
        if np.shape(energies) not in ((len(batch),), (len(batch), 1)):
            raise Refusal(
                f"with batch = true, the function returns one energy for each of the {len(batch)} "
                f"geometries, and not an array of shape {np.shape(energies)}"
            )
        if gradients is None:
            return [(energy, None) for energy in np.asarray(energies)]
        return list(zip(np.asarray(energies), checked_gradient(gradients, batch.shape)))

    def _call(self, molecule: Molecule, positions: Floats) -> tuple[Any, Any]:
        value = self.code.target(list(molecule.symbols), positions, **self._keywords(molecule))
        is_pair = isinstance(value, (tuple, list)) and len(value) == 2
        if is_pair and not (self.takes_batches and np.ndim(value[0]) == 0):  # or two energies
            return value[0], value[1]
        return value, None
