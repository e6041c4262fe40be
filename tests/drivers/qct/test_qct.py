from pathlib import Path
from types import SimpleNamespace

import ase.io
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation
from support.jobs import assert_within, model_job, python_engine, run
from support.programs import command

import farm
from drivers.common.sampling.ensembles import Ensemble, log_weight
from drivers.common.sampling.moves import Moves
from drivers.common.statistics.blocks import Blocks, add_sample
from drivers.common.structure.rigid import angular_momentum
from drivers.common.structure.vibrations import Modes
from drivers.qct import rates
from drivers.qct.actions import actions, flip, frame_of
from drivers.qct.groups import EnergyGroup
from drivers.qct.minima import Minima, relabellings
from farm.chemistry.topology import Topology
from farm.chemistry.units import ANGSTROM, KCAL_PER_MOL, KELVIN, WAVENUMBER
from farm.inputs.expressions import assemble
from farm.runs import checkpoint


def dimer(**qct):
    usual = {"trajectories": 6, "timestep": "0.0484 fs", "duration": "2 ps"}
    return {
        "system": {"geometry": "water-dimer.xyz"},
        "engine": {"name": "qtip4pf"},
        "coordinates": {"r": "distance(1, 4)"},
        "qct": usual | qct,
    }


def first_states(folder="run"):
    """The positions and velocities of trajectories that ran for one negligible step."""
    states = checkpoint.load(Path(folder, "checkpoint.zip"))["walkers"]["trajectories"]
    return (np.array([state._asdict()[key] for state in states]) for key in "xv")


@pytest.fixture
def phase_point():
    found = run({key: dimer()[key] for key in ("system", "engine")} | {"harmonic": {}})
    system, rng = farm.System.read("run/minimum.xyz"), np.random.default_rng(1)
    modes = Modes.of(found.data["hessian"], system.positions, system.masses, True)
    minima = Minima.of(system.positions, system.masses, modes, relabellings(system), True)
    x = system.positions + rng.normal(0, 0.2, (6, 3))
    return minima, x, rng.normal(0, 0.1, (6, 3)) / np.sqrt(system.masses[:, None])


def actions_at(minima, x, v, conserves=True):
    x, v = np.ascontiguousarray(x), np.ascontiguousarray(v)
    return actions(minima, frame_of(minima, np.zeros(4), conserves, x, v))


@pytest.mark.parametrize("conserves", [True, False])
def test_a_flip_conserves_what_it_should_to_rounding(phase_point, conserves):
    minima, x, v = phase_point
    masses, quaternion = minima.masses, np.zeros(4)
    frame = frame_of(minima, quaternion, conserves, x, v)
    for mode in range(12):
        w = v.copy()
        flip(minima, frame, quaternion, mode, conserves, x, w)
        assert np.abs(w - v).max() > 1e-6
        assert np.sum(masses @ w**2) == pytest.approx(np.sum(masses @ v**2), rel=1e-13)
        assert masses @ w == pytest.approx(masses @ v, abs=1e-11)
        assert actions_at(minima, x, w, conserves) == pytest.approx(
            actions(minima, frame), rel=1e-8
        )
        change = np.subtract(angular_momentum(x, w, masses), angular_momentum(x, v, masses))
        assert (np.abs(change).max() < 1e-11) == conserves


@pytest.mark.parametrize("conserves", [True, False])
def test_actions_ignore_rotation_and_the_exchange_of_like_atoms(phase_point, conserves):
    minima, x, v = phase_point
    expected, turn = (
        actions_at(minima, x, v, conserves),
        Rotation.random(random_state=2).as_matrix(),
    )
    assert len(minima.positions) == 8
    for order in map(list, relabellings(farm.System.read("water-dimer.xyz"))):
        found = actions_at(minima, x[order] @ turn + 5, v[order] @ turn, conserves)
        assert found == pytest.approx(expected, abs=0.02)  # the minimum is symmetric to 1e-5 bohr
    assert actions_at(minima, x @ turn - 3, v @ turn, conserves) == pytest.approx(
        expected, abs=1e-9
    )


def test_the_constraint_stops_the_leak_and_the_published_flip_spins_the_dimer():
    held = run(dimer(zpe_constraint=True), "held").results
    assert held["mode_actions"].value == pytest.approx(np.zeros(12), abs=0.1)
    assert held["angular_momentum"].value < 1e-6 and held["energy_drift"].value < 50
    assert held["total_energy"].value == pytest.approx(sum(held["frequencies"].value) / 2, rel=1e-3)
    assert max(run(dimer(), "free").results["mode_actions"].value) > 1
    published = run(dimer(zpe_constraint=True, flip="published"), "published").results
    assert published["angular_momentum"].value > 10
    stiff = run(dimer(zpe_constraint=True, constrain_above="1000 1/cm", modes_of="system"), "stiff")
    assert any('modes_of = "molecules"' in text for text in stiff.warnings)
    stiff = stiff.results
    listed = run(dimer(zpe_constraint=True, constrained_modes=[*range(7, 13)]), "listed").results
    assert stiff == listed and stiff["flips"] != held["flips"]
    assert "report.html" in command("report", "held", "free")


def test_each_molecules_own_modes_keep_their_energy_while_the_molecules_turn():
    own = {"constrain_above": "1000 1/cm", "zpe_constraint": True, "duration": "1 ps"}
    found = run(dimer(**own)).results
    assert found["angular_momentum"].value < 1e-6 and found["energy_drift"].value < 50
    assert min(found["mode_actions"].value) > -0.03
    # One water alone has 1,580, 3,853 and 3,920 per cm.
    assert found["frequencies"].value == pytest.approx([1580, 3853, 3920] * 2, rel=0.07)
    brief = {"modes_of": "molecules", "duration": "0.1 fs", "rescale": False}
    begun = run(dimer(**brief, trajectories=200), "start").results["mode_actions"]
    assert begun.value == pytest.approx(np.zeros(6), abs=0.02)


@pytest.mark.parametrize("beyond", [2.1, 9.0])
def test_starts_that_cannot_be_scaled_to_their_energy_are_reported(beyond):
    """A jump just outside the minimum, at 2 bohr, leaves a tenth of the phases without a scale."""
    Path("h2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 1.05\n")
    job = {"system": {"geometry": "h2.xyz"}, "engine": python_engine("stepped", beyond=beyond)}
    found = run(job | {"qct": {"trajectories": 80, "timestep": "0.01 fs", "duration": "0.01 fs"}})
    assert any("could not be scaled" in text for text in found.warnings) == (beyond < 9)


def test_a_normal_mode_start_has_the_chosen_and_the_thermal_quanta():
    qct = {"trajectories": 3, "timestep": 0.005, "duration": 10.0, "temperature": 1.0}
    job = model_job("harmonic", [[0.1], [0.2]], qct=qct | {"quanta": {"1": 2}})
    job["system"]["masses"] = [1.0, 4.0]
    expected = [2 + 1 / np.expm1(0.5), 1 / np.expm1(1.0)]
    assert run(job).results["mode_actions"].value == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("integrator", "order"), [("verlet", 2), ("runge-kutta-gill", 4)])
def test_the_order_of_the_integrators(integrator, order):
    def end(timestep):
        qct = {"trajectories": 1, "timestep": timestep, "duration": 1.0, "trajectory_every": 1}
        run(model_job("double-well", qct=qct | {"integrator": integrator}), str(timestep))
        return ase.io.read(f"{timestep}/trajectories/1.xyz").positions[0, 0]

    coarse, middle, fine = map(end, (0.01, 0.005, 0.0025))
    assert np.log2((coarse - middle) / (middle - fine)) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize(("timestep", "warned"), [(0.01, False), (1.0, True)])
def test_trajectories_whose_energy_drifts_are_counted(timestep, warned):
    found = run(
        model_job("harmonic", qct={"trajectories": 40, "timestep": timestep, "duration": 7})
    )
    assert any("of 40 trajectories" in warning for warning in found.warnings) == warned


INSTANT = {"timestep": "1e-6 fs", "duration": "1e-6 fs", "trajectories": 1500}


def test_the_microcanonical_sampler_gives_the_exact_distribution_of_oscillators():
    qct = INSTANT | {"timestep": 1e-9, "duration": 1e-9, "initial": "microcanonical", "energy": 2.0}
    run(model_job("harmonic", [[0.1, 0.1, 0.1]], qct=qct))
    x, v = first_states()
    potential = (x**2).sum(axis=(1, 2)) / 2
    assert potential + (v**2).sum(axis=(1, 2)) / 2 == pytest.approx(2.0)
    assert stats.kstest(potential / 2, stats.beta(1.5, 1.5).cdf).pvalue > 1e-3


def test_the_microcanonical_sampler_at_no_spin_agrees_with_quadrature():
    """For three atoms, the volume r^2 s^2 sin(angle) cancels most of the moments of inertia."""
    qct = INSTANT | {
        "initial": "microcanonical",
        "energy": "70 kcal/mol",
        "wall": "angle(2, 1, 3) < 170",
    }
    job = {"system": {"geometry": "water.xyz"}, "engine": {"name": "qtip4pf"}, "qct": qct}
    job["coordinates"] = {
        "r": "distance(1, 2)",
        "bend": "angle(2, 1, 3)",
        "wide": "abs(bend - 107)",
    }
    found, water = run(job).results, farm.System.read("water.xyz")
    assert found["angular_momentum"].value < 1e-9
    assert found["total_energy"].value * WAVENUMBER == pytest.approx(70 * KCAL_PER_MOL)
    lengths, angles = np.linspace(1.2, 3.2, 50), np.linspace(0.4, np.radians(169), 50)
    r, s, angle = (axis.ravel() for axis in np.meshgrid(lengths, lengths, angles))
    x = np.zeros((len(r), 3, 3))
    x[:, 1, 0], x[:, 2, 0], x[:, 2, 1] = r, s * np.cos(angle), s * np.sin(angle)
    with farm.Farm(water, job["engine"]) as workers:
        kinetic = np.maximum(70 * KCAL_PER_MOL - workers.evaluate(x).energies, 0)
    x -= (water.masses @ x)[:, None] / water.masses.sum()
    spread = np.einsum("a,nai,naj->nij", water.masses, x, x)
    moments = np.linalg.det(np.trace(spread, axis1=1, axis2=2)[:, None, None] * np.eye(3) - spread)
    weights = np.sqrt(kinetic / moments) * (r * s) ** 2 * np.sin(angle)
    for name, values in (("r", r / ANGSTROM), ("bend", np.degrees(angle))):
        assert_within(found[f"mean_{name}"], weights @ values / weights.sum())
    assert_within(found["mean_wide"], weights @ np.abs(np.degrees(angle) - 107) / weights.sum())


def test_a_diatomic_at_no_spin_dwells_at_each_length_for_one_over_its_speed():
    molecule = farm.System("HF", [[0, 0, 0], [0, 0, 1.7]])
    ensemble = Ensemble(Moves.of(Topology(molecule), 0.0, assemble([])), molecule.masses, 0.1)
    dwelling = [
        np.exp(log_weight(ensemble, np.array([[0, 0, 0], [0, 0, r]]), v, True))
        * r**2
        * np.sqrt(0.1 - v)
        for r, v in ((1.4, 0.06), (1.7, 0.0), (2.9, 0.09))
    ]
    assert dwelling == pytest.approx([dwelling[0]] * 3)


def test_a_classical_start_has_kt_in_each_vibration():
    found = run(
        dimer(**INSTANT, initial="classical", temperature="2 K", sampling_steps=3000)
        | {"system": {"geometry": "water.xyz"}, "coordinates": {}}
    )
    thermal = 2 * KELVIN / WAVENUMBER
    assert found.results["total_energy"].value == pytest.approx(4.5 * thermal, rel=0.05)


def test_farmed_and_extended_runs_equal_a_compiled_one():
    Path("well.py").write_text("def f(symbols, x):\n    return (x**2).sum() / 2, x\n")
    qct = {"trajectories": 3, "timestep": 0.1, "duration": 4.0, "initial": "microcanonical"}
    qct |= {"energy": [1.0, 2.0], "sampling_steps": 30, "integrator": "runge-kutta-gill"}
    job = model_job("harmonic", [[0.1, 0.2]], coordinates={"q": "abs(x(1))"}, qct=qct)
    engine = {"name": "python", "function": "well.py:f"}
    run(job, engine=engine, qct__duration=1.0, qct__trajectories=2)
    expected = run(job, "compiled").results["mean_q"].value
    assert run(job, engine=engine).results["mean_q"].value == pytest.approx(expected, rel=1e-8)


def test_a_trajectory_whose_engine_fails_is_counted():
    Path("edge.py").write_text("def f(_, x):\n    assert x[0, 0] < 0.9\n    return x**2 / 2, x\n")
    job = model_job({"name": "python", "function": "edge.py:f"}, farm={"retries": 0})
    found = run(job, qct={"trajectories": 8, "timestep": 0.1, "duration": 2.0})
    assert 0 < found.results["failed"].value < 8
    assert found.status == "finished" and "The engine failed in" in found.warnings[0]


def test_a_linear_molecule_keeps_its_actions_and_its_angular_momentum():
    Path("hcn.xyz").write_text("3\n\nH 0 0 -1.06\nC 0 0 0\nN 0 0 1.15\n")
    qct = {"trajectories": 2, "timestep": "0.1 fs", "duration": "40 fs", "zpe_constraint": True}
    found = run({"system": {"geometry": "hcn.xyz"}, "engine": {"name": "xtb"}, "qct": qct}).results
    assert found["mode_actions"].value == pytest.approx(np.zeros(4), abs=0.12)
    assert found["angular_momentum"].value < 1e-3


@pytest.mark.slow
def test_the_constraint_holds_both_halves_of_a_linear_molecules_bend():
    Path("co2.xyz").write_text("3\nunits=bohr\nO 0 0 -2.2\nC 0 0 0\nO 0 0 2.2\n")
    qct = {"trajectories": 2, "timestep": "0.1 fs", "duration": "600 fs", "zpe_constraint": True}
    job = {"system": {"geometry": "co2.xyz"}, "engine": python_engine("straight"), "qct": qct}
    found = run(job, qct__sample_every=3, farm__cache=False).results
    assert found["mode_actions"].value == pytest.approx(np.zeros(4), abs=0.07)


@pytest.mark.slow
def test_a_linear_molecules_microcanonical_starts_leave_the_minimum():
    Path("hcn.xyz").write_text("3\n\nH 0 0 -1.06\nC 0 0 0\nN 0 0 1.15\n")
    qct = INSTANT | {"initial": "microcanonical", "energy": "20 kcal/mol", "trajectories": 6}
    job = {"system": {"geometry": "hcn.xyz"}, "engine": {"name": "xtb"}}
    found = run(job, qct=qct | {"sampling_steps": 200}, coordinates={"bend": "angle(1, 2, 3)"})
    assert found.results["mean_bend"].value < 175


def test_censored_lifetimes_give_the_rate_and_the_rrk_parameters():
    rng, energies, found = np.random.default_rng(0), np.array([1.4, 1.8, 2.5]), []
    for rate in 5 * (1 - 1 / energies) ** 2.5:
        lifetimes = np.append(rng.exponential(1 / rate, 3000), rng.exponential(0.01, 600))
        ends = rng.uniform(1, 2, len(lifetimes))
        times, reacted = np.minimum(lifetimes, ends), (lifetimes < ends) * 1.0
        found.append(rates.first_order(times, reacted, 0.1))
        assert_within(found[-1], rate, precision=0.05 * rate)
        assert rates.is_curved(times, reacted, 0.0) and not rates.is_curved(times, reacted, 0.1)
        left = rates.survival(times, reacted, np.array([1.6]))
        assert left == pytest.approx(np.exp(-1.6 * rate) / 1.2, abs=0.03)
    assert_within(farm.Value(*rates.rrk(energies, 1.0, found)), [5, 3.5], precision=0.4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"quanta": {"13": 1}}, "1 to 12"),
        ({"stop_when": "r < 5"}, "meets it already"),
        ({"initial": "classical"}, "needs a temperature"),
        ({"energy": "1 eV"}, "go together"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(farm.InputError, match=message):
        run(dimer(**changes))


def test_a_wall_that_the_minimum_is_outside_is_refused():
    with pytest.raises(farm.RunError, match="lies outside"):
        run(dimer(initial="classical", temperature="10 K", wall="r > 2.85"))


def test_too_many_equivalent_minima_are_refused_at_once():
    Path("many.xyz").write_text("8\n\n" + "".join(f"He 0 0 {3 * n}\n" for n in range(8)))
    with pytest.raises(farm.InputError, match="equivalent_minima"):
        run(dimer(), system__geometry="many.xyz", engine=python_engine())


def test_a_constraint_that_holds_no_mode_is_refused_or_warned_of():
    job = dimer(zpe_constraint=True, duration="1 fs", trajectories=2)
    with pytest.raises(farm.InputError, match="own modes count from 1 to 6"):
        run(job, qct__modes_of="molecules", qct__constrained_modes=[7, 8])
    warnings = run(job, qct__constrain_above="9000 1/cm").warnings
    assert any("holds no mode" in text for text in warnings)


def test_the_running_mean_is_that_of_the_first_samples_of_all_trajectories():
    rng = np.random.default_rng(0)
    series = [rng.random((count, 2)) for count in (0, 3, 8, 13, 29)]
    group = EnergyGroup.__new__(EnergyGroup)
    group.states = [SimpleNamespace(samples=Blocks.empty(2, blocks=8)) for _ in series]
    group.counts = np.array([*map(len, series)], float)
    for state, rows in zip(group.states, series, strict=True):
        for row in rows:
            add_sample(state.samples, row, 0.0)
    firsts = np.array([4, 8, 16, 29])  # each is at the end of a block of every trajectory
    expected = [np.vstack([rows[:first] for rows in series]).mean(axis=0) for first in firsts]
    assert group.running(firsts * 1.0) == pytest.approx(np.array(expected))
