"""An earlier pesfarm's results are served where they were right, and nowhere else."""

import json
from pathlib import Path

import pytest
from support.engines import ab_initio, diatomic, single_point
from support.jobs import run
from support.programs import command

import farm
from farm.cache import tools
from farm.cache.records import Calculation, Record
from farm.cache.store import Cache
from farm.engines import revisions
from farm.engines.base import parse_engine
from farm.inputs import settings

HF, OH = diatomic("HF", 0.9), diatomic("HO", 0.9)
KF, LIBR, HBR = (diatomic(pair, 2.0) for pair in (["K", "F"], ["Li", "Br"], ["H", "Br"]))
CATION = farm.System("HHH", [[0, 0, 0], [0, 0, 1.6], [0, 1.4, 0.8]], charge=1)
EMT = {"name": "ase", "calculator": "emt"}


def described(system, engine, version="PySCF 2.15.1"):
    options = parse_engine("engine", engine, settings.Context(Path.cwd())).program().options
    about = {"engine": engine["name"], "options": options, "version": version, "content": ""}
    return json.loads(json.dumps(about | system.molecule.description()))


def on(name, method, **more):
    return lambda: ab_initio(name, method, "sto-3g", **more)


@pytest.mark.parametrize(
    ("system", "engine", "oldest"),
    [
        (HF, on("pyscf", "B3LYP-D3(BJ)"), 1),
        (HF, on("pyscf", "mp2"), 1),
        (HBR, on("pyscf", "ccsd(t)"), 1),
        (KF, on("pyscf", "pbe"), 1),
        (KF, on("pyscf", "mp2", frozen_core=False), 1),
        (HF, on("pyscf", "b97-d"), 2),
        (HF, on("pyscf", "hf", options={"mol": {"basis": {"F": "6-31G"}}}), 2),
        (OH, on("pyscf", "ccsd(t)"), 2),
        (KF, on("pyscf", "mp2"), 3),
        (LIBR, on("pyscf", "mp2"), 3),
        (HF, on("pyscf", "LDA"), 3),
        (HF, on("pyscf", "pbe", options={"xc": "lda"}), 3),
        (HF, on("psi4", "mp2"), 1),
        (HF, on("psi4", "pbe", broken_symmetry=True), 1),
        (HF, on("psi4", "r2scan"), 2),
        (HF, on("psi4", "b2plyp"), 2),
        (HF, on("psi4", "wB97X-D3(BJ)"), 2),
        (HF, on("psi4", "hf", options={"ddx": True}), 2),
        (KF, on("psi4", "b2plyp"), 3),
        (HF, on("psi4", "wB97X-D4"), 3),
        (HF, on("psi4", "wB97X-D3(BJ)-ATM"), 3),
        (HF, on("psi4", "LC-wPBE"), 3),
        (HF, on("psi4", "rhf", broken_symmetry=True), 3),
        (OH, lambda: EMT, 1),
        (CATION, lambda: EMT | {"options": {"charge": 1}}, 1),
        (CATION, lambda: EMT, 3),
        (CATION, lambda: {"name": "xtb"}, 1),
    ],
)
def test_the_oldest_revision_that_was_right(system, engine, oldest):
    assert revisions.oldest_sound(described(system, engine())) == oldest


def test_the_triples_of_a_radical_were_right_only_from_pyscf_2_15():
    assert revisions.oldest_sound(described(OH, on("pyscf", "ccsd(t)")(), "PySCF 2.14.0")) == 3


def store(system, engine, **revision):
    import pyscf

    context = Calculation.of(described(system, engine, f"PySCF {pyscf.__version__}") | revision)
    x = system.positions.tobytes()
    with Cache(Path("cache")) as cache:
        cache.put(context, Record(context.key(x), context.digest, 123.0, 1.0, x, None, None))


@pytest.mark.parametrize(
    ("system", "method", "revision", "is_right"),
    [
        (HF, "pbe", {}, True),
        (OH, "hf", {}, False),
        (OH, "hf", {"revision": 2}, True),
        (KF, "mp2", {}, False),
    ],
)
def test_only_those_are_served_or_exported(system, method, revision, is_right):
    store(system, engine := on("pyscf", method)(), **revision)
    assert ("never served" not in command("cache", "stats", "cache")) == is_right
    if not is_right:
        with pytest.raises(farm.InputError, match="may have computed it wrongly"):
            command("cache", "export", "cache", "points.extxyz")
    assert (single_point(system, engine, cache="cache").energy == 123) == is_right
    ((_, (_, energies, _)),) = tools.results_of_one_engine(Path("cache"), lambda about: True)
    assert (123 in energies) == is_right


@pytest.mark.parametrize(("method", "is_right"), [("pbe", True), ("lda", False)])
def test_a_run_that_began_with_a_fault_is_not_continued(method, is_right):
    job = {"system": {"geometry": "water.xyz", "multiplicity": 1}, "evaluate": {}}
    job["engine"] = ab_initio("pyscf", method, "sto-3g")
    first, record = run(job), Path("run/run.json")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"revision": 2}))
    if is_right:
        assert run(job).results == first.results
    else:
        with pytest.raises(farm.InputError, match="can still be read, but not continued"):
            run(job)
