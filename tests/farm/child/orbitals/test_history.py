import numpy as np
import pytest
from pyscf import gto

from farm.child.orbitals.history import History

WATER = np.array([[0, 0, 0], [0, 1.43, 1.11], [0, -1.43, 1.11]])


def solved(x, charge):
    atoms = list(zip("OHH", x, strict=True))
    mole = gto.M(atom=atoms, unit="bohr", basis="6-31G", charge=charge, spin=charge, verbose=0)
    field = mole.UHF().run(conv_tol=1e-12, chkfile=None)
    spins = [c[:, :count] for c, count in zip(field.mo_coeff, mole.nelec, strict=True)]
    return mole.intor("int1e_ovlp"), spins[: 1 + charge], field.mo_coeff


def errors(path, charge=0, excited=None):
    """How far the guess at the end is from the solution: from all the steps, and from the last."""
    stored, latest = None, None
    for step, x in enumerate(path):
        overlap, spins, every = solved(x, charge)
        counts = [c.shape[1] for c in spins]
        if step == excited:
            spins[0] = every[0][:, [0, 1, 2, 3, 5]]
        histories = [History(own, x, overlap, counts) for own in (stored, latest)]
        stored = histories[0].with_latest(spins)
        latest = History(None, x, overlap, counts).with_latest(spins)
    exact = np.array([c @ c.T for c in spins])
    return [np.abs(history.densities() - exact).max() for history in histories]


def vibration(steps):
    rng = np.random.default_rng(0)
    shape, phase = rng.normal(0, 0.1, (3, 3)), rng.uniform(0, 6, (3, 3))
    return [WATER + shape * np.sin(0.15 * step + phase) for step in range(steps)]


@pytest.mark.parametrize("charge", [0, 1])
def test_a_smooth_path_gives_a_far_better_guess(charge):
    extrapolated, last = errors(vibration(6), charge)
    assert extrapolated < last / 20


def test_a_random_walk_or_a_change_of_state_is_not_extrapolated():
    walk = WATER + np.random.default_rng(0).normal(0, 0.03, (5, 3, 3)).cumsum(axis=0)
    for extrapolated, last in errors(walk), errors(vibration(5), excited=2):
        assert extrapolated == last


def test_a_spin_without_electrons_and_a_step_of_no_length():
    stored, x, only = None, np.zeros((1, 3)), np.array([[1.0], [0.0]])
    for _ in range(3):
        history = History(stored, x, np.eye(2), (1, 0))
        stored = history.with_latest([only, only[:, :0]])
    assert np.array(history.densities()) == pytest.approx(
        np.array([only @ only.T, np.zeros((2, 2))])
    )
