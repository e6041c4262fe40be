"""Psi4's energy and Fock matrices for orbitals of our own choosing."""

from __future__ import annotations

import contextlib
from typing import Any, Iterator

import numpy as np
import psi4

from farm.child.orbitals.descent import Fock


@contextlib.contextmanager
def fock_builder(method: str, like: Any) -> Iterator[Fock]:
    """For the molecule and basis of the wavefunction `like`, under the options that are set."""
    base = psi4.core.Wavefunction.build(like.molecule(), like.basisset())
    reference = psi4.core.get_global_option("REFERENCE")
    wave = psi4.driver.proc.scf_wavefunction_factory(method, base, reference)

    def fock(orbitals: list[Any]) -> tuple[float, list[Any]]:
        wave.Ca().np[:] = orbitals[0]
        wave.Cb().np[:] = orbitals[-1]
        wave.form_D()
        wave.form_G()
        wave.form_F()
        return wave.compute_E(), [np.array(wave.Fa()), np.array(wave.Fb())]

    try:
        wave.initialize()
        yield fock
    finally:
        wave.finalize()
        psi4.core.clean()
