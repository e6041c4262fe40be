"""The parts of a ring polymer's step."""

import numpy as np
from support.jobs import pimd_job

from drivers.common.rings import dynamics
from drivers.common.rings.polymer import RingPolymer
from farm.runs.job_file import load_job


def test_with_no_bath_the_ring_conserves_its_energy_to_second_order():
    def drift(timestep, steps):
        job = load_job(pimd_job({"name": "qtip4pf"}, timestep=timestep, steps=steps))
        ring = job.driver_type(job)._rings[0][0]
        ring = ring._replace(times=np.full(4, np.inf))
        polymer = RingPolymer(job, job.settings, ring, None, job.rng())
        changes = []
        while not polymer.is_finished():
            polymer.advance(job.engine.potential(job.system), 1)
            observed = polymer.state.motion.observed
            changes.append(observed[dynamics.LATEST] - observed[dynamics.REFERENCE])
        assert observed[dynamics.HEAT] == 0
        return np.abs(changes).max()

    assert 3.5 < drift("0.2 fs", 100) / drift("0.1 fs", 200) < 4.5
