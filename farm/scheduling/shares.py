"""Dividing each host's cores and GPUs among workers that have several ranks, or GPUs."""

from collections import defaultdict
from collections.abc import Hashable

from farm.backends.base import Arrival, Share
from farm.basics.errors import counted
from farm.inputs.tables import FarmSettings


class NoRoom(Exception):
    """A worker's host has too few GPUs left."""


class Shares:
    """`expected` is how many workers are to come, if that is known."""

    def __init__(self, settings: FarmSettings, expected: int | None) -> None:
        self._settings = settings
        self._expected = expected
        self._by_host: dict[str, dict[Hashable, Share]] = defaultdict(dict)

    def take(self, arrival: Arrival) -> Share:
        """Workers that have too few cores share them all, which the pool warns of."""
        settings = self._settings
        others = self._by_host[arrival.host]
        if settings.nodes > 1:  # it has its nodes to itself
            self._gpus(arrival, set())
            return Share()
        gpus = self._gpus(arrival, {name for other in others.values() for name in other.gpus})
        free = sorted(arrival.cores.difference(*(other.cores for other in others.values())))
        # Spare cores are shared out too, so that two small runs need not meet on the first ones.
        ample = len(arrival.cores) // self._expected if self._expected else 0
        cores = free[: max(settings.cores, ample)] if len(free) >= settings.cores else []
        others[arrival.worker] = share = Share(tuple(cores), gpus)
        return share

    def _gpus(self, arrival: Arrival, taken: set[str]) -> tuple[str, ...]:
        wanted = self._settings.gpus // self._settings.nodes
        seen = arrival.gpus
        if seen.are_bound and len(seen.names) == wanted:
            return ()
        if len(free := [name for name in seen.names if name not in taken]) < wanted:
            raise NoRoom(
                f"it needs {counted(wanted, 'GPU')} (farm.gpus), and {len(free)} of the "
                f"{len(seen.names)} that it sees are free"
            )
        return tuple(free[:wanted])

    def give_back(self, worker: Hashable, host: str) -> None:
        self._by_host[host].pop(worker, None)
