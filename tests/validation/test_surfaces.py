"""Guo et al. (2004), on our own model of HOOH."""

import functools
import time
import tomllib
from pathlib import Path

import ase.io
import numpy as np
import pytest
from support import figures
from support.jobs import assert_as_stated, example, run

import farm
from drivers.common.structure.rigid import remove_rotation
from farm.chemistry.units import ANGSTROM, FEMTOSECOND, KCAL_PER_MOL
from farm.cli import examples
from farm.engines.hooh import Hooh
from farm.engines.imls import file
from farm.engines.learned.surface import LearnedSurface
from farm.kernels.potential import predict

pytestmark = pytest.mark.validate
PAPER = {"imls__basis": "paper", "imls__neighbours": 300, "imls__adaptive": False}
QUICK = {"qct__timestep": "0.2 fs", "qct__sampling_steps": 1000}


def rate_on(folder, **overrides):
    engine = {"name": "imls", "file": str(Path(folder, "surface.h5").absolute())}
    return example("qct-hooh", f"{folder}-qct", engine=engine, **overrides).results["rate"]


def analytic(**overrides):
    overrides = {"engine": {"name": "hooh"}, "qct__trajectories": 1500} | overrides
    return example("qct-hooh", "analytic", **overrides).results


def test_the_fitted_surface_gives_the_analytic_rate():
    rms = example("imls-hooh").results["rms_energy"]
    fitted, exact = rate_on("run"), analytic()["rate"]
    figures.record("imls", "rms error from energies, in kcal/mol", "Ours", rms)
    figures.record("imls", "Rate on the fit, per ps", "Ours", fitted)
    figures.record("imls", "Rate on the analytic surface, per ps", "Ours", exact)
    assert_as_stated(rms, 0.174, 0.007)
    assert not any("far from its data" in text for text in farm.load("run-qct").warnings)
    show_early_reactions("analytic")
    assert_as_stated(exact, 0.227, 0.011)
    assert_as_stated(fitted, exact.value, exact.error)


def test_gradients_and_adaptive_growth():
    rms = example("imls-hooh", imls__gradients=True).results["rms_energy"]
    figures.record("imls", "rms error with gradients, in kcal/mol", "Ours", rms)
    assert_as_stated(rms, 0.026, 0.0013)


def test_the_analytic_rate_at_the_longer_step():
    assert_as_stated(analytic(qct__trajectories=3000, **QUICK)["rate"], 0.236, 0.008)


def test_the_rrk_plot():
    found = analytic(
        qct__energy=[f"{e} kcal/mol" for e in (70, 74, 77.625, 81, 85)],
        qct__barrier="54.7 kcal/mol",
    )
    figures.record("imls", "RRK s on the analytic surface", "Ours", found["rrk_s"])
    assert_as_stated(found["rrk_s"], 3.1, 0.1)
    assert np.all(np.diff(found["rate"].value) > 0)


# By coordinates, zeroth order and points: the usual rms energy and rate, with their errors.
TABLES = {
    ("valence-angles", False, 152): ((5.5, 0.6), (0.48, 0.05)),
    ("valence-angles", False, 252): ((4.0, 1.0), (0.31, 0.03)),
    ("valence-angles", False, 502): ((2.7, 0.9), (0.37, 0.04)),
    ("valence-angles", True, 152): ((2.0, 0.3), (0.40, 0.04)),
    ("valence-angles", True, 252): ((1.5, 0.1), (0.39, 0.04)),
    ("valence-angles", True, 502): ((1.3, 0.1), (0.34, 0.03)),
    ("inverse-distance", False, 152): ((11.0, 2.0), None),  # a false valley
    ("inverse-distance", False, 252): ((2.8, 0.2), (0.72, 0.06)),
    ("inverse-distance", False, 502): ((2.3, 0.2), (0.46, 0.04)),
    ("inverse-distance", True, 152): ((1.21, 0.09), (0.49, 0.05)),
    ("inverse-distance", True, 252): ((1.1, 0.3), (0.39, 0.04)),
    ("inverse-distance", True, 502): ((0.51, 0.04), (0.29, 0.03)),
}


@pytest.mark.parametrize(("coordinates", "is_guided", "points"), TABLES)
def test_tables_1_and_2(coordinates, is_guided, points):
    guide = {"guide": {"name": "hooh", "couplings": False}} if is_guided else {}
    settings = {"imls__coordinates": coordinates, "imls__points": points, "imls__test_points": 300}
    fit = example("imls-hooh", **settings, **PAPER, **guide)
    rms, rate = TABLES[coordinates, is_guided, points]
    assert_as_stated(fit.results["rms_energy"], *rms)
    assert ["false valley" in warning for warning in fit.warnings] == ([] if rate else [True])
    if rate:
        assert_as_stated(rate_on("run", qct__trajectories=250, **QUICK), *rate)


def energy_exchange(potential):
    """The median change of an O-H bond's energy in 0.2 ps, in kcal/mol, while O-O holds."""
    changes = {"engine": {"name": "hooh"}, "qct__trajectories": 200, "qct__trajectory_every": 100}
    example("qct-hooh", "frames", **changes)
    files = sorted(Path("frames/trajectories").glob("*.xyz"))
    x = np.array([own.positions for path in files for own in ase.io.read(path, ":")]) * ANGSTROM
    system, rng = farm.System.read("hooh.xyz"), np.random.default_rng(0)
    first = rng.permutation(x[np.linalg.norm(x[:, 1] - x[:, 2], axis=1) < 2 * ANGSTROM])[:160]
    m, dt, x = system.masses[:, None], 0.25 * FEMTOSECOND, first.copy()
    v = rng.standard_normal(x.shape) / np.sqrt(m)
    v -= (m * v).sum(axis=1, keepdims=True) / m.sum()
    for own in zip(x, v, strict=True):
        remove_rotation(*own, system.masses)
    left = 77.625 * KCAL_PER_MOL - predict(Hooh(name="hooh").potential(system), x)[0]
    v *= np.sqrt(left / (m * v**2 / 2).sum(axis=(1, 2)))[:, None, None]
    force, holds, energies = -predict(potential, x)[1], np.ones(len(x), bool), []
    for _ in range(900):
        v += dt / 2 * force / m
        x += dt * v
        force = -predict(potential, x)[1]
        v += dt / 2 * force / m
        bonds, speeds = (own[:, [0, 3]] - own[:, [1, 2]] for own in (x, v))
        r = np.linalg.norm(bonds, axis=2)
        kinetic = ((bonds * speeds).sum(axis=2) / r) ** 2 / 2 / np.sum(1 / m[:2]) / KCAL_PER_MOL
        energies.append(kinetic + 107 * (1 - np.exp(-2.334 * (r / ANGSTROM - 0.963))) ** 2)
        holds &= np.linalg.norm(x[:, 1] - x[:, 2], axis=1) < 3.1 * ANGSTROM
        x[~holds], v[~holds] = first[~holds], 0.0
    change = np.mean(energies[-150:], axis=0) - np.mean(energies[:150], axis=0)
    print(f"An O-H bond's energy changes by {(median := np.median(np.abs(change[holds]))):.1f}")
    return median


def show_early_reactions(folder):
    decay = farm.load(folder).data["decay"]
    print(f"Reacted by 0.1 ps: {1 - np.interp(0.1, decay['time'], decay['left'][0]):.2f}")


def test_our_models_own_bonds_are_weakly_coupled():
    potential = Hooh(name="hooh").potential(farm.System.read("hooh.xyz"))
    assert energy_exchange(potential) == pytest.approx(1.1, rel=0.25)


@pytest.mark.parametrize(
    ("settings", "exchange", "rate"),
    [
        ({"imls__adaptive": False}, 1.4, (0.22, 0.03)),
        (PAPER | {"imls__coordinates": "inverse-distance"}, 7.9, (0.46, 0.04)),
        (
            PAPER | {"imls__coordinates": "inverse-distance", "imls__adaptive": True},
            6.2,
            (0.54, 0.05),
        ),
    ],
)
def test_the_papers_basis_couples_our_models_bonds(settings, exchange, rate):
    example("imls-hooh", imls__test_points=200, **settings)
    found = energy_exchange(file.load(Path("run/surface.h5")).surface.potential())
    assert found == pytest.approx(exchange, rel=0.25)  # three standard errors of such a median
    assert_as_stated(rate_on("run", qct__trajectories=250, **QUICK), *rate)
    show_early_reactions("run-qct")


def verlet(forces, x, v, masses, steps, dt=0.4 * FEMTOSECOND):
    """Several trajectories at once. Returns the positions, energies and gradients on their way."""
    seen = []
    for step in range(steps):
        energies, gradients = forces(x)
        seen.append((x, energies, gradients))
        v = v - (dt if step else dt / 2) * gradients / masses[:, None]
        x = x + dt * v
    return [np.array(own) for own in zip(*seen, strict=True)]


def test_both_b3lyp_surfaces_follow_direct_trajectories():
    job = examples.available()["qct-hooh-dft"]
    path, system = job.with_name("hooh-b3lyp.h5"), farm.System.read("hooh.xyz")
    run({"fit": {"data": str(path), "test": str(path), "terms": 1500}}, "fit")
    saved, rng, masses = file.load(path), np.random.default_rng(0), system.masses
    spare = saved.energies.min() + 77.625 * KCAL_PER_MOL - saved.energies
    chosen = rng.choice(np.flatnonzero(spare > 15 * KCAL_PER_MOL), 4, replace=False)
    x = saved.surface.samples.positions[chosen]
    v = rng.normal(size=x.shape) / np.sqrt(masses[:, None])
    for own, speeds, kinetic in zip(x, v, spare[chosen], strict=True):
        speeds -= masses @ speeds / masses.sum()
        remove_rotation(own, speeds, masses)
        speeds *= np.sqrt(2 * kinetic / np.sum(masses[:, None] * speeds**2))
    with farm.Farm(system, tomllib.loads(job.read_text())["engine"]) as workers:

        def direct(batch):
            found = workers.evaluate(batch)
            return found.energies, found.gradients

        frames, energies, gradients = verlet(direct, x, v, masses, 31)
    learned = LearnedSurface.load(Path("fit/learned.h5"))
    for name, surface in ("imls", saved.surface), ("learned", learned):
        forces = functools.partial(predict, surface.potential())
        apart = np.linalg.norm(verlet(forces, x, v, masses, 31)[0][-1] - frames[-1], axis=2).max(
            axis=1
        )
        started = time.process_time()
        fitted = forces(frames[1:].reshape(-1, 4, 3))
        each = (time.process_time() - started) / len(fitted[0])
        misses = (fitted[0] - energies[1:].ravel()) / KCAL_PER_MOL
        forces_off = (fitted[1] - gradients[1:].reshape(-1, 4, 3)) * ANGSTROM / KCAL_PER_MOL
        error = np.sqrt(np.mean(misses**2))
        column = f"`{name}`"
        figures.record("b3lyp", "rms energy, in kcal/mol", column, f"{error:.2f}")
        figures.record("b3lyp", "rms gradient, in kcal/mol/Å", column, f"{forces_off.std():.1f}")
        print(f"{1e6 * each:.0f} us; after 12 fs the atoms are off by {apart / ANGSTROM} angstrom")
        assert error < 1.5 and np.median(apart) < 0.1 * ANGSTROM
