"""Sharing one stage's compiled walkers among MPI or Dask workers."""

import logging
import time
from collections import deque

from farm.backends.base import Launch
from farm.kernels.potential import Potential
from farm.scheduling.loans import Loans
from farm.scheduling.meter import Sample
from farm.scheduling.parcels import Parcel
from farm.scheduling.turns import Turn

_SHORTEST, _LONGEST = 0.5, 30.0  # seconds that a parcel stays with a worker
_COORDINATOR_SHARE = 0.25  # of its time, that packing and unpacking may take
_WAITING_SHARE = 0.02  # of a worker's time, that it may wait for that

log = logging.getLogger("pesfarm")


class Lending:
    """It takes walkers from `turns`, and puts them back there until they have finished."""

    def __init__(
        self, loans: Loans, launch: Launch, turns: deque[Turn], potential: Potential, threads: int
    ) -> None:
        self.out = 0  # the parcels that are away
        self._loans, self._launch, self._turns, self._potential = loans, launch, turns, potential
        self._threads = self._size = threads  # the walkers in a parcel
        self._packing, self._unpacking = Sample(), Sample()
        self._seconds, self._can_travel = _SHORTEST, True

    def send(self) -> None:
        """Give each free worker some of the walkers."""
        loans, turns = self._loans, self._turns
        while turns and self._can_travel and (worker := loans.free_worker()):
            started, size = time.thread_time(), min(self._size, -(-len(turns) // loans.workers))
            group = [turns.popleft() for _ in range(min(max(size, self._threads), len(turns)))]
            try:
                parcel = Parcel(group, self._potential, self._seconds)
            except Exception as error:  # a user's walker may hold anything
                log.info("These walkers cannot be sent, and stay on the coordinator: %r", error)
                turns.extendleft(group)
                self._can_travel = False
                break
            loans.lend(worker, self._launch, parcel.content, (self, parcel))
            self.out += 1
            self._packing.add(time.thread_time() - started)
        loans.demand = self.out + -(-len(turns) // self._threads) if self._can_travel else 0

    def receive(self) -> tuple[int, float]:
        """Take in what has come back. Returns the evaluations made, and the seconds spent."""
        total, busy = 0, 0.0
        while self._loans.ended:
            (lending, parcel), answer, seconds = self._loans.ended.popleft()
            if lending is not self:  # of an earlier stage, which ended with an error
                continue
            self.out -= 1
            if answer is None:
                self._turns.extendleft(parcel.turns)
                continue
            started = time.thread_time()
            further, evaluations = parcel.take_back(answer)
            self._turns.extend(further)
            self._unpacking.add(time.thread_time() - started)
            self._adapt(len(parcel.turns) - len(further), seconds)
            total, busy = total + evaluations, busy + seconds
        return total, busy

    def _adapt(self, finished: int, seconds: float) -> None:
        """Short-lived walkers travel many at a time, and large ones stay away for longer."""
        cost = self._packing.median() + self._unpacking.median()
        needed = cost * max(self._loans.workers / _COORDINATOR_SHARE, 1 / _WAITING_SHARE)
        fitting = int(finished * _SHORTEST / max(seconds, 1e-6))
        self._size = max(self._threads, min(fitting, 8 * self._size))
        self._seconds = min(max(_SHORTEST, needed), _LONGEST)

    def close(self) -> None:
        self._loans.demand = 0
