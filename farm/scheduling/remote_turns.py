"""Compiled walkers on their way to a worker, their turns there, and their way back.

The coordinator keeps its own walkers meanwhile, and takes over only their new states and what
they wrote. So a checkpoint is whole at any time, and a lost worker costs no more than its turns.
"""

import functools
import hashlib
import io
import os
import pickle
import sys
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numba
import numpy as np

from farm.backends.base import Identity, Launch
from farm.basics.arrays import Integers
from farm.basics.errors import FarmError
from farm.basics.growing_file import GrowingFile
from farm.child.calculator import Calculator
from farm.engines.base import Program
from farm.kernels.potential import Potential
from farm.scheduling.potentials import ON_THIS_WORKER
from farm.scheduling.requests import note_files
from farm.scheduling.turns import Turn, take_turns


class _Returned(NamedTuple):
    states: list[Any]
    rounds: list[int]  # for each walker's next turn, or 0 if it has finished
    written: dict[int, bytes]  # by the number of the file
    notes: tuple[Integers, Integers]  # where the potential's parameters changed, and to which bits
    evaluations: int
    files: dict[str, str]  # the digests of those that a guide has read, by path


class _Packer(cloudpickle.Pickler):  # type: ignore[misc]
    """A file stays behind, and is known by its number."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.files: list[GrowingFile] = []

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, GrowingFile):
            return super().reducer_override(value)
        self.files.append(value)
        return _Recording, (len(self.files) - 1,)


class _Recording:
    """A worker's stand-in for a file. Its process has one set of walkers at a time."""

    written: dict[int, bytearray] = {}  # noqa: RUF012

    def __init__(self, number: int) -> None:
        self.write = self.written.setdefault(number, bytearray()).extend


class PackedWalkers:
    """Walkers that are to run for so many seconds. It raises whatever pickling them raises."""

    def __init__(self, turns: Sequence[Turn], potential: Potential, seconds: float) -> None:
        self.turns = turns
        self._potential = potential
        packer = _Packer(file := io.BytesIO())
        packer.dump((turns, potential, seconds))
        self.content = file.getvalue()
        self._files = packer.files

    def take_back(self, answer: bytes, files_read: dict[str, str]) -> tuple[list[Turn], int]:
        """Bring the walkers up to date. Returns those that go on, and the evaluations made."""
        if isinstance(returned := pickle.loads(answer), FarmError):
            raise returned
        note_files(files_read, returned.files)
        for turn, state in zip(self.turns, returned.states, strict=True):
            turn.walker.state = state
        for number, data in returned.written.items():
            self._files[number].write(data)
        places, bits = returned.notes
        self._potential.parameters.view(np.int64)[places] = bits
        pairs = zip(self.turns, returned.rounds, strict=True)
        further = [Turn(turn.walker, rounds) for turn, rounds in pairs if rounds]
        return further, returned.evaluations


class TurnTaker(Calculator):
    """What a worker runs for them, in a process beside its engine's."""

    def __init__(self, options: dict[str, Any], threads: int) -> None:
        super().__init__(options, options["threads"])
        self.version, self.content, _ = _identity()
        self._pool = ThreadPoolExecutor(self.threads)

    def take(self, packed: bytes) -> bytes:
        _Recording.written.clear()
        given, potential, seconds = pickle.loads(packed)
        turns = deque(given)
        bits = potential.parameters.view(np.int64)
        before = bits.copy()
        until = time.monotonic() + seconds
        work = functools.partial(take_turns, turns, potential)
        try:
            shifts = list(self._pool.map(work, [until] * self.threads))
        except FarmError as error:  # the method's own verdict, which no other worker would change
            return pickle.dumps(error)
        finally:  # a guide that fails here may yet work elsewhere, so this worker is given up
            ON_THIS_WORKER.check()
        rounds = {id(turn.walker): turn.rounds for turn in turns}
        places = (bits != before).nonzero()[0]
        returned = _Returned(
            states=[turn.walker.state for turn in given],
            rounds=[rounds.get(id(turn.walker), 0) for turn in given],
            written={number: bytes(data) for number, data in _Recording.written.items()},
            notes=(places, bits[places]),
            evaluations=sum(shift.evaluations for shift in shifts),
            files=ON_THIS_WORKER.files(),
        )
        return bytes(cloudpickle.dumps(returned))


@functools.cache
def _identity() -> Identity:
    """A worker with other code or other libraries would give other bits, or worse."""
    top = Path(__file__).parents[2]
    digest = hashlib.sha256()
    for path in sorted([*top.glob("farm/**/*.py"), *top.glob("drivers/**/*.py")]):
        digest.update(path.read_bytes())
    python = ".".join(map(str, sys.version_info[:2]))
    version = f"Python {python}, NumPy {np.__version__} and Numba {numba.__version__}"
    return Identity(version, digest.hexdigest())


def launch_for_turns(threads: int, scratch: str | None) -> Launch:
    """Its libraries get one thread each, since the threads go to the walkers."""
    paths = tuple(map(os.path.abspath, sys.path))  # for a user's own driver
    program = Program(f"{__name__}:{TurnTaker.__name__}", {"threads": threads}, paths=paths)
    return Launch(program, 1, scratch, _identity())
