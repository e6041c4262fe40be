"""What a driver says of its work: the stages that lie ahead, and the results so far."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Value(NamedTuple):
    """A result: a number or a list, with one standard error where it has one."""

    value: Any
    error: Any = None
    unit: str = ""


class Stage(NamedTuple):
    """A part of the work, for estimates: each walker asks for `rounds` batches, one by one."""

    name: str
    walkers: int
    batch: int
    rounds: int
    gradients: bool = True
    level: int | None = None  # on a ladder. Gradients are always those of its first

    @property
    def evaluations(self) -> int:
        return self.walkers * self.batch * self.rounds


class GuideWork(NamedTuple):
    """What a job does on the coordinator's own cores, for estimates."""

    evaluations: int  # of the guide
    walkers: int  # that share them
    stand_in: Any = None  # a potential as costly as the guide, if that has yet to be fitted
    fit_seconds: float = 0.0
    fit_bytes: float = 0.0
    sampling_seconds: float = 0.0  # of the sampling beside those evaluations, on one core


def uses_gradients(plan: Sequence[Stage]) -> bool:
    return any(stage.gradients and stage.evaluations for stage in plan)


@dataclass
class Analysis:
    """What is known so far. The first result is the headline."""

    results: dict[str, Value] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    data: dict[str, Any] = field(default_factory=dict)  # arrays and dictionaries, for data.h5
    failure: str | None = None  # why a run that reached its end has failed nonetheless


class Description(NamedTuple):
    """A run in words, for the start of its report."""

    answers: list[str]  # whole sentences, the main one first
    methods: str = ""  # what the driver did, as the methods section of a paper would say it
    is_sampled: bool = True  # its error bars are those of a run, which can converge
    tables: Sequence[tuple[str, Sequence[str], Sequence[Sequence[str]]]] = ()  # title, head, rows
