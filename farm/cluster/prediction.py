"""A run's time on more workers, by simulating the scheduler with measured task times."""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from farm.backends.mpi_world import CHUNK_SECONDS
from farm.runs.results import Stage

_EVENTS = 20_000  # simulated for one stage; the rest is extrapolated


def predicted_seconds(plan: Sequence[Stage], workers: int, timings: Mapping[str, Any]) -> float:
    """`timings` is the group "farm" of a run's data."""
    stages = sum(_stage_seconds(stage, workers, timings) for stage in plan if stage.evaluations)
    return float(timings["start_seconds"] + stages)


def _stage_seconds(stage: Stage, workers: int, timings: Mapping[str, Any]) -> float:
    # A very wide stage is simulated as a narrower one, with a slower coordinator to match.
    narrowing = max(
        1, min(stage.walkers * stage.batch * 4 // _EVENTS, stage.walkers, workers // 64)
    )
    narrow = stage._replace(walkers=round(stage.walkers / narrowing))
    workers = round(workers * narrow.walkers / stage.walkers)
    width = narrow.walkers * narrow.batch
    tasks = np.asarray(timings["task_seconds"])
    chunk = max(1, min(CHUNK_SECONDS // tasks.mean(), math.ceil(width / workers)))
    rng = np.random.default_rng(0)

    def durations() -> Iterator[float]:
        while True:
            yield from (rng.permutation(tasks) + timings["travel_seconds"] / chunk).tolist()

    def simulate(rounds: int) -> float:
        costs = narrowing * timings["result_seconds"], narrowing * timings["round_seconds"]
        return _simulate(narrow._replace(rounds=rounds), workers, durations(), *costs)

    rounds = max(4, _EVENTS // width)
    if stage.rounds <= rounds:
        return simulate(stage.rounds)
    short = simulate(rounds // 4)
    long = simulate(rounds)
    return long + (stage.rounds - rounds) * (long - short) / (rounds - rounds // 4)


def _simulate(
    stage: Stage, workers: int, durations: Iterator[float], per_result: float, per_round: float
) -> float:
    """The coordinator does one thing at a time, and hands out tasks in the order asked."""
    queue = deque(walker for walker in range(stage.walkers) for _ in range(stage.batch))
    answered = [0] * stage.walkers
    running = list[tuple[float, int]]()
    now = 0.0
    while queue or running:
        while queue and len(running) < workers:
            heapq.heappush(running, (now + next(durations), queue.popleft()))
        finished, walker = heapq.heappop(running)
        now = max(now, finished) + per_result
        answered[walker] += 1
        if answered[walker] % stage.batch == 0:
            now += per_round
            if answered[walker] < stage.batch * stage.rounds:
                queue.extend(itertools.repeat(walker, stage.batch))
    return now
