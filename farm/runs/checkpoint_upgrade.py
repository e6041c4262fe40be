"""From version 1 of the checkpoint to today's. Nothing else knows what version 1 held."""

import re
from typing import Any

import numpy as np

from farm.runs.encoding import decode

# The drivers' states, each known by some of its fields, and the fields that have new names.
_RENAMED = [
    ({"path", "centroids", "modes", "velocities", "ledger"}, {"ledger": "observed"}),
    ({"counts", "series", "differences", "kept", "ledger"}, {"ledger": "observed"}),
    ({"counts", "stages", "quaternion", "actions", "ledger"}, {"ledger": "observed"}),
    ({"motion", "snapshots", "excesses", "quiet"}, {"quiet": "control_variates"}),
]


def upgrade(encoded: Any, blob: bytes) -> dict[str, Any]:
    saved: dict[str, Any] = decode(_with_new_names(encoded), blob)
    saved["files"] = saved.pop("tapes")
    saved["defaults"] = {}
    _upgrade_values(saved)
    stages = saved["walkers"]
    rings = [_fields(state) for state in stages.get("dynamics", ())]
    if rings and {"motion", "snapshots", "excesses"} <= rings[0].keys():
        _upgrade_pimd(saved, rings)
    elif "path integrals" in stages and "corrections" in stages:  # of beta
        stages["corrected paths"] = stages.pop("corrections")
    return saved


def _with_new_names(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_new_names(item) for item in value]
    if not isinstance(value, dict):
        return value
    value = {key: _with_new_names(item) for key, item in value.items()}
    fields = {key for key, _ in value.get("table", ()) if isinstance(key, str)}
    for known_by, names in _RENAMED:
        if known_by <= fields:
            value["table"] = [[names.get(key, key), item] for key, item in value["table"]]
    return value


def _fields(state: Any) -> dict[str, Any]:
    """A named tuple may have been stored as a dictionary."""
    if hasattr(state, "_asdict"):
        return dict(state._asdict())
    return state if isinstance(state, dict) else {}


def _upgrade_values(saved: dict[str, Any]) -> None:
    values = saved["once"]
    follows_bonds = values.pop("following the bonds", False)
    if "equilibration 1 of 2" in saved["walkers"] and not follows_bonds:
        saved["defaults"]["mc.follow_bonds"] = False
    values.pop("taking remote points", None)
    rounds = [
        found[1] for name in values if (found := re.fullmatch(r"training \d+( of \d+)", name))
    ]
    for name in list(values):
        if rounds and re.fullmatch(r"geometries for training \d+", name):
            values[name + rounds[0]] = values.pop(name)


def _upgrade_pimd(saved: dict[str, Any], rings: list[dict[str, Any]]) -> None:
    """A run that lacks the control variates for a part of its length goes on without them.

    Each ring's corrected paths were walkers of their own, in the order of time and then of rings.
    """
    if not all(map(_has_control_variates, rings)):
        saved["defaults"]["pimd.quiet_every"] = 0
    paths = saved["walkers"].pop("corrections", ())
    if widths := [rows.shape[1] for rows in paths if rows.size]:
        atoms = _fields(rings[0]["motion"])["path"].shape[1]
        columns = _fields(_fields(rings[0]["motion"])["samples"])["sums"].shape[1]
        width = columns + 2 + (0 if saved["defaults"] else 2 * atoms + 3)
        assert width <= min(widths)
        waiting = np.full((2, width), np.inf)
        table = np.array([rows[:, :width] if rows.size else waiting for rows in paths])
        by_ring = [table[first :: len(rings), None] for first in range(len(rings))]
        saved["walkers"]["corrected paths"] = by_ring


def _has_control_variates(ring: dict[str, Any]) -> bool:
    if "control_variates" not in ring or not len(ring["control_variates"].log.steps):
        return False
    sums, motion, coefficients = ring["control_variates"], ring["motion"], ring["coefficients"]
    covered = (sums.samples.counts[0] + len(sums.log.steps)) * sums.log.every
    has_all_paths = len(coefficients) == len(ring["snapshots"]) and all(coefficients)
    has_begun_a_batch = motion.step[0] == 0 or sums.log.steps[0] >= 0
    return bool(has_all_paths and has_begun_a_batch and 2 * covered >= motion.samples.counts[0])
