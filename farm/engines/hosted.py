"""A compiled engine in an engine process, as a term of a sum or a level of a ladder needs it."""

import pickle
from pathlib import Path
from typing import Any

from farm.basics.arrays import Floats
from farm.basics.digests import file_digest, short_digest
from farm.basics.errors import InputError
from farm.chemistry.molecule import Molecule
from farm.chemistry.system import System
from farm.child.calculator import Answer, Calculator
from farm.engines.base import CompiledEngine, Program


def program_of(engine: CompiledEngine, system: System) -> Program:
    if engine.zeroth_order():
        raise InputError("engine: a surface that corrects another cannot be a term or a level")
    options = {
        key: file_digest(str(value)) if isinstance(value, Path) else value
        for key, value in engine.model_dump().items()
    }
    if engine.reads_geometry:
        options["geometry"] = short_digest(system.positions)
    packed = pickle.dumps((type(engine), dict(engine), system))
    return Program("farm.engines.hosted:Hosted", options, {"packed": packed})


class Hosted(Calculator):
    def __init__(self, options: dict[str, Any], threads: int) -> None:
        super().__init__(options, threads)
        kind, keys, self._system = pickle.loads(options["packed"])
        self._engine = kind.model_construct(**keys)
        self._potentials: dict[Molecule, Any] = {}

    def __call__(
        self, molecule: Molecule, positions: Floats, gradient: bool, orbitals: bytes | None
    ) -> Answer:
        from farm.kernels.potential import predict

        if molecule not in self._potentials:
            system = self._system
            if molecule != system.molecule:
                state = {"charge": molecule.charge, "multiplicity": molecule.multiplicity}
                system = System(molecule.symbols, positions, cell=molecule.cell, **state)
            self._potentials[molecule] = self._engine.potential(system)
        energies, gradients = predict(self._potentials[molecule], positions[None])
        return Answer(energies[0], gradients[0])
