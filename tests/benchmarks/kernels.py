"""The compiled engines."""

import timeit
from pathlib import Path

import numpy as np
from support.jobs import run
from support.plain_imls import plain_imls
from threadpoolctl import threadpool_limits

import farm
from drivers.mc import chain
from farm.cli import examples
from farm.engines.imls import file
from farm.kernels.potential import predict
from farm.runs.job_file import load_job


def best(function, repeat=7):
    function()
    return min(timeit.repeat(function, number=1, repeat=repeat))


def guide_step():
    job = load_job(examples.available()["mc-formic-acid-water"])
    rules = job.driver_type(job)._rules._replace(guide=job.guide.potential(job.system))
    sizes = np.array([[0.1, 0.3, 0.4, 0.4]] * 2)
    step = (
        best(lambda: chain.propose(rules, 0, job.system.positions, sizes), 50) / rules.guide_steps
    )
    engine = {"name": "pyscf", "method": "pbe", "basis": "dzvp"}
    with farm.Farm(job.system, engine, workers=1) as workers:
        energy = best(lambda: workers.evaluate([job.system.positions], gradients=False), 2)
    return (
        f"{1e6 * step:.2f} µs, against {energy:.2f} s for a PBE/DZVP energy: 1/{energy / step:,.0f}"
    )


def imls_gradient():
    paper = {
        "coordinates": "valence-angles",
        "basis": "paper",
        "cutoff": "fixed",
        "adaptive": False,
    }
    table = {
        "points": 502,
        "max_energy": "85 kcal/mol",
        "limits": "distance(2, 3) < 3.3",
        "test_points": 0,
    }
    job = {"system": {"geometry": "hooh.xyz"}, "engine": {"name": "hooh"}}
    run(job, imls=table | paper | {"neighbours": 300})
    surface = file.load(Path("run/surface.h5")).surface
    x = surface.samples.positions + np.random.default_rng(0).normal(0, 0.05, (1, 4, 3))
    potential, plain = surface.potential(), plain_imls(surface)
    with threadpool_limits(1):
        ours = best(lambda: predict(potential, x)) / len(x)
        theirs = best(lambda: [plain(own) for own in x]) / len(x)
    return (
        f"{1e6 * ours:.1f} µs, against {1e6 * theirs:.0f} µs in plain NumPy: {theirs / ours:.1f} "
        "times faster"
    )
