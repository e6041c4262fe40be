"""Instantons, beside i-PI's."""

import time

import numpy as np
from support import peer_instanton
from support.jobs import run

from farm.cli import examples
from farm.runs.job_file import load_job

KELVINS = 120, 135, 150, 165, 180


def instantons():
    """i-PI is given the saddle point and its Hessian, and runs only one number of beads."""
    path = examples.available()["rate-malonaldehyde"]
    keys = {
        "rate.temperatures": [f"{kelvin} K" for kelvin in KELVINS],
        "rate.isotopes": {"D": {"6": "D"}},
    }
    keys |= {"farm.workers": 1}
    ours = run(path, **keys)
    cost = ours.summary["farm"]
    job = load_job(path, keys)
    started = time.perf_counter()
    found = [peer_instanton.compare(job, ours, name, T, 32) for name in ("", "D") for T in KELVINS]
    seconds = time.perf_counter() - started
    apart = max(abs(np.expm1(one.ours - one.theirs)) for one in found)
    return (
        f"{cost['computed']:,} evaluations in {cost['wall_seconds']:.0f} s; i-PI "
        f"{sum(one.gradients for one in found):,} in {seconds:.0f} s; within {apart:.2%}"
    )
