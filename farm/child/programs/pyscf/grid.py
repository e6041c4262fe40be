"""The basis functions on a DFT grid, which PySCF would compute again in every cycle of an SCF."""

from __future__ import annotations

from typing import Any

from pyscf.dft import numint

_MOST_BYTES = 3e8  # what does not fit into so many is still computed again


class KeepingIntegrator(numint.NumInt):  # type: ignore[misc]
    """It serves one geometry."""

    def __init__(self) -> None:
        super().__init__()
        self._kept: dict[tuple[int, ...], tuple[Any, Any]] = {}
        self._bytes = 0

    def eval_ao(self, mol: Any, coords: Any, deriv: int = 0, **keys: Any) -> Any:
        key = id(mol), coords.ctypes.data, len(coords), deriv
        size = 8 * len(coords) * mol.nao * (1 + 3 * deriv)
        is_in_a_cycle = deriv < 2 and keys.get("out") is not None
        if key not in self._kept and is_in_a_cycle and self._bytes + size < _MOST_BYTES:
            values = numint.eval_ao(mol, coords, deriv, **{**keys, "out": None})
            self._kept[key] = values, coords  # so that no other points get the same address
            self._bytes += size
        if key in self._kept:
            return self._kept[key][0]
        return numint.eval_ao(mol, coords, deriv, **keys)
