"""Real calculations, beside the program's own time."""

import time
from pathlib import Path

import numpy as np
from support.jobs import pimd_job, run
from threadpoolctl import threadpool_limits

import farm
from farm.cache import tools
from farm.cli import examples


def pimd_on_mp2():
    """The ideal is the time inside PySCF, shared out evenly."""
    job, shares = examples.available()["pimd-water-mp2"], []
    for replicas in (1, 2):
        changes = {"pimd__replicas": replicas, "pimd__steps": 40 // replicas, "farm__workers": 2}
        found = run(job, f"run{replicas}", pimd__equilibration=0, **changes)
        shares.append(found.summary["farm"]["utilization_once_started"])
    return "{:.1%} of ideal with one ring polymer, and {:.1%} with two".format(*shares)


def dft_trajectory():
    """The plain loop keeps its density. It has the same geometries, grid, tolerances and BLAS."""
    steps, engine = 24, {"name": "pyscf", "method": "pbe", "basis": "6-31G*"}
    job = {"system": {"geometry": "water.xyz"}, "engine": engine, "farm": {"workers": 1}}
    job["qct"] = {"trajectories": 1, "timestep": "0.25 fs", "duration": "0.25 fs"}
    run(job)
    cost = run(job, qct__duration=f"{0.25 * (1 + steps)} fs").summary["farm"]
    ours = cost["busy_seconds"] / cost["utilization_once_started"] / cost["computed"]
    water = farm.System.read("water.xyz")
    geometries = tools.results_of_one_engine(Path("run/cache"), lambda about: True)[0][1][0][
        -steps:
    ]

    from farm.child.programs.pyscf.calculator import gto, pyscf  # for its choice of BLAS kernels

    def plain(geometries):
        density = None
        for x in geometries:
            atoms = list(zip(water.symbols, x, strict=True))
            mole = gto.M(atom=atoms, unit="bohr", basis="6-31G*", cart=True, verbose=0)
            field = mole.RKS(xc="pbe").set(conv_tol=1e-10, conv_tol_grad=1e-6)
            field.kernel(dm0=density)
            density = field.make_rdm1()
            yield field.nuc_grad_method().set(grid_response=True).kernel()

    with threadpool_limits(1), pyscf.lib.with_omp_threads(1):
        gradients = plain(geometries)
        next(gradients)  # the cold start
        started = time.perf_counter()
        assert np.isfinite([*gradients]).all()
        theirs = (time.perf_counter() - started) / (steps - 1)
    return f"{ours:.3f} s a step, against {theirs:.3f} s: {theirs / ours:.2f} times faster"


_NETWORK = """
import numpy as np

LAYERS = np.random.default_rng(0).normal(0, 0.03, (6, 512, 512))

def f(symbols, x):
    flat = x.reshape(-1, x.shape[-2] * 3)
    signal = np.resize(flat.T, (512, len(flat))).T
    for layer in LAYERS:
        signal = np.tanh(signal @ layer)
    return ((flat**2).sum(axis=1) / 2 + 0 * signal[:, 0]).reshape(x.shape[:-2]), x
"""


def _step_seconds(out, steps, **changes):
    job = pimd_job(geometry="water-dimer.xyz", beads=32, lambdas=1, harmonic_start=False)
    return run(job, out, pimd__steps=steps, **changes).summary["farm"]["farm_seconds"] / steps


def batch_function():
    """A function with the matrix products of a small neural network, on one worker."""
    Path("network.py").write_text(_NETWORK)
    engine = {"name": "python", "function": "network.py:f"}
    single, whole = (
        _step_seconds(f"batch-{batch}", 500, engine=engine | {"batch": batch}, farm__workers=1)
        for batch in (False, True)
    )
    return f"{1e3 * whole:.1f} ms for 32 beads, against {1e3 * single:.1f} ms one by one"


def guide_on_free_cores():
    """One ring polymer on xTB as its guide, with one process for that and with two."""
    guided = {"engine": {"name": "qtip4pf"}, "guide": {"name": "xtb"}, "pimd__correct_every": 50}
    _step_seconds("warm", 200, **guided)
    one, two = (_step_seconds(f"on{n}", 400, farm__workers=n, **guided) for n in (1, 2))
    return f"{1e3 * two:.1f} ms for 32 beads, against {1e3 * one:.1f} ms on one process"
