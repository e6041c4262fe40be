"""Periodic systems. i-PI's Fortran driver must be on the PATH, as i-pi-driver."""

import os
import shutil
import tracemalloc

from support import peer
from support.crystals import COPPER, points_of, rattled, system_of
from support.jobs import run

from benchmarks.kernels import best
from benchmarks.overhead import compared
from farm.engines.learned.fitting import fit
from farm.engines.learned.surface import described
from farm.kernels.potential import predict
from farm.runs.job_file import load_job


def liquid_water():
    """256 molecules and 32 beads. Each step is the difference of two runs."""
    if not shutil.which("i-pi-driver"):
        return None
    pimd = {"temperature": "300 K", "beads": 32, "timestep": "0.25 fs", "steps": 5}
    job = {
        "system": {"geometry": "liquid-water.xyz", "periodic": True, "supercell": [2, 2, 2]},
        "engine": {"name": "qtip4pf"},
        "pimd": pimd | {"harmonic_start": False},
    }
    system, every, rows = load_job(job).system, sorted(os.sched_getaffinity(0)), []
    run(job, "warm")
    for cores in 1, 2:
        os.sched_setaffinity(0, every[:cores])
        ours = [run(job, f"{cores}-{n}", pimd__steps=n).summary["farm"] for n in (10, 130)]
        ours = (ours[1]["wall_seconds"] - ours[0]["wall_seconds"]) / 120
        short, long = (peer.liquid(system, 32, steps, cores)[0] for steps in (5, 45))
        rows.append(f"on {cores}: {compared(ours, (long - short) / 40, 'i-PI')}")
    os.sched_setaffinity(0, every)
    return "; ".join(rows)


def learned_crystal():
    """One gradient of copper, on a surface that is fitted to 32 atoms."""
    small, rows = COPPER * (4, 4, 2), []
    surface = fit(points_of(rattled(small, 20)), described(system_of(small)), 300)
    for size in (5, 5, 4), (8, 8, 5), (10, 10, 10):
        (atoms := COPPER * size).rattle(0.05)
        x, potential = (system := system_of(atoms)).positions[None], surface.potential(system)
        seconds = best(lambda: predict(potential, x))  # noqa: B023
        tracemalloc.start()  # which sees the kernels' arrays too
        predict(surface.potential(system), x)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append(f"{len(atoms)} atoms: {1e3 * seconds:.1f} ms, {peak / 1e6:.2f} MB")
    return "; ".join(rows)
