"""What every chain, trajectory and ring polymer shares: a state, a step, and its observers."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from farm.basics.arrays import Floats
from farm.kernels.potential import Potential
from farm.scheduling.requests import Request, Results
from farm.scheduling.walkers import CompiledWalker


class Observer(NamedTuple):
    """It is shown the sampler before the round `first`, and before every so many after that."""

    observe: Callable[[Any], None]
    every: int
    first: int = 0

    def wait_from(self, rounds: int) -> int:
        """The rounds until it is next due, which are none if it is due now."""
        return self.first - rounds if rounds < self.first else (self.first - rounds) % self.every


class Sampler(CompiledWalker):
    """A method gives its round in two forms, and this runs it on any surface.

    For workers, a round is a `request` and a `step` with its results. On a compiled surface it is
    the compiled loop `steps`. Both must call the same kernels, so that they give the same bits.
    """

    end: int  # the rounds in all
    observers: Sequence[Observer] = ()
    size = 1  # the trajectories that it holds
    batch: Sequence[int] = (0,)  # those that it last advanced

    @property
    def rounds(self) -> int:
        """How many it has made."""
        raise NotImplementedError

    def request(self) -> Request:
        raise NotImplementedError

    def step(self, results: Results) -> None:
        raise NotImplementedError

    def steps(self, potential: Potential, count: int) -> int:
        """Make at most so many rounds, and return the evaluations that they took."""
        raise NotImplementedError

    def frames(self) -> list[Floats]:
        """Geometries that it holds now, unless it is still equilibrating."""
        raise NotImplementedError

    def is_finished(self) -> bool:
        return self.rounds >= self.end

    def progress(self) -> tuple[float, float]:
        return self.rounds, self.end

    def ask(self) -> Request | None:
        return None if self.is_finished() else self.request()

    def tell(self, results: Results) -> None:
        self.observe(1)
        self.step(results)

    def advance(self, potential: Potential, rounds: int) -> int:
        return self.steps(potential, self.observe(min(rounds, self.end - self.rounds)))

    def observe(self, wanted: int) -> int:
        """Call the observers that are due. Returns how many of the wanted rounds may follow."""
        for observer in self.observers if wanted else ():
            if (wait := observer.wait_from(self.rounds)) == 0:
                observer.observe(self)
            wanted = min(wanted, wait or observer.every)
        return wanted
