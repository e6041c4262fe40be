"""One geometry at a level that is a weighted sum of calculations. Each is a task of its own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from farm.scheduling.prepared import Prepared
from farm.scheduling.requests import Batch, Request

_SLOTS = 2**32  # for each program, so that a walker keeps the orbitals of every term


class TermBatch(Batch):
    """The geometry at one of the calculations."""

    __slots__ = ("sum",)

    def __init__(self, of_sum: "SummedEnergies", program: int) -> None:
        whole = of_sum.whole
        request = Request(
            whole.request.positions[of_sum.index][None],
            whole.request.gradients,
            slots=[(1 + program) * _SLOTS + whole.slot(of_sum.index)],
        )
        super().__init__(whole.molecule, request, whole.orbitals)
        self.program = program
        self.sum = of_sum


class SummedEnergies:
    """An energy that another term yields, as CCSD(T) yields MP2, is taken from that.

    `weights` are by the number of each of the `programs`.
    """

    def __init__(
        self, whole: Batch, index: int, weights: dict[int, float], programs: list[Prepared]
    ) -> None:
        self.whole = whole
        self.index = index
        self.is_fresh = False  # some term was computed, and not taken from the cache
        self._weights = weights
        self._programs = programs
        self._terms = {number: TermBatch(self, number) for number in weights}
        self._sources = {} if whole.request.gradients else self._sources_of_terms()
        self._unsettled = set(weights)

    def _sources_of_terms(self) -> dict[int, int]:
        """For each term that another yields, the cheapest such that is itself computed."""
        pairs = [
            (lower, higher)
            for higher in self._weights
            for lower in self._weights
            if self._programs[higher].engine.yields(self._programs[lower].engine)
        ]
        yielded = {lower for lower, _ in pairs}
        return {lower: higher for lower, higher in pairs if higher not in yielded}

    def first_terms(self) -> list[TermBatch]:
        return [term for number, term in self._terms.items() if number not in self._sources]

    def settle(self, term: TermBatch, store: Callable[[Batch, float], None]) -> list[TermBatch]:
        """Take in a finished term. Returns those that it was to yield, and has not.

        A result from an earlier release's cache yields nothing. `store` caches what is yielded.
        """
        before = len(self._unsettled)
        self._unsettled.remove(term.program)
        details = term.results.details.get(0, {})
        lacking = []
        for number in (lower for lower, source in self._sources.items() if source == term.program):
            other = self._terms[number]
            energy = details.get("yields", {}).get(self._programs[number].engine.yielded_as)
            if term.results.errors:
                other.fail(0, term.results.errors[0])
            elif energy is None:
                lacking.append(other)
                continue
            else:
                other.fill(0, energy, None, _without_yields(details))
                store(other, energy)
            self._unsettled.remove(number)
        self.whole.partly += (before - len(self._unsettled)) / len(self._weights) - self.is_whole
        return lacking

    @property
    def is_whole(self) -> bool:
        return not self._unsettled

    def hand_over(self) -> float:
        """Give the geometry's result to the batch that asked for it. Returns its seconds."""
        whole = self.whole
        terms = list(self._terms.values())
        seconds = sum(term.results.seconds for term in terms)
        whole.results.seconds += seconds
        if failed := [term for term in terms if term.results.errors]:
            whole.refusal = whole.refusal or failed[0].refusal
            whole.fail(self.index, failed[0].results.errors[0])
            return seconds
        weights = np.array(list(self._weights.values()))
        energy = weights @ [term.results.energies[0] for term in terms]
        gradient = np.tensordot(weights, [term.results.gradients for term in terms], 1)
        details: dict[str, Any] = {}
        for term in reversed(terms):
            details |= _without_yields(term.results.details.get(0, {}))
        whole.fill(self.index, energy, gradient.tobytes(), details)
        return seconds


def _without_yields(details: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in details.items() if key != "yields"}
