"""HF, DFT and MP2 with PySCF."""

from __future__ import annotations

import contextlib
import os
import re
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from farm.chemistry.molecule import Molecule
from farm.child.calculator import Answer, Calculator, Refusal, in_a_row
from farm.child.orbitals.cores import frozen_orbitals
from farm.child.orbitals.history import History
from farm.child.orbitals.spin import TRIAL_CYCLES, TRIAL_TOLERANCE, broken_guesses

if TYPE_CHECKING:
    from farm.basics.arrays import Floats

# A configuration file in the user's home could change results behind the cache's back, even what
# B3LYP means. This one takes its place.
with open("pyscf_conf.py", "w") as _file:
    _file.write("scf_hf_SCF_mute_chkfile = True\n")
os.environ["PYSCF_CONFIG_FILE"] = os.path.abspath("pyscf_conf.py")

# PySCF's wheel has an old OpenBLAS, which takes new processors for ones without vector units.
with contextlib.suppress(OSError), open("/proc/cpuinfo") as _file:
    if {"avx2", "fma"} <= set(_file.read(2**14).split()):
        os.environ.setdefault("OPENBLAS_CORETYPE", "Haswell")

import pyscf
from pyscf import gto, lib, mp, scf

_RESPONSE_TOLERANCE = 1e-6
# Bases whose core potentials PySCF files under another name.
_POTENTIALS = {
    r"(?:aug-)?cc-p(?:wc)?(v.z)-pp": r"cc-p\1-pp",
    r"(ccecp.*?)-?(?:aug-)?cc-pv.z": r"\1",
    r"bfd-?v.z": "bfd-pp",
    r"qavg-vszps": "ecp-q-vszp",
}
_unchecked_krylov = lib.krylov


def _checked_krylov(operator: Any, target: Any, *arguments: Any, **keywords: Any) -> Any:
    """Solve the response equations of an MP2 gradient. PySCF only warns if they fail."""
    solution, residual = np.zeros_like(target), target
    for _ in range(5):
        size = np.linalg.norm(residual)
        if size < _RESPONSE_TOLERANCE:
            return solution
        step = _unchecked_krylov(operator, residual / size, *arguments, **keywords)
        solution = solution + size * step.reshape(target.shape)
        residual = target - solution - operator(solution).reshape(target.shape)
    raise Refusal("the response equations of the MP2 gradient did not converge")


lib.krylov = _checked_krylov


def _configure(target: Any, options: dict[str, Any], path: str) -> None:
    for key, value in options.items():
        name, _, rest = key.partition(".")
        if not hasattr(target, name):
            raise Refusal(f"options.{path}{name}: PySCF's {type(target).__name__} has no such key")
        inner = getattr(target, name)
        if rest or (isinstance(value, dict) and isinstance(inner, lib.StreamObject)):
            _configure(inner, {rest: value} if rest else value, f"{path}{name}.")
        else:
            setattr(target, name, value)


class PySCF(Calculator):
    version = f"PySCF {pyscf.__version__}"

    def __init__(self, options: dict[str, Any], threads: int) -> None:
        super().__init__(options, threads)
        self.method: str = options["method"]
        self.is_dft = self.method not in ("hf", "mp2")
        if self.is_dft and "-" in self.method and _subtracts(self.method) is not False:
            with contextlib.suppress(KeyError, ValueError):  # libxc's own names have underscores
                _terms(self.method.replace("-", "_"))
                self.method = self.method.replace("-", "_")
        self.is_broken = bool(options.get("broken_symmetry"))
        self._molecules: dict[Molecule, Any] = {}

    def check(self, molecule: Molecule) -> None:
        line = in_a_row(molecule)
        field = self._mean_field(self._mole(molecule, line))
        if self.is_dft:
            try:
                if field._numint.libxc.needs_laplacian(field.xc):
                    raise NotImplementedError("it needs the density's Laplacian")
                if _subtracts(field.xc):
                    raise ValueError("it would read the hyphen as a minus sign")
                if field.do_disp():
                    field.get_dispersion()
            except (KeyError, ValueError, NotImplementedError, RuntimeError) as error:
                raise Refusal(
                    f"method: PySCF cannot use '{self.method}' ({error}); write hf, mp2, or a "
                    "functional such as pbe or b3lyp"
                ) from None

    def __call__(
        self, molecule: Molecule, positions: Floats, gradient: bool, orbitals: bytes | None
    ) -> Answer:
        mole = self._mole(molecule, positions)
        if self.is_broken:
            field = self._converge(mole, self._broken(mole))
        else:
            counts = mole.nelec if mole.spin else mole.nelec[:1]
            history = History(orbitals, positions, mole.intor_symmetric("int1e_ovlp"), counts)
            field = self._converge(mole, _density(history.densities()))
            orbitals = history.with_latest(_occupied(field))
        solver = field
        if self.method == "mp2":
            atoms = [
                (gto.charge(s), mole.atom_nelec_core(i)) for i, s in enumerate(molecule.symbols)
            ]
            frozen = min(frozen_orbitals(self.options["frozen_core"], atoms), min(mole.nelec))
            if mole.nelectron - 2 * frozen > 1:  # or else there is no pair to correlate
                solver = mp.MP2(field, frozen=frozen or None).run()
        derivatives = None
        if gradient:
            derivative = solver.nuc_grad_method()
            if self.is_dft:
                derivative.grid_response = True  # or the force is not the energy's derivative
            derivatives = derivative.kernel()
        details = (
            {"s_squared": float(field.spin_square()[0])} if mole.spin or self.is_broken else None
        )
        return Answer(solver.e_tot, derivatives, orbitals, details)

    def _broken(self, mole: Any) -> Any:
        """The density from the better guess. A walker's own would stay restricted once it is."""
        field = self._mean_field(mole)
        field.set(max_cycle=TRIAL_CYCLES, conv_tol=TRIAL_TOLERANCE, conv_tol_grad=None)
        field.set(conv_check=False, verbose=0)
        atomic = scf.hf.init_guess_by_minao(mole)
        fock = field.get_fock(dm=np.array([atomic / 2] * 2))[0]
        owners = np.array([label[0] for label in mole.ao_labels(fmt=False)])
        radii, trials = [self.options["radii"][symbol] for symbol in mole.elements], []
        for spins in broken_guesses(
            fock, atomic, field.get_ovlp(), owners, mole.atom_coords(), radii
        ):
            occupied = [orbitals[:, : mole.nelec[0]] for orbitals in spins]
            energy = field.kernel(dm0=np.array([c @ c.T for c in occupied]))
            trials.append((energy, field.make_rdm1()))
        return min(trials, key=lambda trial: trial[0])[1]

    def _mole(self, molecule: Molecule, positions: Floats) -> Any:
        if molecule not in self._molecules:
            basis = self.options["basis"]
            mole = gto.Mole(unit="bohr", verbose=2, cart=self.options["cartesian"])
            mole.atom = list(zip(molecule.symbols, positions.tolist()))
            mole.charge, mole.spin = molecule.charge, molecule.multiplicity - 1
            mole.basis = {symbol: _basis(basis, symbol) for symbol in set(molecule.symbols)}
            mole.ecp = _core_potentials(basis, set(molecule.symbols))
            _configure(mole, self.options["options"].get("mol", {}), "mol.")
            _check_cores(mole.build(dump_input=False, parse_arg=False), basis)
            self._molecules[molecule] = mole
        return self._molecules[molecule].set_geom_(positions, unit="bohr", inplace=False)

    def _mean_field(self, mole: Any) -> Any:
        if self.is_dft:
            from pyscf import dft

            field = (dft.UKS if mole.spin or self.is_broken else dft.RKS)(mole, xc=self.method)
        else:
            field = scf.uhf.UHF(mole) if mole.spin or self.is_broken else scf.hf.RHF(mole)
        if self.options["density_fit"]:
            field = field.density_fit()
        # The MP2 energy is not variational, so it needs tighter orbitals.
        field.conv_tol, field.conv_tol_grad = 1e-10, 1e-7 if self.method == "mp2" else 1e-6
        _configure(field, {k: v for k, v in self.options["options"].items() if k != "mol"}, "")
        return field

    def _converge(self, mole: Any, density: Any) -> Any:
        """Try the walker's orbitals, then a damped cold start, then a second-order solver."""
        field = self._mean_field(mole)
        field.kernel(dm0=density)
        if field.converged:
            return field
        print("The SCF did not converge; trying a level shift and damping.")
        field = self._mean_field(mole).set(level_shift=0.25, damp=0.5, diis_start_cycle=5)
        field.set(max_cycle=max(200, field.max_cycle), conv_check=True)
        field.kernel(dm0=density if self.is_broken else None)
        if field.converged:
            return field
        print("The SCF did not converge; trying the second-order solver.")
        second_order = self._mean_field(mole).newton().set(max_cycle=50)
        second_order.kernel(field.mo_coeff, field.mo_occ)
        if second_order.converged:
            return second_order.undo_soscf()
        raise Refusal("the SCF did not converge, even with damping and a second-order solver")


def _terms(functional: str) -> list[float]:
    from pyscf.dft import libxc

    exchange, parts = libxc.parse_xc(functional)
    return [exchange[0], *(factor for _, factor in parts)]


def _subtracts(functional: str) -> bool | None:
    """To PySCF, pbe0-2 is PBE0 less libxc's functional number 2. None for an unknown name."""
    with contextlib.suppress(KeyError, ValueError, NotImplementedError):
        return bool(re.fullmatch(r"\w+(-\w+)+", functional)) and min(_terms(functional)) < 0
    return None


def _basis(name: str, symbol: str) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return gto.format_basis({symbol: name})[symbol]
    except (KeyError, RuntimeError, OSError):
        raise Refusal(
            f"basis: PySCF has no basis '{name}' for {symbol}; check the spelling, or install "
            "basis-set-exchange for more"
        ) from None


def _core_potentials(basis: str, symbols: set[str]) -> dict[str, Any]:
    """PySCF applies the core potentials of a basis only when told to."""
    plain = re.sub(r"^unc-?|@.*", "", basis)
    matches = [(re.fullmatch(form, plain), name) for form, name in _POTENTIALS.items()]
    names = [plain, *(match.expand(name) for match, name in matches if match)]
    found: dict[str, Any] = {}
    for symbol in symbols:
        for name in names:
            with contextlib.suppress(Exception), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found[symbol] = found.get(symbol) or gto.basis.load_ecp(name, symbol)
    return {symbol: potential for symbol, potential in found.items() if potential}


def _check_cores(mole: Any, basis: str) -> None:
    """Refuse a valence basis without its potential: it has no room for a 1s orbital."""
    kinetic, overlap = mole.intor("int1e_kin"), mole.intor("int1e_ovlp")
    for atom, (*_, start, stop) in enumerate(mole.aoslice_by_atom()):
        symbol, own = mole.elements[atom], np.s_[start:stop, start:stop]
        number = gto.charge(symbol)
        if number < 3 or mole.atom_nelec_core(atom) or symbol in mole.elements[:atom]:
            continue
        with mole.with_rinv_at_nucleus(atom):
            bare = kinetic[own] - number * mole.intor("int1e_rinv")[own]
        sizes, vectors = np.linalg.eigh(overlap[own])
        orthonormal = vectors[:, sizes > 1e-9] / np.sqrt(sizes[sizes > 1e-9])
        lowest = np.linalg.eigvalsh(orthonormal.T @ bare @ orthonormal)[0]
        if lowest > -0.85 * number**2 / 2 or re.search(r"-pp\b|^gth", basis):
            raise Refusal(
                f"basis: '{basis}' needs a core potential for {symbol} that PySCF does not supply; "
                "name one in options.mol.ecp"
            )


def _occupied(field: Any) -> list[Any]:
    spins = (
        zip(field.mo_coeff, field.mo_occ) if field.mol.spin else [(field.mo_coeff, field.mo_occ)]
    )
    return [orbitals[:, filled > 0] for orbitals, filled in spins]


def _density(spins: list[Any]) -> Any:
    if not spins:
        return None
    return np.array(spins) if len(spins) == 2 else 2 * spins[0]
