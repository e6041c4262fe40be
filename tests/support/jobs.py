"""Writing and running jobs."""

from pathlib import Path

import numpy as np
import pytest
import tomli_w

from farm.basics.advice import topic_of
from farm.basics.warning_entries import ENTRIES
from farm.cli import examples
from farm.report.labels import label_of, labels_of, result_rows
from farm.report.sentences import description
from farm.runs.job_file import load_job
from farm.runs.runner import execute


def write_job(tables, name="job.toml"):
    Path(name).write_text(tomli_w.dumps(tables), encoding="utf-8")
    return name


def python_engine(function="morse", **options):
    return {"name": "python", "function": f"pes.py:{function}", "options": options}


def pimd_job(engine=None, geometry="water.xyz", **pimd):
    usual = {"temperature": "300 K", "beads": 4, "timestep": "0.25 fs", "steps": 30}
    return {
        "seed": 1,
        "system": {"geometry": geometry},
        "engine": engine or python_engine(),
        "pimd": usual | {"substitute": {"H": "D"}, "lambdas": 3} | pimd,
    }


def model_job(engine, positions=((0.5,),), seed=1, **tables):
    system = {"masses": [1.0] * len(positions), "positions": [list(row) for row in positions]}
    engine = {"name": engine} if isinstance(engine, str) else engine
    return {"seed": seed, "units": "natural", "system": system, "engine": engine, **tables}


def run(job, out="run", **overrides):
    """In this process, and without the report. Write `pimd__steps` for "pimd.steps".

    Every run must have its answer in words, a label for each result, and an entry in the
    manual for each warning.
    """
    loaded = load_job(job, {key.replace("__", "."): value for key, value in overrides.items()})
    found = execute(loaded.with_farm(report=False), Path(out))
    assert all(topic_of(warning) in ENTRIES for warning in found.warnings), found.warnings
    assert description(found, loaded.driver_type).answers[0].endswith(".")
    assert len(result_rows(found)) >= len(found.results)
    if loaded.driver_type.__module__.startswith("drivers."):
        assert all(label_of(key, labels_of(found)) for key in found.results), [*found.results]
    return found


def assert_within(result, exact, errors=4.0, precision=None):
    """`precision` bounds the error bar, so that a wide one cannot hide a fault."""
    assert np.all(np.abs(np.subtract(result.value, exact)) < errors * np.asarray(result.error))
    assert precision is None or np.all(np.asarray(result.error) < precision)


def assert_as_stated(result, value, error):
    """Within three standard errors of a figure in the manual, and about as precise."""
    assert abs(result.value - value) < 3 * np.hypot(result.error, error), (result, value)
    assert result.error < 2 * error, (result, error)


def assert_same(found, results):
    """But for rounding, which differs between processors."""
    for name, result in results.items():
        for ours, theirs in zip(found.results[name][:2], result[:2], strict=True):
            ours, theirs = np.array(ours, dtype=float), np.array(theirs, dtype=float)
            assert ours == pytest.approx(theirs, rel=1e-6, abs=1e-9, nan_ok=True), name
        assert found.results[name].unit == result.unit, name


def numerical_gradient(energies, positions, step=1e-4):
    """`energies` takes a batch of geometries."""
    steps = step * np.eye(positions.size).reshape(-1, *positions.shape)
    forward, backward = np.reshape(energies(positions + np.concatenate([steps, -steps])), (2, -1))
    return (forward - backward).reshape(positions.shape) / (2 * step)


def example(name, out="run", **overrides):
    """Run an example, and print its results."""
    found = run(examples.available()[name], out, **overrides)
    cost = found.summary["farm"]
    print(f"\n{name} {overrides}: {cost['computed']} computed, {cost['wall_seconds']:.0f} s")
    for row in result_rows(found):
        print("   ", *row)
    print(*found.warnings, sep="\n")
    return found
