"""What a checkpoint holds."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Saved:
    """The fields' names are those in the file."""

    once: dict[str, Any] = field(default_factory=dict)  # the values of `Run.once`, by name
    walkers: dict[str, list[Any]] = field(default_factory=dict)  # their states, by stage
    files: dict[str, int] = field(default_factory=dict)  # the lengths of trajectory files
    on_guide: list[str] = field(default_factory=list)  # the stages that ran without the engine
    has_results: bool = False  # the engine has answered the driver at least once
    spin: dict[str, Any] = field(default_factory=dict)  # the fields of a SpinRecord
    defaults: dict[str, Any] = field(default_factory=dict)  # that an upgraded state depends on

    def __bool__(self) -> bool:
        return bool(self.once or self.walkers)

    def without_engine(self) -> Saved:
        """Only the stages that ran on the guide, which stay valid if the engine changes."""
        walkers = {name: states for name, states in self.walkers.items() if name in self.on_guide}
        return Saved({}, walkers, self.files, list(walkers)) if walkers else Saved()
