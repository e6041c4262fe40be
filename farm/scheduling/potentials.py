"""Any engine as a potential that compiled loops call, as guides are called."""

import contextlib
import ctypes
import functools
import math
import os
import queue
import uuid
from typing import Any

import numpy as np

from farm.backends.local import Local
from farm.backends.machine import allowed_cores, local_workers
from farm.basics.arrays import Floats
from farm.basics.errors import InputError, RunError
from farm.chemistry.system import System
from farm.engines.base import CompiledEngine
from farm.inputs.tables import FarmSettings
from farm.kernels.potential import Potential, register
from farm.scheduling.meter import Meter
from farm.scheduling.prepared import Prepared
from farm.scheduling.requests import Batch, Request, Results
from farm.scheduling.scheduler import Scheduler

_DOUBLES = ctypes.POINTER(ctypes.c_double)
_LONG = ctypes.c_int64
_ARGUMENTS = _DOUBLES, _LONG, _LONG, _DOUBLES, _DOUBLES, _LONG
_One = ctypes.CFUNCTYPE(ctypes.c_double, *_ARGUMENTS)
_Many = ctypes.CFUNCTYPE(ctypes.c_double, *_ARGUMENTS, _DOUBLES)


class _Program:
    """An engine that is not compiled, in supervised processes on this machine, with no cache.

    A call shares its geometries among the processes that are free, which start on first use. A
    kernel cannot raise, so it is given NaN from the first failure on, and `failure` says why.
    """

    def __init__(self, prepared: Prepared, system: System, settings: FarmSettings) -> None:
        assert prepared.launch is not None
        self.name = uuid.uuid4().hex
        self.role = prepared.role
        self.failure = ""
        self._folder = prepared.launch.program.setup.get("folder", "")
        self._molecule = system.molecule
        self._takes_batches = prepared.traits(system.molecule).takes_batches
        count = min(local_workers(settings), max(1, allowed_cores() // settings.threads))
        self.backends = [Local(prepared.launch, 1) for _ in range(count)]
        self._lanes = [
            Scheduler(
                backend,
                None,
                prepared,
                settings,
                Meter("local", settings.threads),
                whole_shares=True,
            )
            for backend in self.backends
        ]
        self._free: queue.LifoQueue[Scheduler] = queue.LifoQueue()  # the warm ones come first
        for lane in self._lanes:
            self._free.put(lane)
        self._functions = _One(self._one), _Many(self._many)
        self.addresses = [ctypes.cast(f, ctypes.c_void_p).value or 0 for f in self._functions]
        for index, address in enumerate(self.addresses):
            copy = functools.partial(_start_copy, self.name, prepared, system, settings, index)
            register(address, copy)
        self.potential = Potential(self.addresses[0], np.zeros(1), self.addresses[1])

    def files(self) -> dict[str, str]:
        read = {name: digest for lane in self._lanes for name, digest in lane.files.items()}
        return {os.path.join(self._folder, name): digest for name, digest in read.items()}

    def _one(self, x: Any, atoms: int, axes: int, _: Any, out: Any, wanted: int) -> float:
        positions, gradient = (
            np.ctypeslib.as_array(pointer, (1, atoms, axes)) for pointer in (x, out)
        )
        energy = np.empty(1)
        self._fill(positions, energy, gradient, bool(wanted))
        return float(energy[0])

    def _many(
        self, x: Any, atoms: int, axes: int, _: Any, out: Any, count: int, energies: Any
    ) -> float:
        if count:
            shape = count, atoms, axes
            positions, gradients = (np.ctypeslib.as_array(pointer, shape) for pointer in (x, out))
            self._fill(positions, np.ctypeslib.as_array(energies, (count,)), gradients, True)
        return 0.0

    def _fill(self, positions: Floats, energies: Floats, gradients: Floats, wanted: bool) -> None:
        energies[:] = gradients[:] = math.nan
        # Positions that are not finite are the dynamics' fault, and not this program's.
        if self.failure or not np.isfinite(positions).all():
            return
        lanes = [self._free.get()]
        try:
            with contextlib.suppress(queue.Empty):
                # A function that takes batches gets one whole, so that the cores cannot change it.
                while len(lanes) < len(positions) and not self._takes_batches:
                    lanes.append(self._free.get_nowait())
            parts = self._compute(lanes, positions, wanted)
            energies[:] = np.concatenate([part.energies for part in parts])
            if wanted:
                gradients[:] = np.concatenate([part.gradients for part in parts])
        except BaseException as error:  # ctypes would print it, and return any number
            self.failure = self.failure or str(error) or type(error).__name__
        finally:
            for lane in lanes:
                self._free.put(lane)

    def _compute(self, lanes: list[Scheduler], positions: Floats, wanted: bool) -> list[Results]:
        shares = np.array_split(positions, len(lanes)) if len(lanes) > 1 else [positions]
        batches = [Batch(self._molecule, Request(share, wanted)) for share in shares]
        for lane, batch in zip(lanes, batches, strict=True):
            lane.submit(batch)
            lane.dispatch()
        while busy := [lane for lane, batch in zip(lanes, batches, strict=True) if batch.missing]:
            for lane in busy:
                lane.step(0.02)
        for lane in lanes:
            lane.finished.clear()
        return [batch.outcome() for batch in batches]


class Potentials:
    """Makes potentials, and owns the processes that some of them need."""

    def __init__(self, settings: FarmSettings) -> None:
        self._settings = settings
        self._programs: list[_Program] = []
        self.files_on_workers: dict[str, str] = {}  # that the programs' copies have read there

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

    def copy_of(
        self, name: str, prepared: Prepared, system: System, settings: FarmSettings
    ) -> _Program:
        """Of a program on the coordinator. It gets one process, and is started once."""
        for program in self._programs:
            if program.name == name:
                return program
        program = _Program(prepared, system, settings.model_copy(update={"workers": 1}))
        program.name = name
        self._programs.append(program)
        return program

    def check(self) -> None:
        """Raise if a program has failed. Call it before any kernel's work is used or saved."""
        for program in self._programs:
            if program.failure:
                raise RunError(f"the {program.role} failed: {program.failure}")

    def files(self) -> dict[str, str]:
        """The digests of the files that the programs read as they went, by path."""
        found = dict(self.files_on_workers)
        for program in self._programs:
            found |= program.files()
        return found

    def close(self) -> None:
        while self._programs:
            for backend in self._programs.pop().backends:
                backend.close()


ON_THIS_WORKER = Potentials(FarmSettings())  # the programs that walkers have brought with them


def _start_copy(
    name: str, prepared: Prepared, system: System, settings: FarmSettings, index: int
) -> int:
    return ON_THIS_WORKER.copy_of(name, prepared, system, settings).addresses[index]
