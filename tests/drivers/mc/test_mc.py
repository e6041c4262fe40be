"""With a deliberately wrong guide, everything agrees with quadrature."""

import dataclasses
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import lfilter
from support import toys
from support.jobs import assert_within, model_job, python_engine, run

import farm
from drivers.common.sampling.bonds import move_present_part
from drivers.common.sampling.moves import TRANSLATION, Moves
from drivers.common.sampling.streams import stream
from drivers.common.statistics.mbar import correlation_time
from drivers.mc import chain
from drivers.mc.walker import MarkovChain
from farm.chemistry.topology import Topology
from farm.chemistry.units import ANGSTROM, FEMTOSECOND, KELVIN
from farm.inputs.expressions import assemble
from farm.runs.job_file import load_job
from farm.runs.runner import execute
from farm.scheduling import speculation

X = np.linspace(-2, 2, 40_001)
WRONG = {"name": "double-well", "depth": 1.0, "minimum": 0.6}
RATE = {"coordinate": "q", "surface": 0.0, "reactant": "below"}


def well(depth=2.0, guide=WRONG, **mc):
    usual = {"temperature": 1.0, "chains": 4, "equilibration": 400, "steps": 30_000}
    usual |= {"guide_steps": 10, "rates": {"hop": RATE}}
    tables = {"coordinates": {"q": "x(1)", "square": "q * q"}, "mc": usual | mc}
    engine = {"name": "double-well", "depth": depth}
    return model_job(engine, **tables, **({"guide": guide} if guide else {}))


def exact(depth=2.0, edge=2.0):
    weights = np.exp(-depth * (4 * X**2 - 1) ** 2) * (edge > X)
    rate = np.exp(-depth) / np.sqrt(2 * np.pi) / np.trapezoid(weights[X <= 0], X[X <= 0])
    return weights @ X**2 / weights.sum(), rate


def assert_exact(results, *arguments):
    square, rate = exact(*arguments)
    assert_within(results["mean_square"], square, precision=0.004)
    assert_within(results["rate_hop"], rate, precision=0.06 * rate)


UMBRELLA = {"coordinate": "q", "center": 0.0, "width": 0.2}
LADDER = {f"w{n}": UMBRELLA | {"center": n / 10 - 0.5, "width": 0.06} for n in range(11)}
REMEDIES = {
    "nested": {},
    "plain": {"guide": None},
    "mixed": {"plain_fraction": 0.3},
    "slab": {"rates": {"hop": RATE | {"width": 0.05}}},
    "window": {"windows": {"top": {"inside": "-0.2 < q < 0.3", "chains": 2}}},
    "umbrella": {"windows": {"top": UMBRELLA}},
    "hybrid": {"windows": {"top": UMBRELLA}, "moves": {"dynamics": 1}, "guide_steps": 2},
}


@pytest.mark.slow_for("window", "umbrella")
@pytest.mark.parametrize("name", REMEDIES)
def test_means_and_rates(name):
    found = run(well(**REMEDIES[name]))
    assert_exact(found.results)
    assert found.warnings == []


@pytest.fixture
def without_eq_20(monkeypatch):
    """The steps are driven from Python, so that the guide's part can be struck out."""

    def uncorrected(rules, state, potential, count):
        scratch = np.empty(state.x.shape)
        state.observed[0] = chain.energy_at(potential, state.x, scratch)
        for _ in range(count):
            proposal = chain.propose(rules, state.counts[0], state.x, state.sizes)
            energy = chain.energy_at(potential, proposal.x, scratch)
            chain.settle(rules, state, proposal._replace(guide_change=0.0), energy)
        return count

    monkeypatch.setattr(chain, "steps", uncorrected)


@pytest.mark.slow_for("hybrid")
@pytest.mark.parametrize("name", sorted(set(REMEDIES) - {"plain"}))
def test_that_test_fails_without_the_correction_of_eq_20(name, without_eq_20):
    found = run(well(**REMEDIES[name] | {"steps": 2000, "equilibration": 100})).results
    with pytest.raises(AssertionError):
        assert_within(found["rate_hop"], exact()[1])


def test_chains_on_the_guide_narrow_the_error_bars_without_bias():
    job = well(guide={"name": "double-well", "depth": 2.3}, chains=1, steps=2500, guide_steps=60)
    plain = run(job, "plain").results["rate_hop"]
    found = run(job, mc__guide_only_steps=60_000)
    assert_within(found.results["rate_hop"], exact()[1], 3, precision=plain.error / 3)
    assert abs(exact(2.3)[1] - exact()[1]) > 3 * found.results["rate_hop"].error
    table = found.data["mean_force"]["q"]
    inside, (level, error) = np.abs(table["q"]) < 0.6, table["engine"]["plain"].values()
    misses = (level - 2 * (4 * table["q"] ** 2 - 1) ** 2)[inside]
    assert misses.std() < 0.05 and np.nanmedian(error) < 0.05
    # A useless guide does no harm.
    assert_exact(run(well(guide_only_steps=30_000), "wrong").results)


def test_chains_on_the_guide_cannot_be_added_to_a_run_whose_samples_lack_its_energies():
    run(well(steps=50))
    with pytest.raises(farm.InputError, match=r"guide_only_steps \(from 0 to 100\) has changed"):
        run(well(steps=50, guide_only_steps=100))


def test_rigid_moves_take_the_molecules_that_a_reaction_has_made():
    system = farm.System.read("water-dimer.xyz")
    moves = Moves.of(Topology(system), 1.0, assemble([]), follows_bonds=True)
    x, groups = system.positions.copy(), set()
    donated = 1 + np.linalg.norm(x[1:3] - x[3], axis=1).argmin()
    x[donated] = x[3] + 0.33 * (x[0] - x[3])  # hydroxide and hydronium
    for step in range(40):
        moved = x.copy()
        if move_present_part(moves, moved, TRANSLATION, 0.3, stream(1, step)):
            groups.add(tuple(np.flatnonzero((moved != x).any(axis=1))))
    assert groups == {(0, 3 - donated), (donated, 3, 4, 5)}


def test_a_wall_confines_guide_and_target_alike():
    assert_exact(run(well(wall="q < 0.55")).results, 2.0, 0.55)


@pytest.mark.validate
def test_umbrellas_alone_cross_a_high_barrier():
    found = run(well(15.0, WRONG | {"depth": 10.0}, chains=0, windows=LADDER, steps=60_000))
    assert not any("windows" in warning for warning in found.warnings)
    assert_exact(found.results, 15.0)
    table = found.data["mean_force"]["q"]
    inside, level = np.abs(table["q"]) < 0.6, table["engine"]["plain"]["value"]
    assert level[inside] == pytest.approx(15 * (4 * table["q"][inside] ** 2 - 1) ** 2, abs=0.25)
    assert table["guide"]["plain"]["value"][np.abs(table["q"]).argmin()] == pytest.approx(
        10, abs=0.5
    )


def test_windows_that_do_not_overlap_fail_the_run():
    windows = {"left": {"inside": "q < -0.1"}, "right": {"inside": "q > 0.1"}}
    assert "do not overlap" in run(well(chains=0, windows=windows, steps=500)).summary["message"]
    with pytest.raises(farm.Stopped):
        run(well(chains=0, windows=windows, steps=10**9), "stopped", farm__time_limit="1 s")
    assert any("So far, the windows do not" in text for text in farm.load("stopped").warnings)


@pytest.mark.parametrize(
    ("mc", "words"),
    [
        (
            {
                "chains": 1,
                "windows": LADDER,
                "guide_steps": 1,
                "plain_fraction": 1.0,
                "equilibration": 0,
            },
            "trapped",
        ),
        ({"chains": 0, "windows": {"top": {"inside": "-0.15 < q < 0.15"}}}, "windows end"),
        ({"chains": 0, "windows": {"top": UMBRELLA | {"width": 0.03}}}, "few samples carry"),
    ],
)
def test_windows_that_cannot_be_trusted_are_reported(mc, words):
    found = run(well(15.0, WRONG | {"depth": 10.0}, steps=6000, **mc))
    assert any(words in warning for warning in found.warnings)


@pytest.mark.slow_for("width0")
@pytest.mark.parametrize("width", [{}, pytest.param({"width": 0.05}, marks=pytest.mark.validate)])
def test_a_surface_at_the_wall(width):
    found = run(
        well(wall="q > 0", chains=24, rates={"hop": RATE | width | {"reactant": "above"}})
    ).results
    assert_within(found["rate_hop"], exact()[1], precision=0.06 * exact()[1])


def test_a_rigid_molecules_bond_is_a_constant():
    job = {"system": {"geometry": "water-dimer.xyz"}, "engine": {"name": "qtip4pf"}}
    job["mc"] = {"temperature": "50 K", "steps": 300, "moves": {"translation": 1, "rotation": 1}}
    found = run(job, coordinates={"oh": "distance(1, 2)"})
    assert found.results["tau_oh"].value is None and " oh " not in " ".join(found.warnings)


@pytest.mark.validate
def test_the_error_bars_of_joined_rates_are_honest():
    job = well(6.0, WRONG | {"depth": 4.0}, steps=2000, chains=1, windows={"top": UMBRELLA})
    job["mc"]["equilibration"] = 50
    found = [run(job, f"run{seed}", seed=seed).results["rate_hop"] for seed in range(40)]
    scores = [(own.value - exact(6.0)[1]) / own.error for own in found]
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.45


MOVES = [
    {"moves": {"atom": 1}},
    {"moves": {"atom": 1, "torsion": 3}},
    {"moves": {"atom": 1, "translation": 3}},
    {"moves": {"atom": 1, "rotation": 3}},
    {"follow_bonds": True},  # the fifth atom passes through the others, so bonds come and go
    {"groups": True},
    {"groups": True, "plain_fraction": 0.3},
]


def molecule_and_quadrature(mc):
    Path("chain.xyz").write_text(toys.CHAIN_XYZ)
    rates = {"out": RATE | {"coordinate": "r", "surface": 4.5, "only_if": "abs(phi) > 90"}}
    usual = {"temperature": "300 K", "chains": 2, "equilibration": 200, "steps": 12_000}
    usual |= {"steps": 36_000} if mc.get("groups") else {}  # each step moves one of three groups
    job = {
        "system": {"geometry": "chain.xyz"},
        "engine": {"name": "xtb"},
        "guide": {"name": "xtb"},
        "coordinates": {"r": "distance(1, 5)", "phi": "dihedral(1, 2, 3, 4)", "turn": "abs(phi)"},
        "mc": usual | {"guide_steps": 40, "rates": rates, "follow_bonds": False} | mc,
    }
    guide = toys.ChainAndAtom(torsion=3e-4, spring=3e-4, length=6.0)
    job = dataclasses.replace(load_job(job), engine=toys.ChainAndAtom(), guide=guide)
    found, thermal = execute(job.with_farm(report=False), Path("run")).results, 300 * KELVIN
    r, turn = np.linspace(0, 20, 20_001), np.linspace(0, np.pi, 2001)
    radial = r**2 * np.exp(-4e-4 * (r - 7) ** 2 / thermal)
    angular = np.exp(-1e-3 * np.cos(turn) / thermal)
    speed = np.sqrt(thermal / (2 * np.pi) * np.sum(1 / job.system.masses[[0, 4]]))
    rate = speed * np.interp(4.5 * ANGSTROM, r, radial) / (radial[r < 4.5 * ANGSTROM].sum() * 1e-3)
    rate *= 1e15 * FEMTOSECOND
    means = radial @ r / radial.sum() / ANGSTROM, np.degrees(angular @ turn / angular.sum())
    return found, *means, rate


@pytest.mark.parametrize("mc", MOVES, ids=str)
def test_every_move_on_a_molecule_with_its_jacobians_and_masses(mc):
    found, r, turn, rate = molecule_and_quadrature(mc)
    assert_within(found["mean_r"], r, precision=0.04)
    assert_within(found["mean_turn"], turn, precision=4)
    assert_within(found["flux_out"], rate, precision=0.1 * rate)
    assert found["rate_out"].value is None  # a spring has no barrier


@pytest.mark.slow_for(*map(str, MOVES[2:]))
@pytest.mark.parametrize("mc", MOVES, ids=str)
def test_and_fails_for_every_move_without_that_correction(mc, without_eq_20):
    found, r, *_ = molecule_and_quadrature(mc | {"steps": 4000})
    assert abs(found["mean_r"].value - r) > 4 * found["mean_r"].error


def test_the_weight_of_eq_6_gives_eq_22():
    job = {"system": {"geometry": "formic-acid-water.xyz"}, "engine": {"name": "xtb"}}
    job |= {"coordinates": {"xi": "distance(5, 6) - distance(5, 8)"}}
    job = load_job(job | {"mc": {"temperature": "300 K", "steps": 1}})
    rules, masses, speed = job.driver_type(job)._rules, job.system.masses, np.zeros(1)
    chain.speeds(rules.coordinates, masses, job.system.positions, speed)
    cosine = np.cos(np.radians(job.system.to_atoms().get_angle(5, 4, 7)))
    expected = np.sqrt(2 + 2 * masses[0] / masses[4] * (1 - cosine))
    assert speed[0] * ANGSTROM * np.sqrt(masses[0]) == pytest.approx(expected, rel=1e-5)


def test_the_correlation_time_of_a_known_series():
    series = lfilter([1], [1, -0.9], np.random.default_rng(0).standard_normal((4, 50_000)))
    assert_within(farm.Value(*correlation_time(list(series))), 9.5, precision=0.6)


def farmed(seconds=0.0, **mc):
    usual = {"temperature": "300 K", "equilibration": 20, "steps": 60, "guide_steps": 3}
    return {
        "system": {"geometry": "water.xyz"},
        "engine": python_engine("timed", seconds=seconds),
        "coordinates": {"r": "distance(1, 2)"},
        "farm": {"cache": False},
        "mc": usual | mc,
    }


@pytest.mark.parametrize("guide", [None, python_engine(depth=0.03)], ids=["plain", "guided"])
def test_speculation_and_extension_leave_the_chain_exactly_as_it_was(guide):
    tables = {"guide": guide} if guide else {}
    serial = run(farmed(plain_fraction=0.2) | tables, "serial", farm__workers=1)
    job = farmed(0.03, plain_fraction=0.2) | tables
    run(job, mc__steps=20, farm__workers=5)
    ahead = run(job, farm__workers=4)
    assert ahead.results == serial.results
    assert np.array_equal(ahead.data["samples"]["energy"], serial.data["samples"]["energy"])
    assert serial.summary["farm"]["discarded"] == 0 < ahead.summary["farm"]["discarded"]


def test_a_slow_first_guess_does_not_end_the_speculation(monkeypatch):
    """As when it has to load a guide's program. Here the clock jumps by an hour."""
    guess, calls = MarkovChain.guess, []
    clock = SimpleNamespace(monotonic=lambda: time.monotonic() + 3600 * bool(calls))
    monkeypatch.setattr(speculation, "time", clock)
    monkeypatch.setattr(MarkovChain, "guess", lambda *all: (calls.append(1), guess(*all))[1])
    run(farmed(0.05), farm__workers=3)
    assert len(calls) > 10


def test_a_failed_proposal_is_counted_and_reported():
    Path("edge.py").write_text(
        "def f(_, x):\n    assert x[0, 0] < 1.5\n    return x[0, 0] ** 2 / 2\n"
    )
    job = well(guide={"name": "harmonic"}, chains=1, equilibration=10, steps=40, rates={})
    found = run(
        job, engine={"name": "python", "function": "edge.py:f"}, farm__retries=0, mc__guide_steps=50
    )
    assert 0 < found.results["failed_proposals"].value <= found.summary["farm"]["failed"]
    assert any("The engine failed" in warning for warning in found.warnings)


def test_a_guide_that_fails_stops_the_run():
    Path("bad.py").write_text("def f(symbols, x):\n    raise KeyError('no luck')\n")
    with pytest.raises(farm.RunError, match=r"the guide failed: .*no luck"):
        run(well(guide={"name": "python", "function": "bad.py:f"}), farm__retries=0)


def test_a_hopeless_guide_and_an_unvisited_surface_are_reported():
    found = run(well(40.0, {"name": "harmonic", "k": 1e-3}, steps=3000, guide_steps=100))
    assert found.results["rate_hop"].value is None
    for words in ("stuck", "guide is poor", "Few samples"):
        assert any(words in warning for warning in found.warnings)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("mc__rates__hop__coordinate", "qq", "did you mean 'q'"),
        ("mc__windows", {"a": {"center": 1.0}}, "all of coordinate"),
        ("mc__windows", {"../a": {"inside": "q < 1"}}, "choose a name"),
        ("coordinates__potential_energy", "x(1)", "name of two results"),
        ("mc__moves", {"rotation": 1}, "none of these"),
        ("guide__name", "qtip4pf", "guide.depth: unknown key"),
    ],
)
def test_bad_input(key, value, message):
    with pytest.raises(farm.InputError, match=message):
        run(well(), **{key: value})
