"""The diagonal Born-Oppenheimer correction, as a program that a driver runs beside its engine."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from farm.basics.errors import InputError
from farm.engines.ab_initio import AbInitio
from farm.engines.base import Engine, Program
from farm.engines.methods import Method
from farm.engines.pyscf import PySCF
from farm.inputs.settings import Context

_WAVEFUNCTIONS = {"hf": "hf", "mp2": "mp2", "ccsd": "ccsd", "ccsd(t)": "ccsd"}


def best_wavefunction(engine: Engine) -> AbInitio | None:
    """The engine itself, or its term with the best method. None if it has no wavefunction."""
    terms = [term for weight, term in engine.summands() or [(1.0, engine)] if weight > 0]
    ab_initio = [term for term in terms if isinstance(term, AbInitio)]
    return max(ab_initio, key=lambda term: term.rung or (0, 0), default=None)


class Dboc(PySCF):
    """Its energy is the correction of a molecule's first atom, times the mass of that nucleus."""

    @classmethod
    def of(cls, level: str | bool, engine: Engine) -> "Dboc":
        """At a level such as "CCSD/cc-pVTZ", or else at the engine's. A functional takes HF."""
        keys: dict[str, Any] = {"name": "dboc", "options": {"conv_tol_grad": 1e-7}}
        if isinstance(level, str):
            method, _, basis = level.partition("/")
            if Method.of(method).base not in _WAVEFUNCTIONS or not basis:
                raise InputError('dboc: write true, false, or HF, MP2 or CCSD as in "MP2/cc-pVTZ"')
            keys["basis"] = basis
        elif source := best_wavefunction(engine):
            method = source.method
            keys |= {key: getattr(source, key) for key in ("basis", "cartesian", "broken_symmetry")}
            mol = source.options.get("mol") if isinstance(source, PySCF) else None
            if isinstance(mol, dict):
                keys["options"]["mol"] = {key: mol[key] for key in mol.keys() & {"basis", "ecp"}}
        else:
            raise InputError(
                f'dboc: {engine.name} has no wavefunction, so name a level, such as "MP2/cc-pVTZ"'
            )
        keys["method"] = _WAVEFUNCTIONS.get(Method.of(method).base, "hf")
        return cls.parse("dboc", keys, Context(Path()))

    def program(self) -> Program:
        return replace(
            super().program(), calculator="farm.child.programs.pyscf.dboc:DbocCalculator"
        )
