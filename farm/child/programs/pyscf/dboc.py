"""The diagonal Born-Oppenheimer correction (DBOC) of a molecule's first atom.

    DBOC = <dPsi/dR | dPsi/dR> / 2M    (Handy et al., 1986)

The derivative comes from the overlap of the orbitals, and the change of the amplitudes, between two
displaced geometries. With Psi = (1 + T1 + T2) Phi, the linked terms are kept to second order in T2
and to first order in T1, so that two distant molecules give twice one.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from pyscf import cc, gto, mp, scf
from scipy.linalg import block_diag, polar

from farm.basics.arrays import Floats
from farm.chemistry.molecule import Molecule
from farm.child.calculator import DIFFERENCE_STEP, Answer, NotConverged
from farm.child.programs.pyscf import solutions
from farm.child.programs.pyscf.calculator import PySCFCalculator

_SPINS = 0, 1
_einsum = functools.partial(np.einsum, optimize=True)


class _Wavefunction(NamedTuple):
    mole: Any
    orbitals: list[Floats]  # for each spin, the occupied ones first
    singles: list[Floats]  # t_ia, for each spin
    doubles: dict[tuple[int, int], Floats]  # t_ijab, by the spin of i and a and that of j and b


def _amplitudes(field: Any, method: str) -> tuple[Any, Any]:
    if method == "mp2":
        return None, mp.MP2(field).kernel()[1]
    solver = cc.CCSD(field).run(conv_tol=1e-9, conv_tol_normt=1e-7, max_cycle=200)
    if not solver.converged:
        raise NotConverged("the coupled-cluster amplitudes did not converge")
    return solver.t1, solver.t2


def _semicanonical(field: Any) -> Any:
    """The same open-shell determinant, with each spin's Fock matrix diagonal in both its blocks."""
    unrestricted = scf.addons.convert_to_uhf(field)
    focks = unrestricted.get_fock(dm=unrestricted.make_rdm1())
    orbitals, energies = [], []
    for fock, of_spin, filled in zip(focks, unrestricted.mo_coeff, unrestricted.mo_occ):
        blocks = of_spin[:, filled > 0], of_spin[:, filled == 0]
        solved = [np.linalg.eigh(block.T @ fock @ block) for block in blocks]
        orbitals.append(np.hstack([block @ turn for block, (_, turn) in zip(blocks, solved)]))
        energies.append(np.concatenate([values for values, _ in solved]))
    filled = -np.sort(-np.array(unrestricted.mo_occ))
    return unrestricted.set(
        mo_coeff=np.array(orbitals), mo_energy=np.array(energies), mo_occ=filled, converged=True
    )


def _wavefunction(field: Any, method: str) -> _Wavefunction:
    mole = field.mol
    is_restricted = np.ndim(field.mo_coeff) == 2 and not mole.spin
    field = _semicanonical(field) if mole.spin else field
    orbitals = [field.mo_coeff] * 2 if is_restricted else list(field.mo_coeff)
    zeros = [np.zeros((count, orbitals[0].shape[1] - count)) for count in mole.nelec]
    if method == "hf" or mole.nelectron < 2 or not any(part.size for part in zeros):
        return _Wavefunction(mole, orbitals, zeros, {})
    singles, doubles = _amplitudes(field, method)
    if is_restricted:
        alike = doubles - doubles.swapaxes(2, 3)
        singles = singles if singles is None else [singles] * 2
        doubles = alike, doubles, alike
    up, mixed, down = doubles
    by_spins = {(0, 0): up, (0, 1): mixed, (1, 0): mixed.transpose(1, 0, 3, 2), (1, 1): down}
    return _Wavefunction(mole, orbitals, zeros if singles is None else list(singles), by_spins)


def _overlaps(ahead: _Wavefunction, behind: _Wavefunction) -> list[Floats]:
    atomic = gto.intor_cross("int1e_ovlp", ahead.mole, behind.mole)
    return [ahead.orbitals[spin].T @ atomic @ behind.orbitals[spin] for spin in _SPINS]


def _aligned(behind: _Wavefunction, ahead: _Wavefunction) -> _Wavefunction:
    """The same wavefunction, in the orbitals that are most like those `ahead`."""
    occupied: list[Floats] = []
    virtual: list[Floats] = []
    for overlap, count in zip(_overlaps(ahead, behind), behind.mole.nelec):
        for turns, block in (occupied, overlap[:count, :count]), (virtual, overlap[count:, count:]):
            turns.append(polar(block)[0] if block.size else block)
    return _Wavefunction(
        behind.mole,
        [behind.orbitals[s] @ block_diag(occupied[s], virtual[s]).T for s in _SPINS],
        [occupied[s] @ behind.singles[s] @ virtual[s].T for s in _SPINS],
        {
            (s, r): _einsum(
                "ik,jl,ac,bd,klcd->ijab", occupied[s], occupied[r], virtual[s], virtual[r], doubles
            )
            for (s, r), doubles in behind.doubles.items()
        },
    )


def _squared_derivative(ahead: _Wavefunction, behind: _Wavefunction, step: float) -> float:
    """Along one axis. `metric` is <dp|dq> for any two orbitals, and `mixing` is <a|di>."""
    behind = _aligned(behind, ahead)
    counts = ahead.mole.nelec
    overlaps = _overlaps(ahead, behind)
    metrics = [(2 * np.eye(len(s)) - s - s.T) / (4 * step**2) for s in overlaps]
    mixing = [(s - s.T)[:count, count:] / (4 * step) for s, count in zip(overlaps, counts)]
    total = 0.0
    for spin, (metric, count) in enumerate(zip(metrics, counts)):
        u = mixing[spin]
        total += np.trace(metric[:count, :count])
        total += np.vdot(metric[:count, count:], ahead.singles[spin] + behind.singles[spin])
        total += np.vdot(u, ahead.singles[spin] - behind.singles[spin]) / step
        folded = np.zeros(u.shape)  # sum over j and b of t_ijab <b|dj>
        for other in _SPINS if ahead.doubles else ():
            one, two = ahead.doubles[spin, other], behind.doubles[spin, other]
            t = (one + two) / 2
            share = 0.5 if spin == other else 1.0  # of the pairs, which like spins count twice
            holes = share * _einsum("ikab,jkab->ij", t, t)
            particles = share * _einsum("ijac,ijbc->ab", t, t)
            total += np.vdot(metric[count:, count:] - 2 * u.T @ u, particles)
            total -= np.vdot(metric[:count, :count], holes)
            total += share / 2 * np.sum((one - two) ** 2) / (2 * step) ** 2
            folded += _einsum("ijab,jb->ia", t, mixing[other])
        total += 2 * np.vdot(folded - u, folded)
    return float(total)


class DbocCalculator(PySCFCalculator):
    """Its energy is the DBOC times the mass of the nucleus.

    An open shell is restricted. Where spin contamination sets in, as it does in NO, an
    unrestricted wavefunction changes so fast that it would be off by 10 permil.
    """

    def __init__(self, options: dict[str, Any], threads: int) -> None:
        super().__init__({**options, "level": {**options["level"], "reference": "ro"}}, threads)

    def __call__(
        self, molecule: Molecule, positions: Floats, gradient: bool, orbitals: bytes | None
    ) -> Answer:
        density = self._solved(molecule, positions, None)[0].make_rdm1()

        def displaced(axis: int, step: float) -> _Wavefunction:
            x = positions.copy()
            x[0, axis] += step
            mole = self._mole(molecule).set_geom_(x, unit="bohr", inplace=False)
            field = solutions.converged(functools.partial(self._mean_field, mole), density, True)
            return _wavefunction(field, self._level["base"])

        h = DIFFERENCE_STEP
        squares = [_squared_derivative(displaced(a, h), displaced(a, -h), h) for a in range(3)]
        return Answer(sum(squares) / 2)
