"""Engines that are sums of others."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
from support.jobs import numerical_gradient, python_engine, run, write_job
from support.programs import need, start_run

import farm
from farm.engines.composite import terms_of
from farm.scheduling.pool import Worker
from farm.scheduling.queues import Queue, next_for

METHOD = "MP2/cc-pV[DT]Z + D:CCSD(T)/cc-pVDZ"
HF = {"name": "pyscf", "method": "hf", "basis": "sto-3g"}


@pytest.fixture
def molecule():
    Path("hf.xyz").write_text("2\nmultiplicity=1\nF 0 0 0\nH 0 0 0.92\n")
    return "hf.xyz"


def evaluated(engine, geometry, out="run", **farm):
    job = {"system": {"geometry": geometry}, "engine": engine, "farm": {"workers": 1} | farm}
    return run(job | {"evaluate": {}}, out)


@pytest.mark.slow
@pytest.mark.parametrize("program", ["pyscf", "psi4"])
def test_it_agrees_with_psi4s_own_driver_and_a_later_job_reuses_its_terms(molecule, program):
    Path("input.dat").write_text(
        "molecule {\nF 0 0 0\nH 0 0 0.92\n}\n"
        "set {\nfreeze_core true\nscf_type pk\nmp2_type conv\ne_convergence 10\n}\n"
        f"print(energy('{METHOD}'))\n"
    )
    printed = subprocess.run([need("psi4"), "input.dat"], capture_output=True, check=True).stdout
    found = evaluated({"name": program, "method": METHOD}, molecule, cache="shared")
    assert np.ravel(found.results["energies"].value) == pytest.approx(float(printed), abs=2e-7)
    assert found.summary["farm"]["computed"] == 2  # CCSD(T) yields the small basis's MP2 and HF
    plain = {"name": program, "method": "mp2", "basis": "cc-pVDZ", "density_fit": False}
    later = evaluated(plain, molecule, "later", cache="shared")
    assert later.summary["farm"]["computed"] == 0
    alone = evaluated(plain, molecule, "alone").results["energies"].value
    assert later.results["energies"].value == pytest.approx(alone, abs=1e-8)


def test_the_weights_of_each_spelling():
    assert terms_of("B3LYP/6-31+G*") == [(1.0, "b3lyp", "6-31+g*")]
    (small, large) = terms_of("scf/cc-pV[TQ]Z")
    assert large.weight == pytest.approx(1 / (1 - np.exp(-1.63))) == 1 - small.weight
    found = terms_of("HF/cc-pV5Z+D:MP2/aug-cc-pV[3,4]Z + d:ccsd(t)/6-31++G**")
    assert {(term.method, term.basis): round(37 * term.weight) for term in found} == {
        ("hf", "cc-pv5z"): 37,
        ("mp2", "aug-cc-pvtz"): -27,
        ("hf", "aug-cc-pvtz"): 27,
        ("mp2", "aug-cc-pvqz"): 64,
        ("hf", "aug-cc-pvqz"): -64,
        ("ccsd(t)", "6-31++g**"): 37,
        ("mp2", "6-31++g**"): -37,
    }


@pytest.mark.parametrize(
    ("engine", "message"),
    [
        ({"name": "pyscf", "method": "MP2/cc-pV[DQ]Z"}, "two successive bases"),
        ({"name": "pyscf", "method": "HF/cc-pV[DTQ]Z"}, "two successive bases"),
        ({"name": "pyscf", "method": "B3LYP/cc-pV[DT]Z"}, "cannot be extrapolated"),
        ({"name": "pyscf", "method": "CCSD/cc-pVDZ + D:MP2/cc-pVTZ"}, "must improve"),
        ({"name": "pyscf", "method": "MP2/cc-pVDZ + CCSD"}, "not METHOD/BASIS"),
        ({"name": "pyscf", "method": METHOD, "basis": "cc-pVDZ"}, "remove basis"),
        ({"name": "pyscf", "method": "mp2"}, "basis: this key is required"),
        ({"name": "sum", "terms": [HF | {"weight": "half"}]}, "a weight is a number"),
        ({"name": "sum", "terms": [{"weight": 2}]}, "name: this key is required"),
    ],
)
def test_bad_input_is_refused(molecule, engine, message):
    with pytest.raises(farm.InputError, match=message):
        evaluated(engine, molecule)


@pytest.mark.slow_for("energy_alone")
@pytest.mark.parametrize("function", ["morse", "energy_alone"])
def test_a_sum_of_a_program_a_function_and_a_compiled_model(function):
    water = farm.System.read("water.xyz")
    parts = [{"name": "xtb"}, python_engine(function), {"name": "qtip4pf"}]
    weights = [1, -0.5, 2.0]
    terms = [part | {"weight": weight} for part, weight in zip(parts, weights, strict=True)]
    x = water.positions + np.random.default_rng(0).normal(0, 0.05, (3, 3, 3))
    alone = []
    for part in parts:
        with farm.Farm(water, part, workers=1) as workers:
            alone.append(workers.evaluate(x, gradients=False).energies)
    with farm.Farm(water, {"name": "sum", "terms": terms}, workers=2) as workers:
        found = workers.evaluate(x)
        slope = numerical_gradient(lambda y: workers.evaluate(y, gradients=False).energies, x[0])
    assert found.energies == pytest.approx(np.dot(weights, alone), abs=1e-9)
    assert found.gradients[0] == pytest.approx(slope, abs=1e-5)


@pytest.mark.slow
def test_two_distant_molecules_give_twice_one(molecule):
    Path("two.xyz").write_text("4\nmultiplicity=1\nF 0 0 0\nH 0 0 .92\nF 400 0 0\nH 400 0 .92\n")
    engine = {"name": "pyscf", "method": METHOD}
    one, two = (
        evaluated(engine, name, name[:2]).results["energies"] for name in (molecule, "two.xyz")
    )
    assert two.value == pytest.approx(np.multiply(2, one.value), abs=1e-7)


def test_long_tasks_go_first_unless_their_host_has_no_memory_left():
    short, long = queues = Queue(0), Queue(1)
    for queue, seconds, memory in (short, 1, 1e9), (long, 1000, 6e9):
        queue.tasks.append("task")
        queue.note(seconds)
        queue.memory = memory
    here, beside, there = (Worker(n, host, n, frozenset(), 10**10) for n, host in enumerate("aab"))
    assert next_for(here, queues) is long
    long.busy.add(here)
    assert next_for(beside, queues) is short and next_for(there, queues) is long
    short.tasks.clear()
    assert next_for(beside, queues) is None


@pytest.mark.slow_for("dask")
@pytest.mark.parametrize("backend", ["mpich", "dask"])
def test_a_sum_runs_on_other_workers_too(backend):
    terms = [python_engine(depth=0.3), python_engine(depth=0.1) | {"weight": -2}]
    job = {"system": {"geometry": "water.xyz"}, "engine": {"name": "sum", "terms": terms}}
    start_run(write_job(job | {"harmonic": {}}), backend, 2).finish()
    alone = run(job | {"engine": python_engine(depth=0.1), "harmonic": {}}).results["frequencies"]
    assert farm.load("job-run").results["frequencies"].value == pytest.approx(alone.value, abs=0.05)


@pytest.mark.slow
def test_psi4_takes_a_density_fitted_coupled_cluster_stage(molecule):
    need("psi4")
    fitted, plain = (
        evaluated({"name": "psi4", "method": f"{prefix}CCSD(T)/cc-pVDZ"}, molecule, f"run{prefix}")
        for prefix in ("DF-", "")
    )
    assert fitted.results["energies"].value == pytest.approx(
        plain.results["energies"].value, abs=1e-3
    )
