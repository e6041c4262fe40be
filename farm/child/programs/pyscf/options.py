"""A job's `options`, as attributes of PySCF's objects."""

from __future__ import annotations

import inspect
from typing import Any

from pyscf import lib

from farm.child.calculator import Refusal

_SOLVENT = 'write solvent = "water" beside the method'
# PySCF would overwrite these, or they would undo what the rest of the job says.
_INSTEAD = {
    **dict.fromkeys(("PCM", "SMD", "ddCOSMO", "ddPCM", "DDCOSMO", "DDPCM"), _SOLVENT),
    "density_fit": "write density_fit = true beside the method",
    "mol.atom": "the atoms come from system.geometry",
    "mol.unit": "write length_unit in [system]",
    **dict.fromkeys(
        ("mo_coeff", "mo_occ", "mo_energy", "e_tot", "converged", "cycles", "scf_summary"),
        "it is a result of the SCF, so remove it",
    ),
}


def nested(options: dict[str, Any]) -> dict[str, Any]:
    """With a key such as "grids.level" as a table in a table."""
    tree: dict[str, Any] = {}
    for key, value in options.items():
        name, _, rest = key.partition(".")
        if rest and isinstance(tree.setdefault(name, {}), dict):
            tree[name] = nested({**tree[name], rest: value})
        elif isinstance(value, dict):
            tree[name] = nested({**tree.get(name, {}), **value})
        else:
            tree[name] = value
    return tree


def configure(target: Any, options: dict[str, Any], path: str = "") -> None:
    """Set each attribute, or refuse one that would not take effect."""
    for name, value in options.items():
        key = path + name
        if key in _INSTEAD:
            raise Refusal(f"options.{key} would have no effect; {_INSTEAD[key]}")
        if name.startswith("_") or not hasattr(target, name):
            raise Refusal(f"options.{key}: PySCF's {type(target).__name__} has no such key")
        present = getattr(target, name)
        if isinstance(present, lib.StreamObject):
            if not isinstance(value, dict):
                raise Refusal(f"options.{key} is an object; set its keys, as in {key}.KEY = ...")
            configure(present, value, key + ".")
        elif inspect.ismethod(present) or (callable(present) and value):
            raise Refusal(
                f"options.{key} is a function in PySCF and not a setting, so a job cannot set it; "
                "call it from a function of your own, with the python engine"
            )
        elif isinstance(value, str) and value.lower() in ("true", "false"):
            raise Refusal(f"options.{key}: write {value.lower()} without quotes")
        else:
            setattr(target, name, value)
