"""The cache's and the coordinator's memory."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
from support.jobs import pimd_job, write_job
from support.programs import start_run

import farm
from farm.cache.records import Calculation, Record
from farm.cache.store import Cache

_OPEN = """
import pathlib, time
from farm.cache.store import Cache
peak = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
before, started = peak(), time.perf_counter()
cache = Cache(pathlib.Path("cache"))
seconds = time.perf_counter() - started
print(f"opens in {seconds:.2f} s, with a peak of {peak() - before:.0f} MB more", end="")
"""


def fill_cache(folder, count):
    context = Calculation.of({})
    with Cache(folder) as cache:
        for number in range(count):
            data = np.full(18, float(number)).tobytes()
            cache.put(
                context, Record(context.key(data), context.digest, 0.0, 1.0, data, data, None)
            )


def million_results():
    fill_cache(Path("cache"), 10**6)
    sizes = [path.stat().st_size for path in Path("cache").iterdir()]
    opened = subprocess.check_output([sys.executable, "-c", _OPEN], text=True)
    return f"{opened}; {len(sizes)} files, {sum(sizes) / 1e6:.0f} MB"


def long_run():
    """With the cache off, since its index is allowed to grow."""
    job = write_job(pimd_job(steps=10**9, beads=16) | {"farm": {"cache": False}})
    marks = []
    with start_run(job, "local", 2) as started:
        for seconds in (25, 60):
            time.sleep(seconds)
            megabytes = psutil.Process(started.process.pid).memory_info().rss / 2**20
            computed = farm.load("job-run").summary["farm"]["computed"]
            marks.append(f"{megabytes:.1f} MB after {computed:,} results")
    return ", ".join(marks)
