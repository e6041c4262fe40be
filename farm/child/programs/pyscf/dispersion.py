"""Dispersion corrections: D3 and D4 from their libraries, and the older pairwise ones."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from farm.basics.arrays import Floats
from farm.child.calculator import Refusal

# D2's scale for each functional (Grimme, 2006, and the dftd3 program's for PBE0 and revPBE).
_D2_SCALES = {"b2plyp": 0.55, "b3lyp": 1.05, "b97d": 1.25, "blyp": 1.2, "bp86": 1.05}
_D2_SCALES.update(pbe=0.75, pbe0=0.6, revpbe=1.25, tpss=1.0)
_D3_VERSIONS = {"d3zero": "d3zero", "d3bj": "d3bj", "d3mzero": "d3zerom", "d3mbj": "d3bjm"}


def _pairwise(symbols: list[str], positions: Floats, scale: float | None) -> tuple[float, Floats]:
    """-sum over pairs of f(r) C6 / r^6, with the coefficients and radii of Grimme (2006).

    With a scale s, f = s / (1 + exp(-20 (r / R - 1))), which is D2. Without one it is the damping
    of wB97X-D, f = 1 / (1 + 6 (R / r)^12) (Chai and Head-Gordon, 2008).
    """
    from ase.calculators.vdwcorrection import vdWDB_Grimme06jcc as table
    from ase.data import atomic_numbers

    from farm.chemistry.units import ANGSTROM, KCAL_PER_MOL

    rows = ["Y-Cd" if 39 <= atomic_numbers[symbol] <= 48 else symbol for symbol in symbols]
    if missing := sorted(set(rows) - table.keys()):
        raise Refusal(f"method: its dispersion has no parameters for {', '.join(missing)}; use D3")
    c6, radii = np.array([table[row] for row in rows]).T
    c6 = np.sqrt(np.outer(c6, c6)) * KCAL_PER_MOL / 4184 * (10 * ANGSTROM) ** 6  # from J nm^6/mol
    np.fill_diagonal(c6, 0)
    apart = positions[:, None] - positions
    reach = np.add.outer(radii, radii) * ANGSTROM
    r = np.linalg.norm(apart, axis=-1) + np.eye(len(rows))
    excess = 6 * (reach / r) ** 12 if scale is None else np.exp(-20 * (r / reach - 1))
    steepness = 12 / r if scale is None else 20 / reach
    pairs = -(scale or 1) * c6 / r**6 / (1 + excess)
    by_r = pairs * (steepness * excess / (1 + excess) - 6 / r)
    return float(pairs.sum() / 2), np.einsum("ij,ijk->ik", by_r / r, apart)


class Dispersion(NamedTuple):
    kind: str  # as in a Method, or "chg" for that of wB97X-D
    functional: str  # whose parameters it takes
    has_three_body: bool

    def of(self, mole: Any) -> tuple[float, Floats]:
        """The energy and its gradient."""
        if self.kind in ("chg", "d2"):
            if self.kind == "d2" and self.functional not in _D2_SCALES:
                raise Refusal(f"method: D2 has no parameters for {self.functional}; write -D3(BJ)")
            scale = _D2_SCALES[self.functional] if self.kind == "d2" else None
            return _pairwise(mole.elements, mole.atom_coords(), scale)
        try:
            from pyscf.dispersion import dftd3, dftd4
        except (ImportError, OSError) as error:
            raise Refusal(
                f"method: D3 and D4 need the package pyscf-dispersion ({error})"
            ) from None
        try:
            if self.kind == "d4":
                model = dftd4.DFTD4Dispersion(mole, self.functional, atm=self.has_three_body)
            else:
                version = _D3_VERSIONS[self.kind]
                model = dftd3.DFTD3Dispersion(mole, self.functional, version, self.has_three_body)
        except RuntimeError as error:
            raise Refusal(
                f"method: {self.kind} has no parameters for {self.functional} ({error}); try "
                "another of -D3(BJ), -D3(0) and -D4"
            ) from None
        found = model.get_dispersion(grad=True)
        return float(found["energy"]), found["gradient"]
