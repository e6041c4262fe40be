"""Tight binding with tblite."""

from __future__ import annotations

import contextlib
from importlib import metadata
from typing import Any

import numpy as np
from tblite import interface
from tblite.exceptions import TBLiteRuntimeError, TBLiteValueError

from farm.basics.arrays import Floats
from farm.chemistry.molecule import Molecule
from farm.child.calculator import Answer, Calculator, Refusal, Traits, in_a_row

_METHODS = {"gfn1": "GFN1-xTB", "gfn2": "GFN2-xTB", "ipea1": "IPEA1-xTB"}
_SAFER = {"max-iter": 250, "mixer-damping": 0.1}
_RESTARTS = 3  # the mixer remembers every cycle, so that 1,000 in a row would take minutes


def _patiently(calculator: Any) -> Any:
    """Each attempt goes on from the charges of the last."""
    result = interface.Result()
    for _ in range(_RESTARTS):
        with contextlib.suppress(TBLiteRuntimeError):
            return calculator.singlepoint(result)
    return calculator.singlepoint(result)


class XtbCalculator(Calculator):
    """Every call starts cold, so the result depends on the geometry alone."""

    version = f"tblite {metadata.version('tblite')}"

    def check(self, molecule: Molecule) -> None:
        self._calculator(molecule._replace(cell=None), in_a_row(molecule), {})

    def traits(self, molecule: Molecule) -> Traits:
        return Traits(tells_spins_apart=True)

    def __call__(
        self, molecule: Molecule, positions: Floats, gradient: bool, orbitals: bytes | None
    ) -> Answer:
        try:
            result = self._calculator(molecule, positions, {}).singlepoint()
        except TBLiteRuntimeError:
            result = _patiently(self._calculator(molecule, positions, _SAFER))
        return Answer(result.get("energy"), result.get("gradient"))

    def _calculator(self, molecule: Molecule, positions: Any, safer: dict[str, Any]) -> Any:
        box = {}
        if molecule.cell is not None:  # tblite looks for nearest images only in adjacent cells
            from farm.chemistry.cell import reduced, wrapped

            cell = reduced(np.array(molecule.cell))
            positions = wrapped(positions, cell)
            box = {"lattice": cell, "periodic": np.ones(3, bool)}
        calculator = interface.Calculator(
            _METHODS[self.options["method"]],
            np.array(interface.symbols_to_numbers(list(molecule.symbols))),
            positions,
            charge=molecule.charge,
            uhf=molecule.multiplicity - 1,
            **box,
        )
        if molecule.is_trial:  # plain xTB has no exchange, so its triplets are never the lower
            calculator.add("spin-polarization", 1.0)
        options = {"verbosity": 0, "accuracy": 0.01, **self.options["options"], **safer}
        for key, value in options.items():
            try:
                calculator.set(key, value)
            except TBLiteValueError as error:
                raise Refusal(f"options.{key}: {error}") from None
        return calculator
