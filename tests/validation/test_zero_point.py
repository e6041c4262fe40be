"""Czako et al. (2010), on q-TIP4P/F."""

import numpy as np
import pytest
from support import figures
from support.jobs import assert_as_stated, assert_within, example, pimd_job, run, write_job
from support.programs import start_run

import farm
from drivers.common.structure.rigid import inertia, remove_rotation
from drivers.qct.walker import Trajectory

pytestmark = pytest.mark.validate


def widths(found):
    """The standard deviations of O-O, and of O-H and H-H within a molecule, in angstrom."""
    r, spread = found.data["pairs"]["r"], []
    for name, longest in (("O-O", 6), ("O-H", 1.3), ("H-H", 1.95)):
        weights = found.data["pairs"][name]["density"] * (r < longest)
        spread.append(np.sqrt(np.cov(r, aweights=weights, ddof=0)))
    print("widths", np.round(spread, 3))
    return np.array(spread)


def test_the_constraint_keeps_the_dimer_whole():
    held = example("qct-water-dimer").results
    assert held["reacted"].value == 0 and held["angular_momentum"].value < 1e-6
    assert_as_stated(held["mean_r_oo"], 2.771, 0.008)
    # The window bounds each action, but does not put its mean at zero.
    values, errors, _ = held["mode_actions"]
    furthest = np.abs(values).argmax()
    assert_as_stated(farm.Value(abs(values[furthest]), errors[furthest]), 0.047, 0.008)
    free = example("qct-water-dimer", "free", qct__zpe_constraint=False, qct__timestep="0.242 fs")
    assert_as_stated(free.results["reacted"], 0.75, 0.043)
    column = "q-TIP4P/F, `qct-water-dimer`"
    for kind, results in ("Constrained", held), ("Unconstrained", free.results):
        share = f"{results['reacted'].value:.0%}"
        figures.record("constraint", f"{kind}: dissociated", column, share)
        figures.record(
            "constraint", f"{kind}: mean O\N{EN DASH}O, in Å", column, results["mean_r_oo"]
        )
    action = abs(values[furthest]), errors[furthest]
    figures.record("constraint", "Constrained: mean action furthest from 0", column, action)


def spin_up(x, v, masses, step):
    """The angular momentum that the published flip builds up, about an axis across O-O."""
    if step == 0:
        axis = np.cross(x[3] - x[0], v[1])
        omega = np.linalg.solve(inertia(x, masses), 107 * axis / np.linalg.norm(axis))
        v += np.cross(omega, x - masses @ x / masses.sum())


def brake(x, v, masses, step):
    """Every 2 fs, the rotation's energy goes back to the vibrations."""
    before = np.sum(masses @ v**2)
    remove_rotation(x, v, masses)
    v *= np.sqrt(before / np.sum(masses @ v**2))


@pytest.mark.parametrize(
    ("flip", "meddle", "distance"),
    [
        ("conserving", None, 2.776),
        ("published", None, 2.824),
        ("conserving", spin_up, 2.767),
        ("published", brake, 2.780),
    ],
)
def test_the_shift_of_the_published_flip_needs_its_rotation(flip, meddle, distance, monkeypatch):
    advance = Trajectory.advance

    def in_pieces(self, potential, rounds):
        if meddle and rounds and self.rounds % 40 == 0:
            meddle(self.state.x, self.state.v, self._rules.minima.masses, self.rounds)
        return advance(self, potential, min(rounds, 40 - self.rounds % 40) if meddle else rounds)

    monkeypatch.setattr(Trajectory, "advance", in_pieces)
    changes = {"qct__flip": flip, "qct__trajectories": 160, "qct__duration": "6 ps"}
    found = example("qct-water-dimer", **changes).results["mean_r_oo"]
    column = "With the rotation changed" if meddle else "As it is"
    figures.record("flips", f'`"{flip}"`', column, found)
    assert_as_stated(found, distance, 0.007)


@pytest.mark.parametrize(
    ("changes", "share"),
    [
        ({"qct__constrain_above": "1000 1/cm"}, 0.96),
        ({"qct__modes_of": "molecules"}, 0.56),
        ({"qct__modes_of": "molecules", "qct__window": [0, 2]}, 0.0),
    ],
)
def test_holding_only_the_molecules_own_vibrations(changes, share):
    found = example("qct-water-dimer", qct__trajectories=48, **changes).results
    assert abs(found["reacted"].value - share) < 3 * found["reacted"].error


@pytest.mark.parametrize("is_cold", [True, False])
def test_constrained_bonds_are_as_wide_as_quantum_ones_and_classical_ones_are_not(is_cold):
    cold = {
        "pimc__temperature": "6.25 K",
        "pimc__beads": 4096,
        "pimc__steps": 2000,
        "pimc__path_moves": 1,
    }
    held = widths(example("qct-water-dimer", "qct", qct__temperature="0 K" if is_cold else "300 K"))
    classical = widths(
        example(
            "classical-water-dimer", "classical", qct__temperature="10 K" if is_cold else "300 K"
        )
    )
    quantum = widths(example("pimc-water-dimer", "pimc", **(cold if is_cold else {})))
    if not is_cold:  # the canonical ensemble, which trajectories that stop do not sample
        canonical = example("pimc-water-dimer", "one-bead", pimc__beads=1, pimc__steps=300_000)
        assert classical[0] < widths(canonical)[0] < 1.1 * quantum[0]
    assert held[1] == pytest.approx(quantum[1], rel=0.15)
    assert classical[1] < quantum[1] / 2


def test_pimc_agrees_with_pimd_at_128_beads():
    sampled = example("pimc-water-dimer").results
    job = pimd_job({"name": "qtip4pf"}, "water-dimer.xyz", substitute={}, lambdas=1, beads=128)
    job["coordinates"] = {"r_oo": "distance(1, 4)", "r_oh": "distance(1, 2)"}
    job["pimd"] |= {
        "wall": "r_oo < 6",
        "wall_width": 0.02,
        "replicas": 4,
        "thermostat_time": "200 fs",
    }
    dynamics = run(
        job, "pimd", pimd__steps=100_000, pimd__equilibration=10_000, pimd__timestep="0.5 fs"
    ).results
    for name in ("kinetic_energy", "potential_energy", "mean_r_oo", "mean_r_oh"):
        print("pimd", name, dynamics[name])
        error = np.hypot(sampled[name].error, dynamics[name].error)
        assert_within(sampled[name]._replace(error=error), dynamics[name].value)


def test_a_constrained_ensemble_on_pyscf_over_mpi_survives_a_kill():
    qct = {"trajectories": 4, "timestep": "0.0484 fs", "duration": "7 fs", "zpe_constraint": True}
    engine = {"name": "pyscf", "method": "mp2", "basis": "6-31G*"}
    job = write_job({"system": {"geometry": "water.xyz"}, "engine": engine, "qct": qct})
    with start_run(job, "mpich", 2) as started:
        started.until(lambda: "trajectories" in started.output)
        started.process.kill()
        started.finish(None)
    start_run(job, "mpich", 2).finish()
    found = farm.load("job-run")
    print(found.results, found.summary["farm"])
    assert found.summary["farm"]["utilization_once_started"] > 0.95
    assert found.results["energy_drift"].value < 5 and found.results["flips"].value > 0
