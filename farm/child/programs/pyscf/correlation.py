"""MP2 and coupled cluster on converged orbitals. PySCF only warns when these fail."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from pyscf import lib, mp, scf

from farm.child.calculator import NotConverged
from farm.child.orbitals.cores import core_orbitals

_RESPONSE_TOLERANCE = 1e-6
_unchecked_krylov = lib.krylov


class Energies(NamedTuple):
    energy: float
    gradient: Any
    lower: dict[str, float]  # those of the correlated methods that it passed through


def _checked_krylov(operator: Any, target: Any, *arguments: Any, **keywords: Any) -> Any:
    """Solve the response equations of a correlated gradient, or raise."""
    solution = np.zeros_like(target)
    residual = target
    for _ in range(5):
        size = np.linalg.norm(residual)
        if size < _RESPONSE_TOLERANCE:
            return solution
        step = _unchecked_krylov(operator, residual / size, *arguments, **keywords)
        solution = solution + size * step.reshape(target.shape)
        residual = target - solution - operator(solution).reshape(target.shape)
    raise NotConverged("the response equations of the gradient did not converge")


lib.krylov = _checked_krylov


def core_of(field: Any, sizes: list[int]) -> Any:
    """The orbitals to freeze, as PySCF takes them: a count, a list, or a list for each spin."""
    mole = field.mol
    is_unrestricted = np.ndim(field.mo_occ) == 2
    owners = np.array([label[0] for label in mole.ao_labels(fmt=False)])
    spins = [(field.mo_coeff, field.mo_energy, mole.nelec[0])]
    if is_unrestricted:
        spins = list(zip(field.mo_coeff, field.mo_energy, mole.nelec))
    overlap = mole.intor_symmetric("int1e_ovlp")
    cores = [core_orbitals(*spin, overlap, owners, sizes) for spin in spins]
    if all(core == list(range(sum(sizes))) for core in cores):
        return sum(sizes)
    return cores if is_unrestricted else cores[0]


def mp2_correlation(field: Any, frozen: Any, is_fitted: bool) -> float:
    """With the field's own orbitals and levels, also those of a functional or in a solvent."""
    plain = scf.uhf.UHF(field.mol) if np.ndim(field.mo_occ) == 2 else scf.hf.RHF(field.mol)
    for name in ("mo_coeff", "mo_energy", "mo_occ", "e_tot", "converged", "max_memory"):
        setattr(plain, name, getattr(field, name))
    if is_fitted:
        from pyscf import df

        plain = plain.density_fit(df.make_auxbasis(field.mol, mp2fit=True))
    return float(mp.MP2(plain, frozen=frozen or None).kernel(with_t2=False)[0])


def mp2(field: Any, frozen: Any, gradient: bool) -> Energies:
    solver = mp.MP2(field, frozen=frozen or None)
    solver.kernel(with_t2=gradient)
    return Energies(solver.e_tot, solver.nuc_grad_method().kernel() if gradient else None, {})


def coupled_cluster(field: Any, frozen: Any, triples: bool, gradient: bool) -> Energies:
    from pyscf import cc
    from pyscf.cc import ccsd_t_lambda, uccsd_t_lambda
    from pyscf.grad import ccsd_t, uccsd_t

    solver = cc.CCSD(field, frozen=frozen or None)
    solver.set(conv_tol=1e-10, conv_tol_normt=1e-7, max_cycle=200)
    integrals = solver.ao2mo()
    solver.kernel(eris=integrals)
    if not solver.converged:
        raise NotConverged("the coupled-cluster amplitudes did not converge")
    energy = solver.e_tot + (solver.ccsd_t(eris=integrals) if triples else 0.0)
    lower = {"mp2": float(field.e_tot + solver.emp2), "ccsd": float(solver.e_tot)}
    if not gradient:
        return Energies(energy, None, lower)
    is_unrestricted = np.ndim(field.mo_occ) == 2
    amplitudes = (solver.t1, solver.t2)
    if triples:
        equations = uccsd_t_lambda if is_unrestricted else ccsd_t_lambda
        converged, *multipliers = equations.kernel(
            solver, integrals, *amplitudes, max_cycle=200, tol=1e-7, verbose=0
        )
        derivative = (uccsd_t if is_unrestricted else ccsd_t).Gradients(solver)
    else:
        multipliers = solver.solve_lambda(eris=integrals)
        converged = solver.converged_lambda
        derivative = solver.nuc_grad_method()
    if not converged:
        raise NotConverged("the coupled-cluster multipliers did not converge")
    return Energies(energy, derivative.kernel(*amplitudes, *multipliers, eris=integrals), lower)
