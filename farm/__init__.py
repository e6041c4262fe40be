"""How energies are obtained: engines, backends, the cache, job files and run folders.

Names load on first use, so that the command line and engine processes start quickly.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from farm.api import Farm
    from farm.child.calculator import Answer, Calculator
    from farm.driver import Analysis, Driver, Stage, Value
    from farm.engines.base import Engine, Program
    from farm.errors import EvaluationError, InputError, RunError, Stopped
    from farm.inputs.settings import Settings, quantity
    from farm.requests import Request
    from farm.runs.runner import run
    from farm.runs.stored import load
    from farm.system import System
    from farm.walkers import Walker

_HOMES = {
    "api": ("Farm",),
    "child.calculator": ("Answer", "Calculator"),
    "driver": ("Analysis", "Driver", "Stage", "Value"),
    "engines.base": ("Engine", "Program"),
    "errors": ("EvaluationError", "InputError", "RunError", "Stopped"),
    "inputs.settings": ("Settings", "quantity"),
    "requests": ("Request",),
    "runs.runner": ("run",),
    "runs.stored": ("load",),
    "system": ("System",),
    "walkers": ("Walker",),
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
