"""The learned surface, and the quiet estimators on it.

ETHANOL names a folder with ethanol-train.xyz, ethanol-test.xyz and ethanol-h-removal.xyz: the rMD17
geometries at PBE/def2-SVP, as Batatia et al. (2022) published them. ACE_JAX names a Python that has
ace-jax installed.
"""

import multiprocessing
import os
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from support.jobs import run
from support.molecules import guided_job
from tblite.interface import Calculator
from threadpoolctl import threadpool_limits

import farm
from benchmarks.kernels import best
from drivers.common.guides.earlier import read_source
from drivers.fit.collection import Collection
from farm.chemistry.formats.labelled import Keys
from farm.chemistry.points import Points
from farm.chemistry.units import ANGSTROM, EV
from farm.engines.learned.fitting import THOROUGH, fit
from farm.engines.qtip4pf import QTip4pF
from farm.kernels.potential import predict, roughly

_PEER = """
import sys, time, jax, numpy, ase.io
jax.config.update("jax_enable_x64", True)
from ace_jax import ACECalculator
from ace_jax.basis.export import save_npz
from ace_jax.basis.model import build_model
# About as many weights as ours keeps. Their values do not change the time.
save_npz("peer.npz", build_model(["H", "C", "O"], 3, 7, rcut=4.3, r0=1.2))
stored = dict(numpy.load("peer.npz"))
stored["WB"] = numpy.random.default_rng(0).normal(size=stored["WB"].shape)
numpy.savez("peer.npz", **stored)
print(stored["WB"].size, "weights in ace-jax", file=sys.stderr)
frames, calculator = ase.io.read(sys.argv[1], ":200"), ACECalculator("peer.npz")
for _ in range(2):
    started = time.perf_counter()
    for atoms in frames:
        calculator.get_forces(atoms)
print((time.perf_counter() - started) / len(frames))
"""


def _data(name):
    return str(Path(os.environ["ETHANOL"], f"ethanol-{name}.xyz"))


def _timed_fit(points, symbols, terms):
    fit(points.where(np.s_[:2]), {"symbols": symbols}, 100)  # loads the kernels
    started = time.perf_counter()
    surface = fit(points, {"symbols": symbols}, terms)
    seconds = time.perf_counter() - started
    # Not getrusage, whose peak is inherited from the parent.
    peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return surface, seconds, int(peak) / 1e6


def _apart(points, symbols, terms):
    """A surface, its seconds and its gigabytes, from a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_timed_fit, points, symbols, terms).result()


def ethanol_fit():
    if "ETHANOL" not in os.environ:
        return None
    rows = []
    for points in 50, 1000:
        started = time.perf_counter()
        found = run(
            {"fit": {"data": _data("train"), "test": _data("test"), "points": points}}, str(points)
        )
        energy, force = (found.results[key].value for key in ("energy_mae", "force_mae"))
        seconds = time.perf_counter() - started
        rows.append(f"{points:,} points: {energy:.2f} meV, {force:.2f} meV/Å, in {seconds:.0f} s")
    engine = {"name": "learned", "file": "1000/learned.h5"}
    pulled = run({"system": {"geometry": _data("h-removal")}, "engine": engine, "evaluate": {}})
    print("pulling H off:", pulled.warnings)
    return "; ".join(rows)


def ethanol_speed():
    """In a batch, as a ring polymer asks. 2,840 terms is a guide's default."""
    if "ETHANOL" not in os.environ:
        return None
    source, test = (
        Collection.of(read_source(Path(_data(name)), Keys(), [])).datasets[0]
        for name in ("train", "test")
    )
    symbols, x = source.symbols, test.points.positions

    def xtb():
        for positions in x[:100]:
            calculator = Calculator(
                "GFN2-xTB", np.array([{"H": 1, "C": 6, "O": 8}[s] for s in symbols]), positions
            )
            calculator.set("verbosity", 0)
            calculator.singlepoint()

    with threadpool_limits(1):
        peers = {"xTB": best(xtb, 3) / 100}
    if python := os.environ.get("ACE_JAX"):
        peers["ace-jax"] = float(subprocess.check_output([python, "-c", _PEER, _data("test")]))
    rows = [f"{name}: {1e6 * seconds:,.0f} µs" for name, seconds in peers.items()]
    for terms in 2840, 2300:
        points = source.points.where(np.s_[:400])
        guide = fit(points, {"symbols": symbols}, terms, search=THOROUGH).as_a_guide()
        single, double = (
            best(partial(predict, one, x)) / len(x) for one in (roughly(guide), guide)
        )
        error = np.abs(predict(roughly(guide), x)[1] - test.points.gradients).mean() * ANGSTROM / EV
        rows.append(
            f"{terms:,} terms: {1e6 * single:.0f} µs, or {peers['xTB'] / single:.0f} times faster "
            f"than xTB ({peers['xTB'] / double:.0f} in double precision), "
            f"at {1000 * error:.1f} meV/Å"
        )
    return "with " + "; ".join(rows)


def _waters(count, points):
    water, side = farm.System.read("water.xyz"), int(np.ceil(count ** (1 / 3)))
    corners = 5.8 * np.array([*np.ndindex(side, side, side)])[:count]
    system = farm.System(water.symbols * count, (corners[:, None] + water.positions).reshape(-1, 3))
    x = system.positions + np.random.default_rng(0).normal(0, 0.1, (points, 3 * count, 3))
    return Points(x, *predict(QTip4pF(name="qtip4pf").potential(system), x)), system.symbols


def larger_fits():
    rows = []
    for waters, count in (3, 400), (3, 4000), (30, 400):
        points, symbols = _waters(waters, count)
        surface, seconds, memory = _apart(points, symbols, 3000)
        potential, x = surface.potential(), points.positions[:64]
        each = best(lambda: predict(potential, x), 3) / len(x)  # noqa: B023
        rows.append(
            f"{3 * waters} atoms x {count}: {seconds:.0f} s, {memory:.2f} GB, {1e6 * each:.0f} µs"
        )
    return "; ".join(rows)


def gains(job, file, steps=12_000):
    """By element: the variance of the paper's estimators over the quiet one's, at equal cost."""
    pimd = {key: value for key, value in job["pimd"].items() if key != "correct_every"}
    job = {"system": job["system"], "engine": {"name": "learned", "file": file}, "pimd": pimd}
    name, seconds = Path(job["system"]["geometry"]).stem, []
    for every in 4, 0, 4:  # the first loads the kernels
        started = time.process_time()
        run(job, f"{name}-{len(seconds)}", pimd__quiet_every=every, pimd__steps=1000)
        seconds.append(time.process_time() - started)
    data = run(job, f"{name}-long", pimd__steps=steps, pimd__equilibration=2000).data
    plain = data["kinetic_energy_by_atom"]["error"][0, 0] ** 2
    quiet = data["quiet_kinetic_energy_by_atom"]["error"][0, 0] ** 2 * seconds[2] / seconds[1]
    symbols = np.array(
        [line.split()[0] for line in Path(f"{name}.xyz").read_text().splitlines()[2:]]
    )
    parts = (
        f"{symbol} {plain[3, symbols == symbol].sum() / quiet[symbols == symbol].sum():,.0f}"
        for symbol in dict.fromkeys(symbols)
    )
    return f"{name}: {', '.join(parts)}"


def quiet_variances():
    """Against delta_a_virial_ti, on xTB's surface at 300 K with 32 beads."""
    rows = []
    for name, charge in ("water", 0), ("CO2", 0), ("CH3CH2OH", 0), ("lithium-water", 1):
        job = guided_job(name, guide={"name": "learned", "training_points": 300}, charge=charge)
        run(job, name, pimd__steps=800)
        rows.append(gains(job, f"{name}/learned.h5"))
    return "; ".join(rows)


def busy_workers():
    """With an engine that is as slow as the guide's steps between two corrections."""
    engine = {"name": "python", "function": "pes.py:timed", "options": {"seconds": 0.05}}
    job = guided_job("water", guide={"name": "learned", "training_points": 40}) | {"engine": engine}
    changes = {"farm__workers": 2, "pimd__correct_every": 1500}
    run(job, pimd__steps=6000, **changes)
    cost = run(job, pimd__steps=66_000, **changes).summary["farm"]
    return f"{cost['utilization']:.0%} busy while the paths are sampled"
