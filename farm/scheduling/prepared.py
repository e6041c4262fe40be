"""An engine that has been checked against its systems, and has been seen to start."""

from __future__ import annotations

import contextlib
import functools
import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from farm.backends.base import Identity, Launch
from farm.backends.process import probe
from farm.backends.ranks import ranks_of
from farm.basics.errors import InputError
from farm.cache.records import Calculation
from farm.chemistry.molecule import Molecule
from farm.chemistry.system import System
from farm.child.calculator import Traits
from farm.engines import hosted, revisions
from farm.engines.base import CompiledEngine, Engine
from farm.inputs.tables import FarmSettings
from farm.scheduling.requests import SIDE


@contextlib.contextmanager
def _named(role: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(re.sub("^engine", role, str(error))) from None


def _check_systems(engine: Engine, systems: Sequence[System], role: str) -> None:
    if engine.needs_fit and role != "guide":
        raise InputError(f"engine.file: as the engine, {engine.name} needs a fitted file")
    for system in systems:
        engine.check_boundaries(system)
        engine.check(system)


@dataclass(frozen=True)
class Prepared:
    engine: Engine
    role: str  # what messages call it, such as "guide"
    launch: Launch | None = None  # None for a compiled engine
    zeroth_order: tuple[Prepared, System] | None = None  # the surface that a compiled one corrects
    _traits: dict[Molecule, Traits] = field(default_factory=dict)
    terms: tuple[tuple[float, Prepared], ...] = ()  # of a sum, with their weights
    ladder: tuple[Prepared, ...] = ()  # cheaper levels, which the same workers compute
    side: Prepared | None = None  # a program for something else than the energy, on those too

    @classmethod
    def of(
        cls,
        engine: Engine,
        systems: Sequence[System],
        settings: FarmSettings,
        role: str = "engine",
        ladder: Sequence[Engine] = (),
        side: Engine | None = None,
    ) -> Prepared:
        with _named(role):
            if role == "engine":
                for _, part in engine.summands() or [(1.0, engine)]:
                    part.check_worker(settings)
            else:
                settings = settings.for_one_process()
            prepared = cls._checked(engine, systems, settings, role)
        levels = []
        for number, level in enumerate(ladder, start=1):
            with _named(name := f"ladder[{number}]"):
                levels.append(cls._farmed(level, systems, settings, name))
        if side:
            with _named(side.name):
                alone = cls._farmed(side, systems, settings.for_one_process(), side.name)
            prepared = replace(prepared, side=alone)
        return replace(prepared, ladder=tuple(levels))._with_all_programs()

    @classmethod
    def _farmed(
        cls, engine: Engine, systems: Sequence[System], settings: FarmSettings, role: str
    ) -> Prepared:
        """It runs in engine processes, even if it is compiled."""
        if summands := engine.summands():
            terms = [
                (weight, cls._farmed(part, systems, settings, f"{role}'s term {number}"))
                for number, (weight, part) in enumerate(summands, start=1)
            ]
            return cls(engine, role, terms[0][1].launch, terms=tuple(terms))
        _check_systems(engine, systems, role)
        if isinstance(engine, CompiledEngine):
            program = hosted.program_of(engine, systems[0])
        else:
            for system in systems if role == "engine" or "engine's term" in role else ():
                engine.check_moments(system)
            program = engine.program()
        scratch = str(settings.scratch) if settings.scratch else None
        launch = Launch(program, settings.threads, scratch, ranks=ranks_of(settings))
        molecules = tuple(dict.fromkeys(system.molecule for system in systems))
        identity, traits = probe(launch._replace(molecules=molecules))
        return cls(engine, role, launch._replace(expected=identity), None, traits)

    @property
    def is_one_program(self) -> bool:
        return not (self.launch and (self.terms or self.ladder or self.side))

    def _with_all_programs(self) -> Prepared:
        if not self.launch or self.is_one_program:
            return self
        others = [(one.launch.program, one.identity) for one in self.calculations if one.launch]
        return replace(self, launch=self.launch._replace(others=tuple(others[1:])))

    @classmethod
    def _checked(
        cls, engine: Engine, systems: Sequence[System], settings: FarmSettings, role: str
    ) -> Prepared:
        if not isinstance(engine, CompiledEngine):
            return cls._farmed(engine, systems, settings, role)
        _check_systems(engine, systems, role)
        if (found := engine.zeroth_order()) is None:
            return cls(engine, role)
        under, system = found
        prepared = cls.of(under, [system], settings, "engine's zeroth-order surface")
        return cls(
            engine, role, None, (replace(prepared, role=f"{role}'s zeroth-order surface"), system)
        )

    @property
    def identity(self) -> Identity:
        if self.terms:
            versions = dict.fromkeys(term.identity.version for _, term in self.terms)
            return Identity(" and ".join(filter(None, versions)), "")
        return (self.launch and self.launch.expected) or Identity("", "")

    def programs(self) -> Iterator[Prepared]:
        """The programs of this engine and of its ladder, or the one under a compiled engine."""
        if self.terms:
            yield from (term for _, term in self.terms)
        elif self.launch:
            yield self
        elif self.zeroth_order:
            yield from self.zeroth_order[0].programs()
        for level in self.ladder:
            yield from level.programs()

    @functools.cached_property
    def calculations(self) -> list[Prepared]:
        """The programs, in the order of their numbers. One that levels share stands once."""
        different: dict[str, Prepared] = {}
        for program in *self.programs(), *filter(None, [self.side]):
            different.setdefault(program._key, program)
        return list(different.values())

    @property
    def _key(self) -> str:
        assert self.launch is not None
        return json.dumps([self.engine.name, self.launch.program.options, self.identity])

    def level(self, place: int | None) -> Prepared:
        if place == SIDE and self.side:
            return self.side
        return self if place is None else self.ladder[place]

    @property
    def lowest(self) -> int | None:
        """The place of the cheapest level, which is the only one that is asked for gradients."""
        return 0 if self.ladder else None

    @property
    def cheapest(self) -> Prepared:
        return self.level(self.lowest)

    def weights(self, place: int | None) -> dict[int, float]:
        """Of each calculation in the engine, or in a level of its ladder."""
        numbers = [calculation._key for calculation in self.calculations]
        weights: dict[int, float] = defaultdict(float)
        for weight, term in self.level(place).terms or [(1.0, self.level(place))]:
            weights[numbers.index(term._key)] += weight
        return dict(weights)

    def traits(self, molecule: Molecule) -> Traits:
        """A molecule that was not checked at the start is checked now."""
        if self.terms:
            parts = [(abs(weight), term.traits(molecule)) for weight, term in self.terms]
            return Traits(
                has_gradient=all(traits.has_gradient for _, traits in parts),
                gradient_error=max(weight * traits.gradient_error for weight, traits in parts),
                tells_spins_apart=all(traits.tells_spins_apart for _, traits in parts),
            )
        if self.launch and molecule not in self._traits and not molecule.is_trial:
            self._traits.update(probe(self.launch._replace(molecules=(molecule,)))[1])
        return self._traits.get(molecule, Traits())

    def _description(self, molecule: Molecule) -> dict[str, Any]:
        assert self.launch is not None
        seen = molecule if self.engine.takes_moments else molecule._replace(moments=None)
        return {
            "engine": self.engine.name,
            "options": self.launch.program.options,
            "version": self.identity.version,
            "content": self.identity.content,
            **seen.description(),
        }

    def oldest_sound_revision(self, molecule: Molecule) -> int:
        return revisions.oldest_sound(self._description(molecule))

    def contexts(self, molecule: Molecule) -> list[Calculation]:
        """All of the cache key but the positions: today's, then those that still hold."""
        description, oldest = self._description(molecule), self.oldest_sound_revision(molecule)
        return [
            Calculation.of(description | ({"revision": revision} if revision > 1 else {}))
            for revision in range(revisions.revision_of(self.engine.name), oldest - 1, -1)
        ]
