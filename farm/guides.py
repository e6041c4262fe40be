"""Any engine as a guide: a potential that compiled loops call on the coordinator."""

import ctypes
import math
import threading
from typing import Any, Self

import numpy as np

from farm.compiled import Potential
from farm.coordinator import Coordinator, Prepared
from farm.engines.base import CompiledEngine
from farm.errors import FarmError, RunError
from farm.inputs.tables import FarmSettings
from farm.requests import Request
from farm.system import System

_DOUBLES, _LONG = ctypes.POINTER(ctypes.c_double), ctypes.c_int64
_Function = ctypes.CFUNCTYPE(ctypes.c_double, _DOUBLES, _LONG, _LONG, _DOUBLES, _DOUBLES, _LONG)


class Guide:
    """An engine that is not compiled gets one supervised process here, and no cache."""

    def __init__(self, prepared: Prepared, system: System, settings: FarmSettings) -> None:
        self._failure = ""
        self._private: Coordinator | None = None
        if isinstance(prepared.engine, CompiledEngine):
            self.potential = prepared.engine.potential(system)
            return
        self._private = Coordinator.serial(system, prepared, settings)
        self._lock, self._function = threading.Lock(), _Function(self._evaluate)
        address = ctypes.cast(self._function, ctypes.c_void_p).value
        self.potential = Potential(address or 0, np.zeros(1))

    def check(self) -> None:
        """A kernel sees a failure as NaN. This is called before its work is saved."""
        if self._failure:
            raise RunError(f"guide: {self._failure}")

    def _evaluate(self, x: Any, atoms: int, axes: int, _: Any, out: Any, wanted: int) -> float:
        assert self._private is not None
        request = Request(np.ctypeslib.as_array(x, (1, atoms, axes)), bool(wanted))
        with self._lock:
            if self._failure:
                return math.nan
            try:
                results = self._private.wait(self._private.submit(request))
            except (FarmError, OSError) as error:
                self._failure = str(error)
                return math.nan
        if wanted:
            np.ctypeslib.as_array(out, (1, atoms, axes))[:] = results.gradients
        return float(results.energies[0])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._private:
            self._private.close()
