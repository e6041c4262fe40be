"""An engine that has been checked against its systems, and has been seen to start."""

from __future__ import annotations

import re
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
from farm.engines import revisions
from farm.engines.base import CompiledEngine, Engine
from farm.inputs.tables import FarmSettings


@dataclass(frozen=True)
class Prepared:
    engine: Engine
    role: str  # what messages call it, such as "guide"
    launch: Launch | None = None  # None for a compiled engine
    zeroth_order: tuple[Prepared, System] | None = None  # the surface that a compiled one corrects
    _traits: dict[Molecule, Traits] = field(default_factory=dict)

    @classmethod
    def of(
        cls, engine: Engine, systems: Sequence[System], settings: FarmSettings, role: str = "engine"
    ) -> Prepared:
        try:
            if role == "engine":
                engine.check_worker(settings)
            else:
                settings = settings.for_one_process()
            return cls._checked(engine, systems, settings, role)
        except InputError as error:
            raise InputError(re.sub("^engine", role, str(error))) from None

    @classmethod
    def _checked(
        cls, engine: Engine, systems: Sequence[System], settings: FarmSettings, role: str
    ) -> Prepared:
        if engine.needs_fit and role != "guide":
            raise InputError(f"engine.file: as the engine, {engine.name} needs a fitted file")
        for system in systems:
            engine.check_boundaries(system)
            engine.check(system)
        if not isinstance(engine, CompiledEngine):
            for system in systems if role == "engine" else ():
                engine.check_moments(system)
            scratch = str(settings.scratch) if settings.scratch else None
            launch = Launch(engine.program(), settings.threads, scratch, ranks=ranks_of(settings))
            molecules = tuple(dict.fromkeys(system.molecule for system in systems))
            identity, traits = probe(launch._replace(molecules=molecules))
            return cls(engine, role, launch._replace(expected=identity), None, traits)
        if (found := engine.zeroth_order()) is None:
            return cls(engine, role)
        under, system = found
        prepared = cls.of(under, [system], settings, "engine's zeroth-order surface")
        return cls(
            engine, role, None, (replace(prepared, role=f"{role}'s zeroth-order surface"), system)
        )

    @property
    def identity(self) -> Identity:
        return (self.launch and self.launch.expected) or Identity("", "")

    def programs(self) -> Iterator[Prepared]:
        """This engine if it is a program, or else the program that lies under it, if any."""
        if self.launch:
            yield self
        elif self.zeroth_order:
            yield from self.zeroth_order[0].programs()

    def traits(self, molecule: Molecule) -> Traits:
        """A molecule that was not checked at the start is checked now."""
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
