"""`python -m benchmarks [NAME...]` runs the benchmarks whose names contain one of the words.

Each returns its figures as a text, which is recorded for docs/performance.md. With None, it lacks
something that it needs.
"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

from support import figures, pes

from benchmarks import (
    cells,
    coordinator,
    engines,
    kernels,
    learned,
    overhead,
    rates,
    storage,
    whole_runs,
)
from drivers import examples

BENCHMARKS = [
    overhead.pimd_compiled,
    overhead.pimd_farmed,
    overhead.requests_local,
    overhead.requests_mpi,
    overhead.requests_dask,
    engines.pimd_on_mp2,
    engines.dft_trajectory,
    engines.batch_function,
    engines.guide_on_free_cores,
    coordinator.results_each_second,
    coordinator.waiting,
    coordinator.help_page,
    whole_runs.many_workers,
    whole_runs.one_chain,
    whole_runs.one_chain_without_bytecode,
    whole_runs.guided_job,
    whole_runs.first_run,
    whole_runs.xtb_below_mp2,
    kernels.guide_step,
    kernels.imls_gradient,
    learned.ethanol_fit,
    learned.ethanol_speed,
    learned.larger_fits,
    learned.quiet_variances,
    learned.busy_workers,
    cells.liquid_water,
    cells.learned_crystal,
    rates.instantons,
    storage.million_results,
    storage.long_run,
]


def record(name, text):
    row = f"`{name}`"
    (table,) = [
        key for key, rows in figures.tables().items() if row in next(zip(*rows, strict=True))
    ]
    processor = re.search(r"model name\s*: (.*)|$", Path("/proc/cpuinfo").read_text())[1] or ""
    figures.record(table, row, "Measured", text[0].upper() + text[1:])
    figures.record(table, row, "On", re.sub(r".*(Xeon|EPYC).*", r"\1", processor))


if __name__ == "__main__":
    for benchmark in BENCHMARKS:
        if not sys.argv[1:] or any(word in benchmark.__name__ for word in sys.argv[1:]):
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                for path in [*Path(examples.__path__[0]).glob("*.xyz"), pes.__file__]:
                    shutil.copy(path, folder)
                if text := benchmark():
                    record(benchmark.__name__, text)
                print(f"{benchmark.__name__}: {text or 'left out'}", flush=True)
