import numpy as np
import pytest
from pyscf import gto

from farm.child.orbitals.history import History

WATER = np.array([[0, 0, 0], [0, 1.43, 1.11], [0, -1.43, 1.11]])


def errors(path, excited=None):
    """How far the guess at the end is from the solution: from all the steps, and from the last."""
    stored, latest = None, None
    for step, x in enumerate(path):
        mole = gto.M(atom=list(zip("OHH", x, strict=True)), unit="bohr", basis="6-31G", verbose=0)
        field, overlap = mole.RHF().run(conv_tol=1e-12, chkfile=None), mole.intor("int1e_ovlp")
        occupied = field.mo_coeff[:, [0, 1, 2, 3, 5 if step == excited else 4]]
        histories = [History(own, x, overlap, 5) for own in (stored, latest)]
        stored = histories[0].with_latest(occupied)
        latest = History(None, x, overlap, 5).with_latest(occupied)
    return [np.abs(history.density() - field.make_rdm1()).max() for history in histories]


def vibration(steps):
    rng = np.random.default_rng(0)
    shape, phase = rng.normal(0, 0.1, (3, 3)), rng.uniform(0, 6, (3, 3))
    return [WATER + shape * np.sin(0.15 * step + phase) for step in range(steps)]


def test_a_smooth_path_gives_a_far_better_guess():
    extrapolated, last = errors(vibration(6))
    assert extrapolated < last / 20


@pytest.mark.slow
def test_a_random_walk_or_a_change_of_state_is_not_extrapolated():
    walk = WATER + np.random.default_rng(0).normal(0, 0.03, (5, 3, 3)).cumsum(axis=0)
    for extrapolated, last in errors(walk), errors(vibration(5), excited=2):
        assert extrapolated == last


def test_a_step_of_no_length():
    stored, x, only = None, np.zeros((1, 3)), np.array([[1.0], [0.0]])
    for _ in range(3):
        history = History(stored, x, np.eye(2), 1)
        stored = history.with_latest(only)
    assert history.density() == pytest.approx(2 * only @ only.T)
