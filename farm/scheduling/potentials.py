"""Any engine as a potential that compiled loops call on the coordinator, as guides are called."""

import ctypes
import math
import os
import threading
from typing import Any

import numpy as np

from farm.backends.local import Local
from farm.basics.errors import InputError, RunError
from farm.chemistry.system import System
from farm.engines.base import CompiledEngine
from farm.inputs.tables import FarmSettings
from farm.kernels.potential import Potential
from farm.scheduling.meter import Meter
from farm.scheduling.prepared import Prepared
from farm.scheduling.requests import Batch, Request
from farm.scheduling.scheduler import Scheduler

_DOUBLES, _LONG = ctypes.POINTER(ctypes.c_double), ctypes.c_int64
_Function = ctypes.CFUNCTYPE(ctypes.c_double, _DOUBLES, _LONG, _LONG, _DOUBLES, _DOUBLES, _LONG)


class _Program:
    """An engine that is not compiled, in one supervised process here, with no cache.

    A kernel cannot raise, so it is given NaN from the first failure on, and `failure` says why.
    """

    def __init__(self, prepared: Prepared, system: System, settings: FarmSettings) -> None:
        assert prepared.launch is not None
        self.role, self.failure = prepared.role, ""
        self._folder = prepared.launch.program.setup.get("folder", "")
        self._molecule, self._lock = system.molecule, threading.Lock()
        self.backend = Local(prepared.launch, 1)
        meter = Meter("local", settings.threads)
        self._scheduler = Scheduler(self.backend, None, prepared.description(), settings, meter)
        self._function = _Function(self._evaluate)
        address = ctypes.cast(self._function, ctypes.c_void_p).value
        self.potential = Potential(address or 0, np.zeros(1))

    def files(self) -> dict[str, str]:
        read = self._scheduler.files
        return {os.path.join(self._folder, name): digest for name, digest in read.items()}

    def _evaluate(self, x: Any, atoms: int, axes: int, _: Any, out: Any, wanted: int) -> float:
        positions, gradient = (np.ctypeslib.as_array(own, (1, atoms, axes)) for own in (x, out))
        gradient[:] = math.nan
        with self._lock:
            # Positions that are not finite are the dynamics' fault, and not this program's.
            if self.failure or not np.isfinite(positions).all():
                return math.nan
            try:
                batch = Batch(self._molecule, Request(positions, bool(wanted)))
                self._scheduler.submit(batch)
                while batch.missing:
                    self._scheduler.step(0.1)
                self._scheduler.finished.clear()
                results = batch.outcome()
            except BaseException as error:  # ctypes would print it, and return any number
                self.failure = str(error) or type(error).__name__
                return math.nan
        if wanted:
            gradient[:] = results.gradients
        return float(results.energies[0])


class Potentials:
    """Makes potentials, and owns the processes that some of them need."""

    def __init__(self, settings: FarmSettings) -> None:
        self._settings = settings
        self._programs: list[_Program] = []

    def of(self, prepared: Prepared, system: System) -> Potential:
        if not isinstance(engine := prepared.engine, CompiledEngine):
            self._programs.append(_Program(prepared, system, self._settings))
            return self._programs[-1].potential
        if prepared.zeroth_order is None:
            return engine.potential(system)
        try:
            return engine.potential_over(self.of(*prepared.zeroth_order))
        except InputError:
            self.check()
            raise

    def check(self) -> None:
        """Raise if a program has failed. Call it before any kernel's work is used or saved."""
        for program in self._programs:
            if program.failure:
                raise RunError(f"the {program.role} failed: {program.failure}")

    def files(self) -> dict[str, str]:
        """The digests of the files that the programs read as they went, by path."""
        return {path: own for program in self._programs for path, own in program.files().items()}

    def close(self) -> None:
        while self._programs:
            self._programs.pop().backend.close()
