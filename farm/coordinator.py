"""The coordinator: geometries in, energies and gradients out, wherever they are computed."""

from __future__ import annotations

import contextlib
import re
import time
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from farm.backends.base import Backend, Identity, Launch
from farm.backends.choose import backend_name, local_workers, start_backend
from farm.backends.local import Local
from farm.backends.machine import allowed_cores
from farm.backends.process import probe
from farm.cache.store import Cache
from farm.engines.base import CompiledEngine, Engine
from farm.errors import InputError
from farm.inputs.tables import FarmSettings, SlurmSettings
from farm.meter import Meter
from farm.requests import Batch, Request, Results
from farm.scheduler import Scheduler
from farm.system import System, extxyz_frame

if TYPE_CHECKING:
    from farm.compiled import Potential
    from farm.guides import Guide

_TICK = 0.1  # seconds


class Prepared(NamedTuple):
    """An engine that has been checked against its systems, and has been seen to start."""

    engine: Engine
    launch: Launch | None  # None for a compiled engine

    @classmethod
    def of(
        cls, engine: Engine, systems: Sequence[System], settings: FarmSettings, key: str = "engine"
    ) -> Prepared:
        try:
            return cls._checked(engine, systems, settings, key == "guide")
        except InputError as error:
            raise InputError(re.sub("^engine", key, str(error))) from None

    @classmethod
    def _checked(
        cls, engine: Engine, systems: Sequence[System], settings: FarmSettings, is_guide: bool
    ) -> Prepared:
        if engine.needs_fit and not is_guide:
            raise InputError(f"engine.file: as the engine, {engine.name} needs a fitted file")
        for system in systems:
            engine.check(system)
        if isinstance(engine, CompiledEngine):
            return cls(engine, None)
        scratch = str(settings.scratch) if settings.scratch else None
        launch = Launch(engine.program(), settings.threads, scratch)
        molecules = tuple(dict.fromkeys(system.molecule for system in systems))
        return cls(engine, launch._replace(expected=probe(launch._replace(molecules=molecules))))

    @property
    def identity(self) -> Identity:
        return (self.launch and self.launch.expected) or Identity("", "")

    def description(self) -> dict[str, Any]:
        """The engine's part of the cache key."""
        assert self.launch is not None
        options = self.launch.program.options
        return {"engine": self.engine.name, "options": options, **self.identity._asdict()}


class Coordinator:
    """What both a `Farm` and a run are built on. `folder` is one that all nodes see."""

    def __init__(
        self,
        system: System,
        prepared: Prepared,
        settings: FarmSettings,
        slurm: SlurmSettings,
        cache: Cache | None,
        folder: Path,
        backend: Backend | None = None,
    ) -> None:
        self.system, self.engine = system, prepared.engine
        self.tick: Callable[[], None] = lambda: None  # called often, wherever work can pause
        self.potential: Potential | None = None
        self.guide: Guide | None = None
        self.scheduler: Scheduler | None = None
        self.cores = allowed_cores()  # for compiled work
        self._finished: deque[Batch] = deque()
        self._undo = contextlib.ExitStack()
        if isinstance(self.engine, CompiledEngine):
            self.potential = self.engine.potential(system)
            self.meter = Meter("compiled", 1)
            self.cores = min(local_workers(settings), self.cores)
            for _ in range(self.cores):
                self.meter.join()
            return
        assert prepared.launch is not None
        self.meter = Meter(backend_name(settings), settings.threads)
        backend = backend or start_backend(prepared.launch, settings, slurm, folder)
        self._undo.callback(backend.close)
        self.scheduler = Scheduler(backend, cache, prepared.description(), settings, self.meter)
        self._finished = self.scheduler.finished

    @classmethod
    def serial(cls, system: System, prepared: Prepared, settings: FarmSettings) -> Coordinator:
        """One engine process here and no cache, whatever launched this process."""
        backend = Local(prepared.launch, 1) if prepared.launch else None
        return cls(system, prepared, settings, SlurmSettings(), None, Path.cwd(), backend)

    def close(self) -> None:
        self.meter.stop()
        self._undo.close()

    def warnings(self) -> list[str]:
        if self.scheduler:
            return self.scheduler.pool.notes
        assert isinstance(self.engine, CompiledEngine) and self.potential is not None
        return self.engine.warnings(self.potential)

    def submit(
        self, request: Request, orbitals: dict[int, bytes] | None = None, owner: Any = None
    ) -> Batch:
        """`orbitals` is one walker's store of them. Batches with an owner go to `next_finished`."""
        batch = Batch((request.system or self.system).molecule, request, orbitals, owner)
        if self.scheduler:
            self.scheduler.submit(batch)
        else:
            self._compute_here(batch)
        return batch

    def next_finished(self) -> Batch:
        while not (ready := self.finished(1)):
            pass
        return ready[0]

    def finished(self, most: int) -> list[Batch]:
        """Batches that have an owner. It waits a little if there are none."""
        self.tick()
        if self.scheduler and (most > 1 or not self._finished):
            self.scheduler.step(0 if self._finished else _TICK)
        ready: list[Batch] = []
        while self._finished and len(ready) < most:
            if (batch := self._finished.popleft()).owner is not None:
                ready.append(batch)
        return ready

    def wait(self, batch: Batch) -> Results:
        self.tick()
        while batch.missing:
            assert self.scheduler is not None
            self.scheduler.step(_TICK)
            self.tick()
        while self._finished and self._finished[-1].owner is None:
            self._finished.pop()
        return batch.outcome()

    def _compute_here(self, batch: Batch) -> None:
        from farm.compiled import predict

        assert isinstance(self.engine, CompiledEngine) and self.potential is not None
        system, potential = batch.request.system, self.potential
        if system and (self.engine.reads_geometry or system.molecule != self.system.molecule):
            potential = self.engine.potential(system)
        positions, results, started = batch.request.positions, batch.results, time.monotonic()
        results.energies, gradients = predict(potential, positions)
        if batch.request.gradients:
            results.gradients = gradients
        for index in np.flatnonzero(~np.isfinite(results.energies + gradients.sum(axis=(1, 2)))):
            frame = extxyz_frame(batch.molecule.symbols, positions[index], {})
            batch.fail(int(index), f"the engine gave no finite result. The geometry:\n{frame}")
        batch.missing, now = 0, time.monotonic()
        self.meter.requests += len(positions)
        self.meter.computed += len(positions) - len(results.errors)
        self.meter.failed += len(results.errors)
        self.meter.worked(0, now - started, now)
        self._finished.append(batch)


def open_cache(
    prepared: Prepared, settings: FarmSettings, folder: Path, job_folder: Path
) -> Cache | None:
    if prepared.launch is None or settings.cache is False:
        return None
    return Cache(folder / "cache" if settings.cache is True else settings.cache, job_folder)
