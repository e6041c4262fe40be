import csv
import re
from pathlib import Path

import numpy as np
import pytest
from support import diatomic
from support.jobs import assert_within, model_job, python_engine, run, write_job
from support.programs import command

import drivers
import farm
from drivers.beta import polynomial, rounds
from drivers.beta.integrals import PathIntegrals
from drivers.common.rings import exact, reweighting
from farm.chemistry import units
from farm.runs.job_file import load_job

LOOSE = {"O": "0.5 permil", "H": "5 permil"}


def test_a_diatomic_agrees_with_rovibrational_sums_and_its_report_shows_that():
    precision = {"O": "0.2 permil", "H": "2 permil", "OD": "0.15 permil"}
    job = diatomic.beta_job(
        temperatures=["700 K", "400 K"], clumped={"OD": [1, 2]}, precision=precision
    )
    found, right = run(job), [diatomic.exact(kelvin) for kelvin in (700, 400)]
    results = found.results
    assert results["stopped_by"].value == "precision" and not found.warnings
    for name, limit in zip(right[0], (0.2, 2, 0.15), strict=True):
        assert_within(results[name], [own[name] for own in right], precision=limit)
    # The harmonic value is many error bars away, so that the comparison above means something.
    assert results["ln_beta_harmonic_H"].value[1] - right[1]["ln_beta_H"] > 12
    x = 1e6 / np.array([700, 400]) ** 2
    fitted = np.polynomial.polynomial.polyval(x, results["polynomial_ln_beta_O"].value)
    assert fitted == pytest.approx(results["ln_beta_O"].value, abs=0.02)
    rows = list(csv.DictReader(Path("run/beta.csv").read_text().splitlines()))
    row = next(own for own in rows if (own["result"], own["temperature"]) == ("ln_beta_H", "400"))
    budget = [float(value) for key, value in row.items() if key.startswith("error_")]
    assert float(row["value"]) == pytest.approx(results["ln_beta_H"].value[1])
    assert np.linalg.norm(budget) == pytest.approx(results["ln_beta_H"].error[1])
    command("report", "run")
    assert Path("run/report.html").read_text().count("and the errors.") >= 3


def test_the_engine_corrects_a_wrong_guide_and_more_evaluations_extend_the_run():
    """The guide's bond is 8% too stiff, which is 45 permil for H."""
    job = diatomic.beta_job(1.08 * diatomic.DEPTH, substitute={"H": "D"}, precision="3 permil")
    short = run(job, beta__max_evaluations=100)
    assert short.results["stopped_by"].value == "max_evaluations"
    assert "max_evaluations ran out" in short.warnings[0]
    assert short.summary["farm"]["computed"] <= 100
    found = run(job)
    assert found.results["stopped_by"].value == "precision"
    assert_within(found.results["ln_beta_H"], diatomic.exact(500)["ln_beta_H"], precision=3)
    assert found.data["targets"]["ln_beta_H"]["corrections"]["engine"] < -30
    assert found.results["ln_beta_by_atom"].value[0][0] is None
    again = run(job)
    assert (again.results, again.summary["farm"]["computed"]) == (found.results, 0)


def test_the_time_left_foresees_the_corrections_of_later_rounds(monkeypatch):
    seen = []
    plan_next = rounds.plan_next

    def foresee_and_plan(parts, allowed):
        seen.append((parts[0].finest[0].series[0].wanted, rounds.foreseen_paths(parts, allowed)))
        return plan_next(parts, allowed)

    monkeypatch.setattr(rounds, "plan_next", foresee_and_plan)
    run(diatomic.beta_job(1.08 * diatomic.DEPTH, substitute={"H": "D"}, precision="3 permil"))
    (first, foreseen), (last, _) = seen[0], seen[-1]
    assert last > 3 * first
    assert last / 3 < foreseen < 3 * last


def test_a_path_on_which_the_engine_fails_is_left_out_and_reported():
    job = diatomic.beta_job(diatomic.DEPTH, substitute={"H": "D"}, precision="20 permil")
    Path("own.py").write_text(
        "import numpy as np, pes\n"
        "def f(symbols, x):\n"
        "    assert np.linalg.norm(x[0] - x[1]) < 2.35\n"
        f"    return pes.morse(symbols, x, {diatomic.DEPTH})\n"
    )
    found = run(job, engine={"name": "python", "function": "own.py:f"}, farm__retries=0)
    assert any("left out of its correction" in text for text in found.warnings)
    assert_within(found.results["ln_beta_H"], diatomic.exact(500)["ln_beta_H"], precision=20)


@pytest.mark.validate
def test_a_double_well_gets_the_finer_steps_that_its_hessian_does_not_ask_for():
    beta = {"temperatures": 1.0, "final_masses": [2.0], "precision": "3 permil"}
    job = model_job("double-well", beta=beta)
    light, heavy = (exact.solve(load_job(job), np.array([m]), 1.0).free_energies[0] for m in (1, 2))
    found = run(job)
    assert_within(found.results["ln_beta_X"], 1000 * (light - heavy - np.log(2) / 2), precision=3)
    assert run(job).results == found.results


@pytest.fixture
def water():
    beta = {"temperatures": ["900 K"], "substitute": {"O": "O18", "H": "D"}, "precision": LOOSE}
    return {"system": {"geometry": "water.xyz"}, "engine": {"name": "qtip4pf"}, "beta": beta}


def test_harmonic_values_like_atoms_and_fractionation(water):
    first = run(water, "water")
    harmonic = {"temperature": "900 K", "substitute": {"2": "D"}}
    delta = run({"system": water["system"], "engine": water["engine"], "harmonic": harmonic})
    ratio = delta.data["exchange"]["final_masses"][1] / delta.data["exchange"]["initial_masses"][1]
    exponent = delta.results["delta_a"].value * units.KCAL_PER_MOL / (900 * units.KELVIN)
    expected = -1000 * (exponent + 1.5 * np.log(ratio))
    assert first.results["ln_beta_harmonic_H"].value == pytest.approx([expected], abs=0.02)
    _, one, two = first.results["ln_beta_by_atom"].value[0]
    assert one == pytest.approx(two, abs=0.01)

    second = run(diatomic.beta_job(temperatures=["1200 K", "900 K"], precision=LOOSE), "oh")
    with pytest.raises(farm.InputError, match="different levels of theory"):
        drivers.fractionation(first, second, element="O")
    for keys, message in ({}, "choose with --element"), ({"atoms": (1, 2)}, "for one element"):
        with pytest.raises(farm.InputError, match=message):
            drivers.fractionation(first, second, mixed_levels=True, **keys)
    alpha = drivers.fractionation(first, second, atoms=(3, 0), mixed_levels=True).results
    ours, theirs = first.results["ln_beta_H"], second.results["ln_beta_H"]
    assert alpha["1000_ln_alpha"].value == pytest.approx([two - theirs.value[1]])
    assert alpha["1000_ln_alpha"].error == pytest.approx(np.hypot(ours.error, theirs.error[1]))
    shown = command("fractionation", "water", "oh", "--element", "o", "--mixed-levels")
    assert "900" in shown and "1200" not in shown and "different levels" in shown


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"beta__precision": {"N": "1 permil"}}, "N is no substituted element"),
        ({"beta__precision": 0.1}, "needs a unit"),
        ({"beta__clumped": {"OD": [1, 4]}}, "from 1 to 3"),
        ({"beta__clumped": {"=1+1": [1, 2]}}, "choose a name"),
        (
            {
                "beta__clumped": {"OD": [1, 2]},
                "beta__substitute": {"O": "O18"},
                "beta__precision": {},
            },
            "no isotope for atom 2",
        ),
        ({"beta__substitute": {"O": "O18", "2": "D", "3": "T"}}, "different substitutions"),
        ({"beta__clumped": {"OD": [1, 2], "harmonic_OD": [1, 3]}}, "name of two results"),
        ({"beta__substitute": {}}, "this key is required"),
        ({"beta__temperatures": ["1 K"]}, "needs over 2048 beads"),
        ({"engine": python_engine()}, 'name = "learned"'),
        ({"guide": {"name": "learned"}, "beta__max_evaluations": 30}, "needs at least"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(water, change, message):
    with pytest.raises(farm.InputError, match=message):
        run(water, **change)
    assert not Path("run").exists()


@pytest.mark.slow
def test_a_program_can_be_the_guide():
    job = diatomic.beta_job(diatomic.DEPTH, substitute={"H": "D"}, precision="8 permil", beads=8)
    found = run(job, guide=python_engine(depth=1.05 * diatomic.DEPTH))
    assert_within(found.results["ln_beta_H"], diatomic.exact(500)["ln_beta_H"], precision=12)
    assert found.data["targets"]["ln_beta_H"]["corrections"]["engine"] < -15


def test_a_control_run_that_would_blow_up_takes_a_shorter_step():
    """With 2.5 times this step, the bond's vibration would turn by 1.6 radians in each."""
    job = diatomic.beta_job(substitute={"H": "D"}, precision="8 permil", timestep="1 fs")
    found = run(job)
    assert_within(found.results["ln_beta_H"], diatomic.exact(500)["ln_beta_H"], precision=8)
    assert abs(found.data["targets"]["ln_beta_H"]["corrections"]["timestep"][0]) < 20


def test_a_finished_run_takes_another_temperature_and_keeps_what_it_has():
    job = diatomic.beta_job(diatomic.DEPTH, substitute={"O": "O18"}, precision="0.5 permil")
    first = run(job, beta__temperatures=["900 K"])
    both = run(job, beta__temperatures=["700 K", "900 K"])
    assert both.results["ln_beta_O"].value[1] == first.results["ln_beta_O"].value[0]
    exact = [diatomic.exact(kelvin)["ln_beta_O"] for kelvin in (700, 900)]
    assert_within(both.results["ln_beta_O"], exact, precision=0.5)
    assert both.summary["farm"]["computed"] < first.summary["farm"]["computed"]
    with pytest.raises(farm.InputError, match="can gain entries"):
        run(job, beta__temperatures=["700 K"])


def test_a_polynomial_keeps_to_the_error_bars_or_is_not_given():
    def harmonic(temperature):
        u = np.array([4400, 3800]) * units.WAVENUMBER / temperature / 2
        return 1000 * np.diff(np.log(u / np.sinh(u)))[0]

    def fitted(kelvins):
        temperatures = np.array(kelvins) * units.KELVIN
        values = 0.97 * np.array([*map(harmonic, temperatures)])
        curve = polynomial.curve(temperatures, values, np.ones(len(values)), harmonic, harmonic)
        if "polynomial" not in curve:
            return None
        x = 1e6 / np.square(kelvins)
        return np.polynomial.polynomial.polyval(x, curve["polynomial"]) - values

    assert np.abs(fitted([273, 373, 473, 673])).max() < 0.5
    assert fitted([293, 298, 600]) is None  # its noise would be tenfold at 400 K
    misses = fitted([50, 100, 200, 300, 600, 1500])
    assert misses is None or np.abs(misses).max() < 2


def test_check_foresees_the_length_of_a_run_and_a_precision_that_is_out_of_reach():
    job = diatomic.beta_job(temperatures="700 K", substitute={"H": "D"}, precision="0.7 permil")
    shown = command("check", write_job(job))
    foreseen = int(re.search(r"path integrals +([\d,]+)", shown)[1].replace(",", ""))
    assert "time in all" in shown and "out of reach" not in shown
    assert 1 / 3 < foreseen / run(job).summary["farm"]["computed"] < 3
    assert "out of reach" in command("check", "job.toml", "--set", 'beta.precision="1e-9 permil"')


def test_a_guide_that_turns_out_too_poor_grows_once_more(monkeypatch):
    monkeypatch.setattr(reweighting, "_PARTIAL_MISMATCH", 1e-12)  # which no guide can meet
    job = diatomic.beta_job(diatomic.DEPTH, substitute={"O": "O18"}, precision="1 permil")
    job["guide"] = {"name": "learned", "training_points": 24, "tolerance": "1e-12 kcal/mol"}
    found = run(job, beta__temperatures="900 K")
    assert found.results["training_points"].value > 40
    assert_within(found.results["ln_beta_O"], diatomic.exact(900)["ln_beta_O"], precision=1)
    again = run(job, beta__temperatures="900 K")
    assert (again.results, again.summary["farm"]["computed"]) == (found.results, 0)


def test_the_results_stay_while_an_added_temperature_is_under_way(monkeypatch):
    job = diatomic.beta_job(temperatures=["900 K"], substitute={"H": "D"}, precision="20 permil")
    before = run(job).results["ln_beta_H"]
    sample = PathIntegrals.sample

    def fail_when_added(self, run):
        if self.suffix:
            raise farm.RunError("stopped")
        sample(self, run)

    monkeypatch.setattr(PathIntegrals, "sample", fail_when_added)
    with pytest.raises(farm.RunError, match="stopped"):
        run(job, beta__temperatures=["900 K", "50 K"])
    assert farm.load("run").results["ln_beta_H"] == before
