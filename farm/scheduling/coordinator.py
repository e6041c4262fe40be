"""The coordinator: geometries in, energies and gradients out, wherever they are computed."""

from __future__ import annotations

import contextlib
import logging
import time
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from farm.backends.base import Backend
from farm.backends.choose import over_nodes, start_backend
from farm.backends.local import Local
from farm.backends.machine import allowed_cores, backend_name, local_workers
from farm.basics.advice import explained
from farm.basics.errors import InputError, RunError
from farm.cache.store import Cache
from farm.chemistry.system import System
from farm.engines.base import CompiledEngine
from farm.inputs.tables import FarmSettings, SlurmSettings
from farm.scheduling.meter import Meter
from farm.scheduling.prepared import Prepared
from farm.scheduling.requests import SIDE, Batch, Request, Results, failure_at
from farm.scheduling.scheduler import Scheduler
from farm.scheduling.spin import SpinRecord, SpinWatch

if TYPE_CHECKING:
    from farm.kernels.potential import Potential
    from farm.scheduling.offloading import Offloading
    from farm.scheduling.potentials import Potentials
    from farm.scheduling.turns import Turn

Pause = Callable[[], None]  # called often, wherever the work may be saved or stopped

_TICK = 0.1  # seconds

log = logging.getLogger("pesfarm")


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
        guide: Prepared | None = None,
        backend: Backend | None = None,
        spin: SpinRecord | None = None,
    ) -> None:
        self.system = system
        self.engine = prepared.engine
        self.rungs = len(prepared.ladder)  # the levels below the engine
        self._cache = cache
        self.spin = SpinWatch(spin or SpinRecord())
        self._is_closed = False
        self.potential: Potential | None = None  # of a compiled engine
        self.guide: Potential | None = None  # unless it has yet to be fitted
        self.scheduler: Scheduler | None = None
        self.cores = allowed_cores()  # for compiled work
        self._potentials: Potentials | None = None
        self._finished: deque[Batch] = deque()
        self._begun: dict[tuple[Any, ...], Batch] = {}  # that nobody waits for yet
        self._prepared = prepared
        self._settings = settings
        self._slurm = slurm
        self._folder = folder
        self._offloader: Scheduler | None = None  # whose workers compiled walkers may use
        self._notes: list[str] = []
        guide = None if guide is None or guide.engine.needs_fit else guide
        with contextlib.ExitStack() as undo:
            if guide or prepared.launch is None:
                from farm.scheduling import potentials  # Numba is slow to import

                self._potentials = potentials.Potentials(settings.for_one_process())
                undo.callback(self._potentials.close)
                if guide:
                    self.guide = self._potentials.of(guide, system)
                if prepared.launch is None:
                    self.potential = self._potentials.of(prepared, system)
            if prepared.launch is None:
                self.meter = Meter("compiled", 1)
                self.cores = min(local_workers(settings), self.cores)
                for _ in range(self.cores):
                    self.meter.join()
            else:
                self.meter = Meter(backend_name(settings), settings.cores)
                backend = backend or start_backend(prepared.launch, settings, slurm, folder)
                undo.callback(backend.close)
                self.scheduler = Scheduler(backend, cache, prepared, settings, self.meter)
                self._finished = self.scheduler.finished
                self._offloader = self.scheduler
            self._undo = undo.pop_all()

    @classmethod
    def serial(
        cls,
        system: System,
        prepared: Prepared,
        settings: FarmSettings,
        guide: Prepared | None = None,
    ) -> Coordinator:
        """One engine process here and no cache, whatever launched this process."""
        if (launch := prepared.launch) and settings.nodes > 1:
            alone = {"backend": "serial", "scheduler": None, "dask_workers": "local"}
            launch = over_nodes(launch, settings.model_copy(update=alone), Path.cwd())
        backend = Local(launch, 1) if launch else None
        return cls(system, prepared, settings, SlurmSettings(), None, Path.cwd(), guide, backend)

    @property
    def gradient_error(self) -> float:
        return self._prepared.cheapest.traits(self.system.molecule).gradient_error

    def close(self) -> None:
        self._is_closed = True
        self.meter.stop()
        self._undo.close()

    def check_guides(self) -> None:
        """Raise if a program that compiled loops call has failed, and so given them NaN."""
        if self._potentials:
            self._potentials.check()

    def guide_files(self) -> dict[str, str]:
        """The digests of the files that such programs read as they went, by path."""
        return self._potentials.files() if self._potentials else {}

    def warnings(self) -> list[str]:
        if self.scheduler:
            return [
                *self.scheduler.warnings(),
                *(self._cache.warnings if self._cache else ()),
                *self.spin.record.warnings(),
            ]
        return [
            *self.engine_notes(),
            *(self._offloader.warnings() if self._offloader else self._notes),
        ]

    def engine_notes(self) -> list[str]:
        """What a compiled engine has noted while it was used, which the run must not forget."""
        if not isinstance(self.engine, CompiledEngine) or self.potential is None:
            return []
        return self.engine.warnings(self.potential)

    def offloading(self, turns: deque[Turn], potential: Potential) -> Offloading | None:
        """How these walkers get to the workers, or None if they are to stay here."""
        settings = self._settings
        is_remote = backend_name(settings) in ("mpi", "dask")
        if not is_remote or self._notes:
            return None
        from farm.scheduling.offloading import Offloading
        from farm.scheduling.remote_turns import launch_for_turns

        launch = launch_for_turns(settings.threads, str(settings.scratch or "") or None)
        if self._offloader is None:  # a compiled engine has had no use for workers so far
            try:
                backend = start_backend(launch, settings, self._slurm, self._folder)
            except InputError as error:
                self._notes.append(
                    explained(
                        "idle-workers",
                        f"The coordinator does all the work, with no workers: {error}",
                    )
                )
                log.warning("%s", self._notes[-1])
                return None
            self._undo.callback(backend.close)
            self.meter.hand_over(backend_name(settings), settings.threads)
            self._offloader = Scheduler(backend, None, self._prepared, settings, self.meter)
        remote = self._offloader.remote
        if remote is None:
            return None
        files_read = self._potentials.files_on_workers if self._potentials else {}
        return Offloading(remote, launch, turns, potential, settings.threads, files_read)

    def poll_workers(self, wait: bool) -> None:
        """Hear from the workers that `offloading` uses."""
        assert self._offloader is not None
        self._offloader.step(_TICK if wait else 0)

    def submit(
        self, request: Request, orbitals: dict[int, bytes] | None = None, owner: Any = None
    ) -> Batch:
        """`orbitals` is one walker's store of them. Batches with an owner go to `finished`."""
        if self._begun and not owner and (begun := self._begun.pop(self._key(request), None)):
            return begun
        batch = Batch((request.system or self.system).molecule, request, orbitals, owner)
        if self.scheduler:
            self.scheduler.submit(batch)
        else:
            self._compute_here(batch)
        return batch

    def begin(self, request: Request) -> None:
        """Let the workers start on a request that will later be submitted."""
        if self.scheduler and self._key(request) not in self._begun:
            self._begun[self._key(request)] = self.submit(request)
            self.scheduler.step(0)

    def begin_check(self, request: Request) -> None:
        """The same for a test of the engine."""
        with self.meter.checking():
            self.begin(request)

    def serve_the_begun(self) -> None:
        """Keep the workers at those, while the driver is busy with something else."""
        if self.scheduler and any(batch.missing for batch in self._begun.values()):
            self.scheduler.step(0)

    def _key(self, request: Request) -> tuple[Any, ...]:
        molecule = (request.system or self.system).molecule
        x = request.positions.tobytes()
        return molecule, x, request.gradients, request.may_fail, request.level

    def has_room_for(self, count: int) -> bool:
        """Whether so many more geometries would keep nothing else waiting."""
        return self.scheduler is not None and self.scheduler.has_room_for(count)

    def on_the_side(self, systems: Sequence[System], pause: Pause) -> list[Results]:
        """The side program's results. A compiled engine has no workers, so it starts one here."""
        if self.scheduler:
            requests = [Request(s.positions[None], False, True, None, s, SIDE) for s in systems]
            return [self.wait(batch, pause) for batch in [*map(self.submit, requests)]]
        assert self._prepared.side is not None
        settings = self._settings.for_one_process()
        with contextlib.closing(self.serial(self.system, self._prepared.side, settings)) as helper:
            return helper.on_the_side(systems, pause)

    def finished(self, most: int) -> list[Batch]:
        """Batches that have an owner. It waits a little if there are none."""
        self._check_open()
        if self.scheduler and (most > 1 or not self._finished):
            self.scheduler.step(0 if self._finished else _TICK)
        return self.already_finished(most)

    def already_finished(self, most: int) -> list[Batch]:
        ready: list[Batch] = []
        while self._finished and len(ready) < most:
            if (batch := self._finished.popleft()).owner is not None:
                ready.append(batch)
        return ready

    def wait(self, batch: Batch, pause: Pause = lambda: None, is_watched: bool = True) -> Results:
        """Block until a batch is finished. Its S^2 values are recorded only if it `is_watched`."""
        self._check_open()
        pause()
        while batch.missing:
            assert self.scheduler is not None
            self.scheduler.step(_TICK)
            pause()
        while self._finished and self._finished[-1].owner is None:
            self._finished.pop()
        return self.outcome(batch) if is_watched else batch.outcome()

    def outcome(self, batch: Batch) -> Results:
        """The results of a finished batch, as they are handed to whoever asked."""
        if batch.results.details:
            self.spin.note(batch)
        return batch.outcome()

    def _check_open(self) -> None:
        if self._is_closed:
            raise RunError("this farm is closed")

    def _compute_here(self, batch: Batch) -> None:
        from farm.kernels.potential import predict

        assert isinstance(self.engine, CompiledEngine) and self.potential is not None
        system = batch.request.system
        potential = self.potential
        if system and (self.engine.reads_geometry or system.molecule != self.system.molecule):
            potential = self.engine.potential(system)
        positions = batch.request.positions
        results = batch.results
        started = time.monotonic()
        results.energies, gradients = predict(potential, positions)
        self.check_guides()
        if batch.request.gradients:
            results.gradients = gradients
        for index in np.flatnonzero(~np.isfinite(results.energies + gradients.sum(axis=(1, 2)))):
            cause = "the engine gave no finite result."
            batch.fail(int(index), failure_at(batch.molecule, positions[index], cause))
        batch.missing = 0
        now = time.monotonic()
        self.meter.requests += len(positions)
        self.meter.computed += len(positions) - len(results.errors)
        self.meter.failed += len(results.errors)
        self.meter.worked_here(0, now - started, now)
        self._finished.append(batch)


def open_cache(
    prepared: Prepared, settings: FarmSettings, folder: Path, job_folder: Path
) -> Cache | None:
    if prepared.launch is None or settings.cache is False:
        return None
    return Cache(folder / "cache" if settings.cache is True else settings.cache, job_folder)
