"""The default time limit of an evaluation. An hour is a third of a second here."""

from pathlib import Path

import pytest

import farm
from farm.scheduling import deadlines

SLOW = """
import time
def f(symbols, x):
    time.sleep(x[0, 0])
    return 1.0
"""
ENGINE = {"name": "python", "function": "slow.py:f"}


@pytest.fixture
def workers(here, monkeypatch):
    monkeypatch.setattr(deadlines, "PATIENCE", 0.3)
    Path("slow.py").write_text(SLOW)
    with farm.Farm(farm.System("X", [[0.0]]), ENGINE, workers=1, retries=0) as opened:
        yield opened


def test_a_first_evaluation_is_warned_of_and_waited_for(workers, caplog):
    assert workers.submit([[2.5]], gradients=False).result().energy == 1
    assert "left to run" in caplog.text and "farm.timeout" in caplog.text


def test_a_later_one_is_judged_by_its_own_kind(workers):
    workers.submit([[0.0]], gradients=False).result()
    assert workers.submit([[0.5]]).result().gradient == [[0]]  # five energies
    with pytest.raises(farm.EvaluationError, match="timed out"):
        workers.submit([[60.0]], gradients=False).result()
