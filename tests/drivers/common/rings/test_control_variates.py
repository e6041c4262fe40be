"""The estimators with control variates, against exact path integrals, with any Hessian."""

import numpy as np
import pytest
from support import diatomic, paths
from support.jobs import assert_within, model_job, pimd_job, run

import farm
from drivers.common.rings.control_variates import PathBatch, combined
from drivers.common.rings.local import fourth_order_gradients, fourth_order_shares
from drivers.common.rings.pair_variates import Neighbourhoods, pair_variates
from drivers.common.rings.snapshots import Corrected, Snapshot
from farm.chemistry import units
from farm.kernels.potential import predict
from farm.runs.job_file import load_job
from farm.scheduling.requests import Results

MODEL = {"temperature": 1.0, "timestep": 0.01, "beads": 8, "equilibration": 1000, "quiet_every": 8}
ORDERS = {"delta_a_quiet_virial": 2, "delta_a_quiet": 4}


def midpoint(model, order):
    masses = [2 / (1 + (1 - at) * (np.sqrt(2) - 1)) ** 2 for at in (0.499, 0.501)]
    return np.diff([paths.free_energy(model, m, 1.0, 8, order) for m in masses])[0] / 0.002


def test_a_harmonic_well_has_no_noise():
    found = run(model_job("harmonic", pimd=MODEL | {"steps": 4000, "final_masses": [2.0]})).results
    assert found["delta_a_quiet_virial"].value == pytest.approx(midpoint("harmonic", 2), rel=1e-5)


@pytest.mark.parametrize(
    "guide",
    [None, pytest.param({"depth": 0.8}, marks=pytest.mark.validate), {"depth": 1.8, "beads": 2}],
    ids=str,
)
def test_a_double_well_has_no_bias(guide):
    job = model_job("double-well", pimd=MODEL | {"steps": 300_000, "final_masses": [2.0]})
    if guide:
        job["guide"] = {"name": "double-well", "depth": guide["depth"]}
        job["pimd"] |= {"correct_every": 200, "corrected_beads": guide.get("beads", 8)}
    found = run(job).results
    for key, order in ORDERS.items():
        assert_within(found[key], midpoint("double-well", order), precision=0.012)


def test_a_free_rotor_has_no_bias_and_far_less_noise():
    job = pimd_job(diatomic.surface(), "oh.xyz", temperature="500 K", beads=16, lambdas=3)
    found = run(job, pimd__timestep="0.4 fs", pimd__equilibration=1000, pimd__steps=12_000).results
    ratio = np.log(diatomic.isotope("D")[1] / diatomic.isotope("H")[1])
    exact = -500 * units.KELVIN * (diatomic.exact(500)["ln_beta_H"] / 1000 + 1.5 * ratio)
    assert_within(found["delta_a_quiet"], exact / units.KCAL_PER_MOL, precision=0.002)
    assert found["delta_a_quiet"].error < found["delta_a_virial_ti"].error / np.sqrt(10)


def test_each_variate_is_a_field_times_the_gradient_less_its_divergence():
    """The variates are linear in the gradient, which gives their fields, and so the divergences."""
    job = load_job(pimd_job({"name": "qtip4pf"}, lambdas=1))
    ring, pairs = job.driver_type(job)._rings[0][0], Neighbourhoods.of(job.system)
    path = job.system.positions + np.random.default_rng(0).normal(0, 0.2, (4, 3, 3))
    steps = np.eye(path.size).reshape(-1, *path.shape)

    def variates(x, gradients):
        """With the springs' part cancelled, so that `gradients` are those of the ring's energy."""
        bends = 2 * x - np.roll(x, 1, 1) - np.roll(x, -1, 1)
        springs = 4 / ring.beta**2 * ring.masses.values[:, None] * bends
        return pair_variates(ring, pairs, x, 4 * (gradients - springs))

    fields = lambda x: variates(x, steps) - variates(x, 0 * steps)  # noqa: E731
    divergences = (fields(path + 1e-4 * steps) - fields(path - 1e-4 * steps)).sum(axis=0) / 2e-4
    sizes = np.abs(fields(path + 0 * steps)).max(axis=0)
    found = -ring.beta * variates(path[None], 0 * path[None])[0]
    assert found / sizes == pytest.approx(divergences / sizes, abs=1e-5)
    assert np.sum(np.abs(found / sizes) > 0.1) > 10


def test_a_wall_adds_no_bias():
    """It squeezes the angle, so it acts much of the time."""
    job = pimd_job({"name": "qtip4pf"}, beads=8, lambdas=1, equilibration=1000, steps=120_000)
    wall = {
        "pimd__wall": "distance(2, 3) < 1.56",
        "pimd__wall_width": 0.02,
        "pimd__quiet_every": 16,
    }
    found = run(job, **wall).results
    assert_within(found["delta_a_virial"], found["delta_a_quiet_virial"].value, precision=0.012)


def test_they_are_the_same_in_an_extended_run_and_leave_the_other_estimators_alone():
    job = pimd_job({"name": "qtip4pf"}, beads=16, lambdas=1, steps=2000, quiet_every=4)
    run(job, pimd__steps=777)
    found, without = run(job).results, run(job, "without", pimd__quiet_every=0).results
    assert found == run(job, "long").results and "delta_a_quiet" in found
    best = {"delta_a", "delta_a_by_atom"}
    assert all(found[key] == without[key] for key in without.keys() - best)
    assert found["delta_a"] == found["delta_a_quiet"]
    assert without["delta_a"] == without["delta_a_virial_ti"]


def test_they_are_refused_on_a_farmed_engine():
    with pytest.raises(farm.InputError, match="compiled surface"):
        run(pimd_job(quiet_every=4))


def test_a_few_beads_give_the_engines_own_estimator_on_average():
    """With the path shifted to each bead in turn. The difference is of second order."""
    job = load_job(pimd_job({"name": "hooh"}, "hooh.xyz", lambdas=1, beads=8))
    ring, pairs = job.driver_type(job)._rings[0][0], Neighbourhoods.of(job.system)
    guide = job.engine.potential(job.system)
    path = job.system.positions + np.random.default_rng(0).normal(0, 0.05, (8, 4, 3))
    none = [[np.zeros(2 + len(own)) for own in pairs.columns]] * 2

    def rows(x, beads, scale):
        snapshot = Snapshot(ring, guide, x, beads, True)
        found = Results(*((scale - 1) * values for values in predict(guide, snapshot.geometries)))
        return Corrected(snapshot, found).control_variate_rows(pairs, none)[:, 5:9]

    # The engine is 1% stiffer, so its V_TI and that term's gradient are 2% larger.
    gradients, batch = predict(guide, path)[1][None], PathBatch(ring, pairs, guide, path[None])
    stiffening = fourth_order_gradients(ring, guide, path[None], gradients, gradients)
    exact = combined(batch.columns(1.01 * gradients + 1.01**2 * stiffening, 4), none[1])
    exact += fourth_order_shares(ring, (1.01 * gradients) ** 2)
    found = np.mean([rows(np.roll(path, k, axis=0), 2, 1.01) for k in range(8)], axis=0)
    assert found[1] - found[0] == pytest.approx(exact[0] - found[0], rel=0.02)
