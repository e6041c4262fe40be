"""Instantons and splittings, against exact results."""

import numpy as np
import pytest
from support.jobs import assert_within, model_job, run
from support.programs import command
from support.reactions import (
    AMMONIA,
    ASYMMETRIC,
    INVERTED,
    SYMMETRIC,
    eckart_job,
    eckart_rate,
    xtb_job,
)

from drivers.rate.analysis import arrhenius
from drivers.rate.tunnelling import CORRECTED_BEADS
from farm.chemistry.units import KELVIN


@pytest.mark.parametrize(
    ("barrier", "temperatures", "lowest"),
    [
        (SYMMETRIC, KELVIN * np.array([200, 300, 365, 371.5, 378, 400, 600, 1000]), 0.8),
        (ASYMMETRIC, 1 / np.array([2, 4, 6, 6.28, 6.5, 8, 10, 12]), 0.89),
    ],
    ids=["symmetric", "asymmetric"],
)
def test_eckart_barriers_through_their_crossovers(barrier, temperatures, lowest):
    """The semiclassical action leaves out a constant, which lowers these by 20% and 10% at most."""
    found = run(eckart_job(barrier, temperatures))
    ratios = found.results["rate"].value / np.array([eckart_rate(barrier, T) for T in temperatures])
    assert np.all((lowest < ratios) & (ratios < 1))
    assert np.abs(np.diff(ratios[2:5])).max() < 0.005 and not found.warnings
    assert (
        temperatures[2:5].min()
        < found.results["crossover_temperature"].value
        < temperatures[2:5].max()
    )


def test_far_above_the_crossover_the_guide_is_not_needed():
    """Its own crossover is far higher, which would show if it were used."""
    temperatures = [1 / 2, 1.0]
    job = eckart_job(ASYMMETRIC, temperatures)
    job["guide"] = eckart_job(ASYMMETRIC | {"width": 0.5}, [])["engine"]
    results = run(job).results
    assert results["tunnelling"].value == "through a parabolic barrier"
    exact = [eckart_rate(ASYMMETRIC, T) for T in temperatures]
    assert_within(results["rate"], exact, errors=1, precision=0.1 * np.array(exact))
    assert results["over_harmonic"].value[0] > 1.15


def test_the_splitting_of_a_double_well():
    depth = 40.0
    engine = {"name": "double-well", "depth": depth, "minimum": 1.0}
    found = run(model_job(engine, [[-0.9]], rate={"product": [[1.1]], "temperatures": 2.0}))
    frequency = np.sqrt(8 * depth)
    action = 2 * frequency / 3
    closed_form = 2 * frequency * np.sqrt(6 * action / np.pi) * np.exp(-action)
    assert found.results["splitting"].value == pytest.approx(closed_form, rel=0.005)
    x, spacing = np.linspace(-2, 2, 200, retstep=True)
    apart = np.subtract.outer(range(200), range(200))
    kinetic = np.where(apart, 2 * (-1.0) ** apart / np.maximum(apart**2, 1), np.pi**2 / 3)
    levels = np.linalg.eigvalsh(kinetic / (2 * spacing**2) + np.diag(depth * (x**2 - 1) ** 2))
    exact = levels[1] - levels[0]  # lower by 71 / (72 S), to first order
    assert found.results["splitting"].value * (1 - 71 / 72 / action) == pytest.approx(
        exact, rel=0.02
    )


def test_the_engine_corrects_a_guide_whose_barrier_is_too_high():
    def well(depth):
        return {"name": "double-well", "depth": depth, "minimum": 1.0}

    job = model_job(
        well(40.0), [[-1.0]], rate={"product": [[1.0]], "temperatures": [1.0, 1.9, 4.0]}
    )
    right, wrong = run(job, "right").results, run(job, "wrong", engine=well(41.0)).results
    guided = run(job, guide=well(41.0)).results
    for name in "rate", "splitting":
        assert np.all(np.divide(wrong[name].value, right[name].value) < 0.9)
        assert guided[name].value == pytest.approx(right[name].value, rel=0.04, abs=0)


@pytest.mark.slow
def test_a_learned_guide_gives_what_the_engine_alone_gives(here):
    job = xtb_job(AMMONIA, product=INVERTED, method="instanton", temperatures=["150 K", "300 K"])
    found = run(job | {"guide": {"name": "learned"}}, rate__isotopes={"D": {"H": "D"}})
    (here / "own.py").write_text(
        "from tblite.interface import Calculator\n"
        "def f(symbols, x):\n"
        "    xtb = Calculator('GFN2-xTB', [7, 1, 1, 1], x)\n"
        "    xtb.set('verbosity', 0), xtb.set('accuracy', 1e-4)\n"
        "    found = xtb.singlepoint()\n"
        "    return found.get('energy'), found.get('gradient')\n"
    )
    direct = run(
        job, "direct", engine={"name": "python", "function": "own.py:f"}, farm__cache=False
    )
    for name in "rate", "splitting":
        print(found.results[name], direct.results[name])
        assert found.results[name].value == pytest.approx(direct.results[name].value, rel=0.02)
    assert found.results["splitting_D"].value < found.results["splitting"].value / 5
    more = run(job | {"guide": {"name": "learned"}}, rate__temperatures=["150 K", "200 K"])
    assert more.results["rate"].value[0] == pytest.approx(found.results["rate"].value[0], rel=1e-3)
    assert more.summary["farm"]["computed"] < 40
    command("report", "run")
    assert "coldest instanton" in (here / "run/report.html").read_text()


@pytest.mark.slow
def test_a_ladder_gives_the_engines_rate_from_a_limited_number_of_its_energies():
    job = xtb_job(AMMONIA, product=INVERTED, method="instanton") | {"guide": {"name": "learned"}}
    expected = run(job, "direct").results
    job["ladder"] = [{"name": "xtb", "method": "gfn1"}]
    found = run(job, guide__max_engine_points=30).results
    for name in "rate", "splitting":
        error = np.hypot(found[name].error, expected[name].error)
        assert_within(
            found[name]._replace(error=error),
            expected[name].value,
            precision=0.3 * np.array(expected[name].value),
        )
    assert 30 < found["evaluations_by_level"].value[1] < 30 + 5 * CORRECTED_BEADS


def test_the_modified_arrhenius_fit_recovers_its_parameters():
    kelvins = np.array([200.0, 300, 500, 900])
    fit, miss = arrhenius(kelvins, 3 + 1.7 * np.log(kelvins / 300) - 2500 / kelvins)
    assert fit == pytest.approx([3, 1.7, 2500]) and miss < 1e-9
