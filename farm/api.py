"""Farms and jobs, for use from Python."""

from __future__ import annotations

import contextlib
import os
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from farm.backends.choose import join_launcher
from farm.basics import stopping
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.chemistry.system import System
from farm.engines.base import parse_engine
from farm.inputs.settings import Context
from farm.inputs.tables import FarmSettings, SlurmSettings
from farm.report.page import write_report
from farm.runs.driver import Driver
from farm.runs.folder import default_folder
from farm.runs.job_file import JobSource, load_job
from farm.runs.runner import execute
from farm.runs.stored import Stored
from farm.scheduling.coordinator import Coordinator, open_cache
from farm.scheduling.prepared import Prepared
from farm.scheduling.requests import Request, Results

if TYPE_CHECKING:
    from ase.calculators.calculator import Calculator


class Result(NamedTuple):
    energy: float
    gradient: Floats | None


class Future:
    """One submitted geometry."""

    def __init__(self, coordinator: Coordinator, request: Request) -> None:
        self._coordinator = coordinator
        self._batch = coordinator.submit(request)

    def result(self) -> Result:
        """Wait for the energy and gradient. Raises EvaluationError if the engine failed."""
        results = self._coordinator.wait(self._batch)
        gradient = results.gradients[0] if self._batch.request.gradients else None
        return Result(float(results.energies[0]), gradient)


class Farm:
    """Workers for one system and engine, in atomic units. Use it as a context manager.

    `engine` is a job file's [engine] table, and `settings` are the keys of [farm]. Results are
    kept only if `cache` names a folder. Work goes on while you wait for any result.
    """

    def __init__(self, system: System, engine: Mapping[str, Any], **settings: Any) -> None:
        context = Context(Path.cwd(), system.is_model)
        table = FarmSettings.parse("farm", {"cache": False} | settings, context)
        join_launcher(table)
        prepared = Prepared.of(parse_engine("engine", engine, context), [system], table)
        with contextlib.ExitStack() as undo:
            cache = open_cache(prepared, table, context.folder, context.folder)
            if cache:
                undo.enter_context(cache)
            self._coordinator = Coordinator(
                system, prepared, table, SlurmSettings(), cache, context.folder
            )
            undo.callback(self._coordinator.close)
            self._undo = undo.pop_all()

    def evaluate(
        self, positions: ArrayLike, *, gradients: bool = True, may_fail: bool = False
    ) -> Results:
        """A batch of geometries, (geometries, atoms, 3). With `may_fail`, a failure is NaN."""
        request = Request(np.array(positions, dtype=float), gradients, may_fail)
        return self._coordinator.wait(self._coordinator.submit(request))

    def submit(self, positions: ArrayLike, *, gradients: bool = True) -> Future:
        """Queue one geometry, (atoms, 3)."""
        return Future(self._coordinator, Request(np.array([positions], dtype=float), gradients))

    def as_completed(self, futures: Iterable[Future]) -> Iterator[Future]:
        """The futures, in the order in which they finish."""
        waiting = {future._batch: future for future in futures}
        ready = deque(batch for batch in waiting if not batch.missing)
        for batch in waiting:
            if batch.missing:
                batch.owner = [*(batch.owner or ()), ready]
        while waiting:
            while not ready:
                for batch in self._coordinator.finished(1):
                    for listener in batch.owner:
                        listener.append(batch)
            yield waiting.pop(ready.popleft())

    def calculator(self) -> Calculator:
        """An ASE calculator for this system. Each SCF starts from its previous orbitals."""
        from farm.ase_calculator import FarmCalculator

        return FarmCalculator(self._coordinator)

    @property
    def cost(self) -> dict[str, Any]:
        """The counts and times that summary.json holds under "farm"."""
        return self._coordinator.meter.summary()

    def close(self) -> None:
        self._undo.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def run(
    job: JobSource,
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    driver: type[Driver[Any]] | None = None,
) -> Stored:
    """Run or resume a job file, or its tables as a mapping, and return what `load` would.

    `overrides` has keys such as "pimd.steps". `driver` is a class of your own, whose table is its
    name in lower case. Raises InputError, RunError or Stopped.
    """
    with stopping.on_signals():
        join_launcher()
        loaded = load_job(job, overrides, driver)
        stored = execute(loaded, Path(out) if out else default_folder(loaded), write_report)
    if stored.status == "failed":
        raise RunError(stored.summary["message"])
    return stored
