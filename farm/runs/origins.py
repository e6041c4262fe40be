"""What a run was begun from: its random streams, its geometry, and the entries of its lists.

A run stores these, so that it goes on from them whatever has been added to its job since.
"""

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np

from farm.runs.driver import Job


def begun_now(job: Job) -> Job:
    additions = {key: [getattr(job.settings, key)] for key in job.driver_type.growable}
    return replace(job, stream=_stream_of(job), additions=additions)


def _stream_of(job: Job) -> int:
    """It depends on the system and the state point, and not on how these are computed.

    Nor does it depend on where the system lies, or on the last digits of its file.
    """
    system = job.system
    if not job.driver_type.uses_engine:
        return 0
    if system.cell is None:
        shape = np.linalg.norm(system.positions - system.positions[0], axis=1).round(2)
    else:  # its volume, which is the same in any basis
        shape = np.abs([np.linalg.det(system.cell)])
    numbers = [*system.masses, *shape, *system.state.values(), *job.driver_type.state_point(job)]
    text = " ".join([job.driver_name, *(f"{number:.4g}" for number in numbers)])
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:4])


def origins_of(job: Job) -> dict[str, Any]:
    """As run.json holds them."""
    is_built = "smiles" in job.tables.get("system", {})
    return {
        "stream": job.stream,
        "additions": job.additions,
        "built_geometry": job.system.positions.tolist() if is_built else None,
    }


def with_origins(job: Job, stored: dict[str, Any]) -> Job:
    """Another version of RDKit builds another geometry, so a run keeps the one that it had."""
    additions = {}
    for key in job.driver_type.growable:
        before = stored["additions"].get(key, [])
        known = [entry for entries in before for entry in entries]
        new = [entry for entry in getattr(job.settings, key) if entry not in known]
        additions[key] = [*before, new] if new else before
    built = stored["built_geometry"]
    if origins_of(job)["built_geometry"] and np.shape(built) == job.system.positions.shape:
        job = job.at(np.array(built))
    return replace(job, stream=stored["stream"], additions=additions)
