"""Converging an SCF: a closed shell, a singlet whose spins may separate, and an open shell."""

from __future__ import annotations

from typing import Any, Callable

import numpy as np
from pyscf import scf

from farm.child.calculator import NotConverged
from farm.child.orbitals.lowest import is_plainly_excited, lowest_solution
from farm.child.orbitals.spin import TRIAL_CYCLES, TRIAL_TOLERANCE, broken_guesses

Fresh = Callable[[], Any]  # makes an SCF object with the job's settings

_SEARCH = {"conv_tol": 1e-8, "conv_tol_grad": 1e-4, "conv_check": False, "verbose": 0}


def converged(fresh: Fresh, density: Any, keeps_start: bool = False) -> Any:
    """Try DIIS, then damping, from cold unless the start is kept, then a second-order solver."""
    field = fresh()
    field.kernel(dm0=density)
    if field.converged:
        return field
    print("The SCF did not converge; trying a level shift and damping.")
    field = fresh().set(level_shift=0.25, damp=0.5, diis_start_cycle=5)
    field.set(max_cycle=max(200, field.max_cycle), conv_check=True)
    field.kernel(dm0=density if keeps_start else None)
    if field.converged:
        return field
    print("The SCF did not converge; trying the second-order solver.")
    second_order = fresh().newton().set(max_cycle=50)
    second_order.kernel(field.mo_coeff, field.mo_occ)
    if second_order.converged:
        return second_order.undo_soscf()
    raise NotConverged("the SCF did not converge, even with damping and a second-order solver")


def broken_symmetry(fresh: Fresh, radii: dict[str, float]) -> Any:
    """From the better of two guesses. A walker's orbitals would stay restricted once they are."""
    field = fresh()
    mole = field.mol
    field.set(max_cycle=TRIAL_CYCLES, conv_tol=TRIAL_TOLERANCE, conv_tol_grad=None)
    field.set(conv_check=False, verbose=0)
    atomic = scf.hf.init_guess_by_minao(mole)
    fock = field.get_fock(dm=np.array([atomic / 2] * 2))[0]
    owners = np.array([label[0] for label in mole.ao_labels(fmt=False)])
    sizes = [radii[symbol] for symbol in mole.elements]
    trials = []
    for spins in broken_guesses(fock, atomic, field.get_ovlp(), owners, mole.atom_coords(), sizes):
        occupied = [orbitals[:, : mole.nelec[0]] for orbitals in spins]
        energy = field.kernel(dm0=np.array([c @ c.T for c in occupied]))
        trials.append((energy, field.make_rdm1()))
    return converged(fresh, min(trials, key=lambda trial: trial[0])[1], keeps_start=True)


def open_shell(fresh: Fresh, is_trial: bool) -> Any:
    """The lowest stable solution that is found from cold starts."""
    field = fresh()
    tolerance = (field.conv_tol_grad or 1e-5) / 10
    mole = field.mol
    field.set(**_SEARCH).kernel()
    if mole.nelectron == 1 or mole.nao == mole.nelec[0]:  # there is nothing to choose
        return converged(fresh, field.make_rdm1())
    if is_trial and is_plainly_excited(np.atleast_2d(field.mo_energy)[0], mole.nelec):
        return field
    core, overlap = field.get_hcore(), field.get_ovlp()

    def densities(orbitals: list[Any]) -> Any:
        spins = zip((orbitals[0], orbitals[-1]), mole.nelec)
        return np.array([of_spin[:, :count] @ of_spin[:, :count].T for of_spin, count in spins])

    def fock(orbitals: list[Any]) -> tuple[float, list[Any]]:
        density = densities(orbitals)
        potential = field.get_veff(mole, density)
        matrices = field.get_fock(core, overlap, potential, density)
        spins = [matrices.focka, matrices.fockb] if len(orbitals) == 1 else list(matrices)
        return field.energy_tot(density, core, potential), spins

    shape = -1, *np.shape(field.mo_coeff)[-2:]
    found = zip(np.reshape(field.mo_coeff, shape), np.atleast_2d(field.mo_occ))
    first = [of_spin[:, np.argsort(-filled, kind="stable")] for of_spin, filled in found]
    best = lowest_solution(fock, first, mole.nelec, tolerance)
    return converged(fresh, densities(best), keeps_start=True)
