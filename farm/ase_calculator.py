"""The farm as an ASE calculator."""

import warnings
from typing import Any

import numpy as np
from ase.calculators.calculator import Calculator, all_changes

from farm.basics.errors import InputError
from farm.chemistry.units import ANGSTROM, EV
from farm.scheduling.coordinator import Coordinator
from farm.scheduling.requests import Request


class FarmCalculator(Calculator):
    implemented_properties = ["energy", "free_energy", "forces"]  # noqa: RUF012

    def __init__(self, coordinator: Coordinator) -> None:
        Calculator.__init__(self)
        if coordinator.system.is_model:
            raise InputError("the ASE calculator needs a molecule, not a model system")
        self._coordinator = coordinator
        self._warned: set[str] = set()
        self._orbitals: dict[int, bytes] = {}

    def calculate(
        self, atoms: Any = None, properties: Any = ("energy",), system_changes: Any = all_changes
    ) -> None:
        Calculator.calculate(self, atoms, properties, system_changes)
        current: Any = self.atoms
        if tuple(current.symbols) != self._coordinator.system.symbols:
            raise InputError(f"this farm is for {self._coordinator.system}, not {current.symbols}")
        if (cell := self._coordinator.system.cell) is None:
            if current.pbc.any():
                raise InputError("these atoms are periodic, but this farm's system has no cell")
        elif not (current.pbc.all() and np.allclose(current.cell * ANGSTROM, cell, 0, 1e-8)):
            raise InputError("this farm is for one fixed periodic cell, which these atoms lack")
        request = Request(current.positions[None] * ANGSTROM, "forces" in properties)
        results = self._coordinator.wait(self._coordinator.submit(request, self._orbitals))
        self.results = dict.fromkeys(("energy", "free_energy"), float(results.energies[0]) / EV)
        if "s_squared" in results.details.get(0, {}):
            self.results["s_squared"] = results.details[0]["s_squared"]
        for text in self._coordinator.spin.record.warnings():
            if text[:12] not in self._warned:  # once for each kind
                self._warned.add(text[:12])
                warnings.warn(text, stacklevel=2)
        if request.gradients:
            self.results["forces"] = -results.gradients[0] * ANGSTROM / EV
