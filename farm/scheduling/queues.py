"""The tasks that wait for a worker, and which of them an idle worker should take."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Generic, TypeVar

from farm.scheduling.pool import Worker

Task = TypeVar("Task")

_USABLE = 0.9  # of a host's memory


class Queue(Generic[Task]):
    """The tasks of one program. `guess` ranks it among the others until a task has been timed."""

    def __init__(self, guess: float) -> None:
        self.tasks: deque[Task] = deque()
        self.seconds = math.inf  # a running estimate for one task
        self.memory = 0.0  # the most bytes that one may take, if the program says
        self.takes_batches = False
        self.busy: set[Worker] = set()
        self._guess = guess

    @property
    def rank(self) -> tuple[float, float]:
        return self.seconds, self._guess

    def note(self, seconds: float) -> None:
        """It is quick to rise and slow to fall, since too large a chunk leaves workers idle."""
        self.seconds = max(seconds, 0.9 * self.seconds if self.seconds < math.inf else 0.0, 1e-7)


def next_for(worker: Worker, queues: Sequence[Queue[Task]]) -> Queue[Task] | None:
    """The longest tasks go first, so that the short ones fill the gaps at the end.

    A task that its host has no memory left for waits, and a smaller one runs in its place.
    """
    waiting = [queue for queue in queues if queue.tasks]
    if len(queues) > 1 and worker.memory:
        taken = sum(q.memory for q in queues for other in q.busy if other.host == worker.host)
        waiting = [q for q in waiting if not taken or taken + q.memory < _USABLE * worker.memory]
    return max(waiting, key=lambda queue: queue.rank, default=None)
