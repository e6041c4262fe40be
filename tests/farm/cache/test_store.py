import tempfile
from pathlib import Path

import ase.io
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.jobs import pimd_job, run
from support.programs import command

import farm
from farm.cache import records, tools
from farm.cache.records import Calculation, Record
from farm.cache.store import Cache
from farm.chemistry import units
from farm.chemistry.units import EV

CONTEXT = Calculation.of({"engine": "test"})


def record(number, gradient=True, details=None):
    positions = np.full(9, float(number)).tobytes()
    key = CONTEXT.key(positions)
    return Record(
        key, CONTEXT.digest, number, 0.1, positions, (gradient and positions) or None, details
    )


def fill(folder, entries):
    with Cache(Path(folder)) as cache:
        for entry in entries:
            cache.put(CONTEXT, entry)
    return max(Path(folder).glob("*.log"))


@given(st.floats(allow_nan=False), st.booleans(), st.dictionaries(st.text(), st.text(), min_size=1))
def test_a_record_survives_encoding(energy, gradient, details):
    original = record(energy, gradient, details)
    assert records.decode(records.encode(original)) == original


@given(st.data(), st.sampled_from([".log", ".idx"]), st.booleans())
def test_damage_is_a_miss_and_never_a_wrong_answer(data, suffix, is_cut):
    entries = [record(number) for number in range(12)]
    with tempfile.TemporaryDirectory(dir=".") as folder:
        path = fill(folder, entries).with_suffix(suffix)
        content = bytearray(path.read_bytes())
        at = data.draw(st.integers(len(records.HEADER), len(content) - 1))
        content[at] ^= data.draw(st.integers(1, 255))
        path.write_bytes(content[:at] if is_cut else content)
        with Cache(Path(folder)) as cache:
            found = [cache.get(entry.key, True) for entry in entries]
    assert all(got in (None, entry) for got, entry in zip(found, entries, strict=True))
    allowed = 0 if suffix == ".idx" else 1 + (len(content) - at) // 200 if is_cut else 1
    assert found.count(None) <= allowed


def test_a_gradient_answers_an_energy_request_but_not_the_reverse():
    fill("cache", [record(1), record(2, gradient=False)])
    with Cache(Path("cache")) as cache:
        assert cache.get(record(1).key, False) == record(1)
        assert cache.get(record(2).key, True) is None


def test_results_are_found_across_index_segments_and_writers():
    fill("cache", map(record, range(40_000)))
    fill("cache", map(record, range(40_000, 40_010)))
    with Cache(Path("cache")) as cache:
        assert all(cache.get(record(n).key, True) == record(n) for n in range(0, 40_010, 7))
        assert cache.get(record(-1).key, False) is None


def test_a_later_format_is_refused():
    log = fill("cache", [record(1)])
    log.write_bytes(log.read_bytes().replace(b"cache 1", b"cache 9"))
    with pytest.raises(farm.InputError, match="later pesfarm"):
        Cache(Path("cache"))


def test_the_cache_commands():
    first = run(pimd_job(steps=2), "a")
    run(pimd_job(steps=3), "b")
    assert "45 results" in command("cache", "stats", "a")
    assert "Added 57 results" in command("cache", "merge", "both", "a", "b")
    assert "57 sound" in command("cache", "verify", "both")
    again = run(pimd_job(steps=2), "c", farm__cache="both")
    assert (again.results, again.summary["farm"]["computed"]) == (first.results, 0)
    command("cache", "export", "both", "all.extxyz")
    frames = ase.io.read("all.extxyz", ":")
    with farm.Farm(farm.System.read("water.xyz"), pimd_job()["engine"]) as workers:
        energy = workers.submit(frames[-1].positions * units.ANGSTROM).result().energy
    assert (len(frames), frames[-1].get_potential_energy() * EV) == (57, pytest.approx(energy))
    log = next(Path("both").glob("*.log"))
    log.write_bytes(log.read_bytes()[:900] + b"rot" + log.read_bytes()[903:])
    with pytest.raises(farm.RunError, match="damaged"):
        command("cache", "verify", "both")


def test_a_log_that_cannot_be_read_is_skipped_with_a_warning(caplog):
    job = pimd_job(steps=3) | {"farm": {"cache": "shared"}}
    first = run(job, "first")
    Path("shared/results-0-theirs.log").symlink_to("/proc/self/mem")  # no one can read its start
    second = run(job, "second")
    assert second.results == first.results and second.summary["farm"]["computed"] == 0
    assert sum("results-0-theirs.log cannot be read" in text for text in second.warnings) == 1
    caplog.clear()
    assert "57 results" in command("cache", "stats", "shared") and "theirs" in caplog.text


def test_results_from_two_versions_of_a_file_are_two_groups():
    water = farm.System.read("water.xyz")
    context = Calculation.of(water.molecule._asdict())
    with Cache(Path("cache")) as cache:
        for number, version in enumerate("aab"):
            entry = record(number, details={"files": {"parameters": version}})
            cache.put(context, entry._replace(context=context.digest))
    assert [group.results for group in tools.groups(Path("cache"))] == [2, 1]
    assert tools.export(Path("cache"), Path("b.xyz"), 2) == 1
    assert ase.io.read("b.xyz").get_potential_energy() * EV == pytest.approx(2)
    with pytest.raises(farm.InputError, match="holds 2 groups"):
        tools.export(Path("cache"), Path("b.xyz"), 0)
    with pytest.raises(farm.InputError, match="from 2 engines"):
        tools.results_of_one_engine(Path("cache"), lambda about: True)
