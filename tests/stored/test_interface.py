"""Programs and job files that were written against a release keep working."""

import json
from pathlib import Path

import pytest
from support import interface

ROWS = [
    json.loads(line)
    for path in Path(__file__).parent.glob("interface-*.jsonl")
    for line in path.read_text().splitlines()
]


def released(part):
    rows = [(name, about) for kind, name, about in ROWS if kind == part]
    assert rows
    return rows


def accepts_every_call(old, new):
    """Old parameters keep their names, places and defaults, and new ones are optional."""
    by_place = [own for own in old if own["kind"].startswith("POSITIONAL")]
    added = [own for own in new if own not in old]
    return (
        new[: len(by_place)] == by_place
        and all(own in new for own in old)
        and all("default" in own or own["kind"].startswith("VAR_") for own in added)
    )


def test_names_and_arguments():
    today = interface.names()
    for name, parameters in released("names"):
        is_only_handed_over = name == "farm.Run"  # no user makes one
        assert name in today, name
        assert is_only_handed_over or accepts_every_call(parameters, today[name]), name


def test_commands_and_flags():
    today = interface.flags()
    for name, words in released("flags"):
        assert name in today, name
        if " -" in name:
            assert set(words) <= set(today[name]), name
        else:
            assert today[name][: len(words)] == words, name


def test_job_keys_keep_their_choices_and_stay_optional():
    today = interface.keys()
    for key, old in released("keys"):
        assert key in today and set(old["choices"]) <= set(today[key]["choices"]), key
        assert "default" not in old or "default" in today[key], key


def test_a_new_key_of_an_old_table_is_optional():
    old = dict(released("keys"))
    tables = {key.rpartition(".")[0] for key in old}
    for key, about in interface.keys().items():
        assert key in old or key.rpartition(".")[0] not in tables or "default" in about, key


@pytest.mark.parametrize(
    "changed", [lambda b, a=1: 0, lambda a, b=2: 0, lambda a: 0, lambda a, b=1, *, c: 0]
)
def test_a_break_would_be_noticed(changed):
    old = interface._parameters(lambda a, b=1: 0)
    assert accepts_every_call(old, interface._parameters(lambda a, b=1, c=2: 0))
    assert not accepts_every_call(old, interface._parameters(changed))
