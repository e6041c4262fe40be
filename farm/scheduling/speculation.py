"""Computing what walkers may ask for later, on workers that would otherwise be idle."""

from __future__ import annotations

import statistics
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

from farm.scheduling.requests import Batch, Request, Results

if TYPE_CHECKING:
    from farm.scheduling.coordinator import Coordinator

_UNLIKELY = 0.01
_WORTH = 5  # how many times dearer than making a guess an evaluation must be
_PATIENCE = 0.2  # of an evaluation's time
_TIMED = 9  # the latest guesses
_KEPT = 2048  # guesses of one walker


class Guess(NamedTuple):
    probability: float
    request: Request


class Speculator:
    """A walker that can look ahead. What it asks in the end does not depend on that."""

    def guess(self, known: Callable[[Request], Results | bool]) -> Guess | None:
        """The likeliest later request that is not under way.

        `known` gives a request's results, or else whether it is under way.
        """
        raise NotImplementedError


def _key(request: Request) -> bytes:
    return request.positions.tobytes()


class Speculation:
    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._guessed: dict[Any, dict[bytes, Batch]] = {}
        self._answered: list[Batch] = []
        self._guess_seconds: deque[float] = deque([0.0], _TIMED)
        self._idle_since = 0.0

    def claim(self, walker: Any, request: Request, orbitals: dict[int, bytes] | None) -> bool:
        """Whether the request was guessed, and so needs no submitting.

        A guess started from a copy of the walker's `orbitals`, and now continues them.
        """
        guessed = self._guessed.get(walker)
        if not guessed or (batch := guessed.pop(_key(request), None)) is None:
            return False
        self._coordinator.meter.discarded -= len(request.positions)
        if batch.owner is None:
            self._answered.append(batch)
        if orbitals is not None and not batch.missing:
            orbitals.update(batch.orbitals or {})
        batch.owner = walker
        batch.orbitals = orbitals
        return True

    def answered(self) -> list[Batch]:
        """Claimed guesses that had finished already."""
        answered = self._answered
        self._answered = []
        return answered

    def keep(self, batch: Batch) -> bool:
        """Take a finished batch if it is an unclaimed guess, also one from an earlier stage."""
        if is_guess := isinstance(batch.owner, Speculation):
            batch.owner = None
        return is_guess

    def forget(self, walker: Any) -> None:
        self._guessed.pop(walker, None)

    def fill_idle_workers(self, speculators: Iterable[Any], orbitals: dict[Any, Any]) -> None:
        scheduler = self._coordinator.scheduler
        if not scheduler or scheduler.spare_workers <= 0 or self._answered or scheduler.finished:
            return
        # The first guess may load or compile kernels, so it is the median time that counts.
        if scheduler.task_seconds <= _WORTH * statistics.median_low(self._guess_seconds):
            self._guess_seconds = deque([0.99 * each for each in self._guess_seconds], _TIMED)
            return
        # Results that are about to come would make for better guesses.
        self._idle_since = self._idle_since or time.monotonic()
        has_waited = time.monotonic() - self._idle_since > _PATIENCE * scheduler.task_seconds
        if not has_waited and scheduler.is_due_within(_PATIENCE):
            return
        self._idle_since = 0.0
        scheduler.dispatch()
        guesses = {walker: self._guess(walker) for walker in speculators}
        while guesses and scheduler.spare_workers > 0:
            walker = max(guesses, key=lambda walker: (guesses[walker] or (0,))[0])
            if (guess := guesses[walker]) is None or guess.probability < _UNLIKELY:
                return
            guessed = self._guessed.setdefault(walker, {})
            start = dict(orbitals[walker]) if walker in orbitals else None
            guessed[_key(guess.request)] = self._coordinator.submit(guess.request, start, self)
            self._coordinator.meter.discarded += len(guess.request.positions)
            scheduler.dispatch()
            if len(guessed) > _KEPT:
                del guessed[next(iter(guessed))]
            guesses[walker] = self._guess(walker)

    def _guess(self, walker: Speculator) -> Guess | None:
        guessed = self._guessed.get(walker, {})
        started = time.monotonic()

        def known(request: Request) -> Results | bool:
            batch = guessed.get(_key(request))
            return batch is not None and (bool(batch.missing) or batch.results)

        guess = walker.guess(known)
        self._guess_seconds.append(time.monotonic() - started)
        return guess
