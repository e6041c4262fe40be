"""run.json: what a run was begun with, which the job must match to resume it."""

from pathlib import Path
from typing import Any

from farm.runs.stored import read_json, write_json

FORMAT = 2
RECORD = "run.json"

# The defaults of version 1 that have changed since.
_FIRST_DEFAULTS: dict[str, Any] = {
    "beta.conformers": "given",
    "imls.gradients": False,
    "mc.equilibration": 0,
    "pimc.equilibration": 0,
    "pimd.equilibration": 0,
    "qct.modes_of": "system",
    "qct.refinements": 0,
    "qct.window": [-0.1, 0.1],
}


def write_record(folder: Path, record: dict[str, Any]) -> None:
    write_json(folder / RECORD, record, FORMAT)


def read_record(folder: Path) -> dict[str, Any]:
    record = read_json(folder / RECORD, FORMAT)
    return record if record["format"] == FORMAT else _upgrade(record)


def _upgrade(record: dict[str, Any]) -> dict[str, Any]:
    """From version 1, which gained keys as it went, and stored no defaults."""
    physics = record["physics"]
    defaults = {key: old for key, old in _FIRST_DEFAULTS.items() if physics.get(key, old) == old}
    additions = {}
    if physics["driver"] == "beta":
        additions["temperatures"] = [physics["beta.temperatures"]]
        physics["beta.conformers"] = "given"
    for key in "beta.wall", "mc.wall", "pimc.wall", "pimd.wall":
        if physics.get(key, "") is None:
            defaults[key] = physics[key] = ""
    if physics["driver"] == "pimd" and physics.get("pimd.quiet_every") is None:
        defaults["pimd.quiet_every"] = None
    if physics["driver"] == "mc":
        if physics.get("mc.follow_bonds") is None:
            defaults["mc.follow_bonds"] = None
        # These two stood for whatever suits the guide.
        if physics["mc.guide_steps"] == 2000:
            defaults["mc.guide_steps"] = None
        moves = {key: share for key, share in physics.items() if key.startswith("mc.moves.")}
        if list(moves.values()) == [4.0, 0.5, 2.0, 3.5]:
            defaults["mc.moves"] = None
    gained = {
        "guide_files": {},
        "programs": {},
        "revision": 1,
        "is_checked": None,
        "is_spin_checked": None,
        "notes": [],
        "defaults": defaults,
        "origins": {"stream": 0, "additions": additions, "built_geometry": None},
        "unrecorded": [*{"system.masses (beyond three decimals)"} - physics.keys()],
    }
    return gained | record
