"""How energies are obtained: engines, backends, the cache, job files and run folders.

Names load on first use, so that the command line and engine processes start quickly.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from farm.api import Farm, run
    from farm.basics.errors import EvaluationError, InputError, RunError, Stopped
    from farm.chemistry.system import System
    from farm.child.calculator import Answer, Calculator
    from farm.engines.base import Engine, Program
    from farm.inputs.settings import Settings, quantity
    from farm.runs.driver import Driver
    from farm.runs.results import Analysis, Stage, Value
    from farm.runs.stored import load
    from farm.scheduling.requests import Request
    from farm.scheduling.walkers import Walker

_HOMES = {
    "api": ("Farm", "run"),
    "child.calculator": ("Answer", "Calculator"),
    "runs.driver": ("Driver",),
    "runs.results": ("Analysis", "Stage", "Value"),
    "engines.base": ("Engine", "Program"),
    "basics.errors": ("EvaluationError", "InputError", "RunError", "Stopped"),
    "inputs.settings": ("Settings", "quantity"),
    "scheduling.requests": ("Request",),
    "runs.stored": ("load",),
    "chemistry.system": ("System",),
    "scheduling.walkers": ("Walker",),
}

__all__ = [
    "Analysis",
    "Answer",
    "Calculator",
    "Driver",
    "Engine",
    "EvaluationError",
    "Farm",
    "InputError",
    "Program",
    "Request",
    "RunError",
    "Settings",
    "Stage",
    "Stopped",
    "System",
    "Value",
    "Walker",
    "load",
    "quantity",
    "run",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"farm.{module}"), name)
    raise AttributeError(f"module 'farm' has no attribute {name!r}")
