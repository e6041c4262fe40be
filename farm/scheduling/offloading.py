"""Sharing one stage's compiled walkers among MPI or Dask workers."""

import logging
import time
from collections import deque

from farm.backends.base import Launch
from farm.kernels.potential import Potential
from farm.scheduling.meter import Sample
from farm.scheduling.remote_turns import PackedWalkers
from farm.scheduling.remote_workers import RemoteWorkers
from farm.scheduling.turns import Turn

_SHORTEST, _LONGEST = 0.5, 30.0  # seconds that walkers stay with a worker
_COORDINATOR_SHARE = 0.25  # of its time, that packing and unpacking may take
_WAITING_SHARE = 0.02  # of a worker's time, that it may wait for that

log = logging.getLogger("pesfarm")


class Offloading:
    """It takes walkers from `turns`, and puts them back there until they have finished."""

    def __init__(
        self,
        remote: RemoteWorkers,
        launch: Launch,
        turns: deque[Turn],
        potential: Potential,
        threads: int,
        files_read: dict[str, str],
    ) -> None:
        self._files_read = files_read  # by a guide that is a program, on the workers
        self.out = 0  # the groups of walkers that are away
        self._remote = remote
        self._launch = launch
        self._turns = turns
        self._potential = potential
        self._threads = threads
        self._size = threads  # the walkers in a group
        self._packing = Sample()
        self._unpacking = Sample()
        self._seconds = _SHORTEST
        self._can_travel = True

    def send(self) -> None:
        """Give each free worker some of the walkers."""
        remote = self._remote
        turns = self._turns
        while turns and self._can_travel and (worker := remote.free_worker()):
            started = time.thread_time()
            size = min(self._size, -(-len(turns) // remote.workers))
            group = [turns.popleft() for _ in range(min(max(size, self._threads), len(turns)))]
            try:
                packed = PackedWalkers(group, self._potential, self._seconds)
            except Exception as error:  # a user's walker may hold anything
                log.info("These walkers cannot be sent, and stay on the coordinator: %r", error)
                turns.extendleft(group)
                self._can_travel = False
                break
            remote.send_walkers(worker, self._launch, packed.content, (self, packed))
            self.out += 1
            self._packing.add(time.thread_time() - started)
        remote.demand = self.out + -(-len(turns) // self._threads) if self._can_travel else 0

    def receive(self) -> tuple[int, float]:
        """Take in what has come back. Returns the evaluations made, and the seconds spent."""
        total = 0
        busy = 0.0
        while self._remote.ended:
            (offloading, packed), answer, seconds = self._remote.ended.popleft()
            if offloading is not self:  # of an earlier stage, which ended with an error
                continue
            self.out -= 1
            if answer is None:
                self._turns.extendleft(packed.turns)
                continue
            started = time.thread_time()
            further, evaluations = packed.take_back(answer, self._files_read)
            self._turns.extend(further)
            self._unpacking.add(time.thread_time() - started)
            self._adapt(len(packed.turns) - len(further), seconds)
            total += evaluations
            busy += seconds
        return total, busy

    def _adapt(self, finished: int, seconds: float) -> None:
        """Short-lived walkers travel many at a time, and large ones stay away for longer."""
        cost = self._packing.median() + self._unpacking.median()
        needed = cost * max(self._remote.workers / _COORDINATOR_SHARE, 1 / _WAITING_SHARE)
        fitting = int(finished * _SHORTEST / max(seconds, 1e-6))
        self._size = max(self._threads, min(fitting, 8 * self._size))
        self._seconds = min(max(_SHORTEST, needed), _LONGEST)

    def close(self) -> None:
        self._remote.demand = 0
