"""Real calculations, beside the program's own time."""

import time
from pathlib import Path

import numpy as np
from support.jobs import run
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
    """The plain loop has the same geometries, grid, tolerances and BLAS kernels."""
    steps, engine = 24, {"name": "pyscf", "method": "pbe", "basis": "6-31G*"}
    job = {"system": {"geometry": "water.xyz"}, "engine": engine, "farm": {"workers": 1}}
    job["qct"] = {"trajectories": 1, "timestep": "0.25 fs", "duration": "0.25 fs"}
    run(job)
    cost = run(job, qct__duration=f"{0.25 * (1 + steps)} fs").summary["farm"]
    ours = cost["busy_seconds"] / cost["utilization_once_started"] / cost["computed"]
    water = farm.System.read("water.xyz")
    geometries = tools.results_for(Path("run/cache"), water)[0][-steps:]

    from farm.child.programs.pyscf import gto, pyscf  # for its choice of BLAS kernels

    def cold(x):
        atoms = list(zip(water.symbols, x, strict=True))
        mole = gto.M(atom=atoms, unit="bohr", basis="6-31G*", cart=True, verbose=0)
        field = mole.RKS(xc="pbe").run(conv_tol=1e-10, conv_tol_grad=1e-6)
        return field.nuc_grad_method().set(grid_response=True).kernel()

    cold(geometries[0])
    with threadpool_limits(1), pyscf.lib.with_omp_threads(1):
        started = time.perf_counter()
        assert np.isfinite([cold(x) for x in geometries]).all()
        theirs = (time.perf_counter() - started) / steps
    return f"{ours:.3f} s a step, against {theirs:.3f} s: {theirs / ours:.2f} times faster"
