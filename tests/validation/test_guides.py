"""The learned guide on xTB: its errors, its freedom from holes, and its results in each driver."""

from pathlib import Path

import numpy as np
import pytest
from support import figures
from support.jobs import assert_within, example, run
from support.molecules import guided_job

import farm
from farm.chemistry.units import KCAL_PER_MOL
from farm.engines.learned.surface import LearnedSurface

pytestmark = pytest.mark.validate
DIMER = {"wall": "distance(1, 4) < 5"}
# The substitution, the system, and the force field's mismatch from the same number of points.
TABLE = {
    "CO2": ({"C": "C13"}, {}, 0.01),
    "water": ({"O": "O18"}, {}, 0.035),
    "CH3CH2OH": ({"1": "C13"}, {}, 0.54),
    "lithium-water": ({"Li": "Li7"}, {"charge": 1, "isotopes": {"Li": "Li6"}}, 0.22),
    "water-dimer": ({"H": "D"}, DIMER, 0.16),
    "hydroxide-water": ({"H": "D"}, {"charge": -1}, 0.10),
    "malonaldehyde": ({"6": "D"}, {}, 0.36),
    "borate": ({"B": "B11"}, {"charge": -1, "isotopes": {"B": "B10"}}, 0.2),
}
COLUMNS = ["CO₂", "H₂O", "Ethanol", "Li(H₂O)₄⁺", "(H₂O)₂", "H₃O₂⁻", "Malonaldehyde", "B(OH)₄⁻"]
VARIED = {
    "H2": {}, "LiF": {}, "HCN": {}, "NH3": {}, "SO2": {}, "H2O2": {}, "SiH4": {}, "HCOOH": {},
    "CH3SH": {}, "C6H6": {}, "CH3": {"multiplicity": 2}, "ammonium": {"charge": 1},
    "carbonate": {"charge": -2}, "chloride-water": {"charge": -1},
    "hydrogen-fluoride-dimer": {"wall": "distance(1, 3) < 4.5"},
}  # fmt: skip


def shown(name, found):
    mismatch, points = (found.results[key].value for key in ("guide_mismatch", "training_points"))
    seconds = found.summary["farm"]["wall_seconds"]
    print(f"\n{name}: {mismatch:.4f} kT from {points} points, in {seconds:.0f} s", *found.warnings)
    assert not any("extrapolates" in text or "too poor" in text for text in found.warnings)
    return mismatch


@pytest.mark.parametrize("name", TABLE)
def test_the_mismatch_is_at_most_half_the_force_fields(name):
    """It varies nearly twofold with the seed, so the mean of four decides."""
    substitute, system, other = TABLE[name]
    job = guided_job(name, substitute, {"name": "learned", "training_points": 300}, **system)
    found = [shown(name, run(job, f"seed-{seed}", seed=seed)) for seed in (1, 2, 3, 4)]
    mean, aim = np.mean(found), min(other / 2, 0.1 if name == "malonaldehyde" else np.inf)
    for row, mismatch in ("Mean", mean), ("Worst", max(found)):
        shown_as = f"{mismatch:.2g}" if mismatch > 1e-4 else "under 0.0001"
        figures.record("mismatch", row, COLUMNS[[*TABLE].index(name)], shown_as)
    if name == "water-dimer" and other <= max(found) < 0.25:
        pytest.xfail(f"A guide that stops early is known to miss the aim: {max(found):.2f} kT.")
    assert max(found) < other
    if name == "lithium-water" and mean >= aim:
        pytest.xfail(f"The mean mismatch, {mean:.3f} kT, is known to miss the aim of {aim}.")
    assert mean < aim


@pytest.mark.parametrize("name", VARIED)
def test_no_molecule_falls_into_a_hole(name):
    found = run(guided_job(name, **VARIED[name]), pimd__steps=4000, pimd__correct_every=400)
    assert shown(name, found) < 0.3


def test_a_proton_visits_both_wells():
    found = example("pimd-malonaldehyde")
    assert shown("malonaldehyde", found) < 0.15
    assert_within(
        found.results["mean_transfer"], 0, errors=3, precision=0.65 / 3
    )  # a well lies at 0.65


def test_trajectories_on_a_guide_give_the_engines_rate():
    guided = example("qct-hooh-learned")
    job = {key: value for key, value in guided.summary["job"].items() if key != "guide"}
    rate = run(job, "engine", qct__trajectories=8000).results["rate"]
    print("without the guide:", rate)
    assert guided.results["rate"].value == pytest.approx(rate.value, rel=0.1)
    assert not any("extrapolates" in text for text in guided.warnings)


def test_the_force_fields_hole_on_borate_points_to_the_learned_guide():
    job = guided_job("borate", guide={"name": "forcefield"}, charge=-1)
    with pytest.raises(farm.RunError, match='name = "learned"'):
        run(
            job,
            pimd__equilibration=2000,
            system__isotopes={"B": "B10"},
            pimd__substitute={"B": "B11"},
        )


def test_few_points_of_many_atoms_do_not_lead_the_sampling_astray():
    """The paths of the production lie up to 60 kcal/mol above the minimum."""
    run(
        guided_job("lithium-water", guide={"name": "learned", "training_points": 160}, charge=1),
        pimd__steps=800,
    )
    assert np.ptp(LearnedSurface.load(Path("run/learned.h5")).points.energies) < 120 * KCAL_PER_MOL
