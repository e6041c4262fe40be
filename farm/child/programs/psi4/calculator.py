"""HF, DFT, double hybrids, MP2 and coupled cluster with Psi4."""

from __future__ import annotations

import contextlib
import os
import sys
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import psi4

from farm.chemistry.molecule import Molecule
from farm.child.calculator import Answer, Calculator, NotConverged, Refusal, Traits
from farm.child.orbitals.cores import check_lowest, core_orbitals
from farm.child.orbitals.lowest import is_plainly_excited, lowest_solution
from farm.child.orbitals.spin import TRIAL_CYCLES, TRIAL_TOLERANCE, broken_guesses, s_squared
from farm.child.programs import trial
from farm.child.programs.psi4.basis import Basis
from farm.child.programs.psi4.files import geometry_of, offer, orbital_file
from farm.child.programs.psi4.fock import fock_builder
from farm.child.programs.psi4.names import WAVEFUNCTIONS, name_of

if TYPE_CHECKING:
    from farm.basics.arrays import Floats

_SAFER = (
    {"guess": "sad", "maxiter": 300, "damping_percentage": 30.0},
    # The usual five inner steps cannot follow a flat direction, as when a radical's orbital turns.
    {"guess": "sad", "maxiter": 100, "soscf": True, "soscf_max_iter": 60, "soscf_conv": 1e-4},
)
_TIGHT = {"e_convergence": 1e-10, "d_convergence": 1e-8}
_SEARCH = {"e_convergence": 1e-8, "d_convergence": 1e-5, "maxiter": 100}
_GRID = ("dft_radial_points", "dft_spherical_points")
_LOADED = 3e8  # bytes, for the program itself
_LOWER = {"hf": "SCF TOTAL ENERGY", "mp2": "MP2 TOTAL ENERGY", "ccsd": "CCSD TOTAL ENERGY"}
_WRONG = 2e-3  # hartree/bohr: a gradient this far from the energy's derivative lacks a term


class Psi4Calculator(Calculator):
    version = f"Psi4 {psi4.__version__}"

    def __init__(self, options: dict[str, Any], threads: int) -> None:
        super().__init__(options, threads)
        # Psi4 looks on the PATH for helpers, such as mctc-gcp, that were installed beside it.
        os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
        psi4.set_num_threads(threads, quiet=True)
        if options["memory"]:
            psi4.set_memory(options["memory"])
        self._level = options["level"]
        self._stated = dict(options["options"])
        self._method = name_of(self._level, options["method"])
        self._is_dft = self._level["base"] not in WAVEFUNCTIONS
        self._scf_method = self._method if self._is_dft else "hf"
        self._basis_setting = self._stated.pop("basis", options["basis"])
        stated = str(self._stated.pop("reference", "")).lower()
        self._reference = stated[:-2] or self._level["reference"]  # "uhf" and "uks" are "u"
        if self.options.get("broken_symmetry"):  # even for "rhf", whose cache key is that of "hf"
            self._reference = "u"
        self._grid = self._finer_grid() if self._is_dft else {}
        self._bases: dict[Molecule, Basis] = {}
        self._has_gradient: dict[Molecule, bool] = {}  # by the molecules that were tried
        # Whether Psi4's gradient lacks a term of the energy, as it lacks the solvent's.
        self._omits_a_term = bool("solvent" in options or self._stated.get("ddx"))

    def check(self, molecule: Molecule) -> None:
        if self._reference == "r" and molecule.multiplicity > 1:
            raise Refusal(
                "options.reference: an open shell cannot be restricted; remove the option"
            )
        if "solvent" in self.options and not find_spec("pyddx"):
            raise Refusal(
                "solvent: Psi4 needs version 1.7 or later with pyddx from conda-forge for that; "
                "or use PySCF"
            )
        self._set_options(molecule, {})
        is_plain = not (self._stated or self._reference or "solvent" in self.options) and (
            self._method in ("hf", "mp2") or (self._is_dft and not self._level["is_double_hybrid"])
        )
        if (small := trial.stand_in(molecule)) not in self._has_gradient:
            is_offered = self._method in psi4.driver.procedures["gradient"]
            needs_trial = not is_plain or self._level["dispersion"] or "3c" in self._method
            self._has_gradient[small] = self._try(small) if needs_trial else is_offered

    def traits(self, molecule: Molecule) -> Traits:
        basis = self._basis(molecule)
        is_conventional = self._method == "mp2" and not self.options["density_fit"]
        # Psi4 has no analytic gradient in these cases, or one that leaves out a term.
        lacks = basis.has_potentials or (is_conventional and basis.frozen > 0) or self._omits_a_term
        has_gradient = self._has_gradient[trial.stand_in(molecule)] and not lacks
        is_singlet_meant = self._reference == "r" or "broken_symmetry" in self.options
        return Traits(
            has_gradient,
            gradient_error=3e-4 if self._is_dft else 2e-5,  # DFT's omits the movement of the grid
            tells_spins_apart=not (is_singlet_meant or self._stated.keys() & {"docc", "socc"}),
            memory=_LOADED + psi4.get_memory(),
        )

    def __call__(
        self, molecule: Molecule, positions: Floats, gradient: bool, orbitals: bytes | None
    ) -> Answer:
        # These never start from the walker's orbitals, so that the route there does not matter.
        if molecule.multiplicity > 1:
            orbitals = self._lowest(molecule, positions)
        elif self._is_broken(molecule):
            orbitals = self._broken(molecule, positions)
        return self._converge(molecule, positions, gradient, orbitals)

    def _finer_grid(self) -> dict[str, int]:
        """On the usual 75 by 302 points, a meta-GGA's gradient can be 7e-4 hartree/bohr off.

        That of the wB97 family can be 1.3e-4 off.
        """
        functional = psi4.driver.dft.build_superfunctional(self._method, True)[0]
        if functional.is_c_hybrid() and not self._level["is_double_hybrid"]:
            raise Refusal(f"method: '{self._method}' is a double hybrid that we do not know")
        if not (functional.is_meta() or "wb97" in self._method) or self._stated.keys() & {*_GRID}:
            return {}
        return dict(zip(_GRID, (200, 434) if "scan" in self._method else (99, 590)))

    def _try(self, small: Molecule) -> bool:
        """Refuse what Psi4 would fail on. Returns whether it has the energy's own gradient."""
        options = trial.in_a_small_basis(self.options, ("basis", "docc", "socc", "num_frozen_docc"))
        options["options"].update(_TIGHT, maxiter=100)
        calculator = Psi4Calculator(options, self.threads)
        x = trial.POSITIONS
        step = np.array([[0, 0, 5e-3], [0, 0, 0], [0, 0, 0]])
        try:
            behind = calculator._converge(small, x - step, False, None)
        except NotConverged:
            return self._method in psi4.driver.procedures["gradient"]
        except Exception as error:
            raise Refusal(
                f"method: Psi4 {psi4.__version__} cannot run {self.options['method']} with these "
                f"settings: {' '.join(str(error).split())[:400]}"
            ) from None
        try:
            here = calculator._converge(small, x, True, behind.orbitals)
        except Exception:  # which one it raises depends on the method and the version
            return False
        if not self._stated:
            return True
        ahead = calculator._converge(small, x + step, False, behind.orbitals)
        slope = (ahead.energy - behind.energy) / 1e-2
        self._omits_a_term |= abs(slope - here.gradient[0, 2]) > _WRONG
        return not self._omits_a_term

    def _is_broken(self, molecule: Molecule) -> bool:
        """Whether a singlet is unrestricted."""
        return self._reference == "u" and molecule.multiplicity == 1 and len(molecule.symbols) > 1

    def _lowest(self, molecule: Molecule, positions: Floats) -> bytes:
        """The orbitals of an open shell's lowest solution. It is sought without the solvent."""
        first = self._unfinished(molecule, positions, _SEARCH)
        counts = first.nalpha(), first.nbeta()
        if sum(counts) == 1 or counts[0] >= first.nmo():
            return orbital_file(first)
        if molecule.is_trial and is_plainly_excited(np.array(first.epsilon_a()), counts):
            return orbital_file(first)
        self._set_options(molecule, {"guess": "core"})
        spins = [first.Ca()] if self._reference == "ro" else [first.Ca(), first.Cb()]
        with fock_builder(self._scf_method, first) as fock:
            best = lowest_solution(fock, [np.array(spin) for spin in spins], counts, 1e-8)
        return orbital_file(first, best)

    def _broken(self, molecule: Molecule, positions: Floats) -> bytes:
        """The better broken-symmetry guess, as the file that Psi4 reads orbitals from."""
        wave = self._unfinished(molecule, positions, {"guess": "sad", "maxiter": 0})
        count = wave.nalpha()
        owners = _owners(wave)
        radii = [self.options["radii"][symbol] for symbol in molecule.symbols]
        # One level more is filled, so that both ends have their part of the bond.
        filled = np.array(wave.Ca())[:, : count + 1]
        loose = {"e_convergence": TRIAL_TOLERANCE, "d_convergence": TRIAL_TOLERANCE**0.5}
        trials = []
        for spins in broken_guesses(
            np.array(wave.Fa()), filled @ filled.T, np.array(wave.S()), owners, positions, radii
        ):
            start = orbital_file(wave, [orbitals[:, :count] for orbitals in spins])
            changes = {"guess": "read", "maxiter": TRIAL_CYCLES, **loose}
            trials.append(self._unfinished(molecule, positions, changes, start))
        return orbital_file(min(trials, key=lambda solution: solution.energy()))

    def _unfinished(
        self,
        molecule: Molecule,
        positions: Floats,
        changes: dict[str, Any],
        orbitals: bytes | None = None,
    ) -> Any:
        """The wavefunction of an SCF that need not converge."""
        geometry = geometry_of(molecule, positions)
        offer(orbitals, geometry)
        self._set_options(molecule, changes)
        psi4.set_options({"fail_on_maxiter": False})
        try:
            return psi4.energy(self._scf_method, molecule=geometry, return_wfn=True)[1]
        finally:
            psi4.core.clean()

    def _converge(
        self, molecule: Molecule, positions: Floats, gradient: bool, orbitals: bytes | None
    ) -> Answer:
        geometry = geometry_of(molecule, positions)
        path = offer(orbitals, geometry)
        for safer in ({}, *_SAFER):
            self._set_options(molecule, safer, warm=bool(orbitals))
            try:
                energy, derivatives, wave = self._solve(molecule, geometry, gradient)
            except psi4.SCFConvergenceError:
                print("The SCF did not converge.")
                continue
            finally:
                psi4.core.clean()
            orbitals = None
            with contextlib.suppress(FileNotFoundError), open(path, "rb") as saved:
                orbitals = saved.read()
            wave = wave.reference_wavefunction() or wave
            self._check_core(molecule, wave)
            details: dict[str, Any] = {}
            if self._method in WAVEFUNCTIONS and self._method != "hf":
                known = psi4.core.scalar_variables()
                details["yields"] = {
                    key: known[name] for key, name in _LOWER.items() if name in known
                }
            if molecule.multiplicity > 1 or self._is_broken(molecule):
                details["s_squared"] = s_squared(*_occupied(wave), np.array(wave.S()))
            return Answer(energy, derivatives, orbitals, details)
        raise NotConverged("the SCF did not converge, even with damping and a second-order solver")

    def _check_core(self, molecule: Molecule, wave: Any) -> None:
        """Psi4 freezes the lowest orbitals, whatever they are."""
        basis = self._basis(molecule)
        is_by_default = self.options.get("frozen_core") is True
        if not is_by_default or "num_frozen_docc" in self._stated or basis.active < 2:
            return
        overlap = np.array(wave.S())
        for orbitals, levels, occupied in (
            (np.array(wave.Ca()), np.array(wave.epsilon_a()), wave.nalpha()),
            (np.array(wave.Cb()), np.array(wave.epsilon_b()), wave.nbeta()),
        ):
            core = core_orbitals(
                orbitals, levels, occupied, overlap, _owners(wave), basis.core_sizes
            )
            check_lowest(core, levels)

    def _solve(self, molecule: Molecule, geometry: Any, gradient: bool) -> tuple[float, Any, Any]:
        method = self._method
        active = self._basis(molecule).active
        if method in WAVEFUNCTIONS and active < 2:  # there is no pair to correlate
            method = "hf"
        elif method == "ccsd(t)" and active < 3:
            method = "ccsd"
        keywords = {"molecule": geometry, "return_wfn": True, "write_orbitals": True}
        if not gradient:
            energy, wave = psi4.energy(method, **keywords)
            return energy, None, wave
        derivatives, wave = psi4.gradient(method, dertype=1, **keywords)
        return psi4.variable("CURRENT ENERGY"), np.array(derivatives), wave

    def _basis(self, molecule: Molecule) -> Basis:
        if molecule not in self._bases:
            frozen_core = self.options.get("frozen_core", False)
            self._bases[molecule] = Basis.of(molecule, self._basis_setting, frozen_core)
        return self._bases[molecule]

    def _set_options(self, molecule: Molecule, safer: dict[str, Any], warm: bool = False) -> None:
        psi4.core.clean_options()
        psi4.core.clean_variables()
        basis = self._basis(molecule)
        fitted = self.options["density_fit"]
        is_open = molecule.multiplicity > 1 or self._is_broken(molecule)
        options: dict[str, Any] = {
            "basis": basis.name,
            "reference": f"{self._reference or 'u'}hf" if is_open else "rhf",
            "scf_type": "df" if fitted else "pk",
            "mp2_type": "df" if fitted else "conv",
            "num_frozen_docc": basis.frozen,
            **_TIGHT,  # Psi4's own thresholds differ between energies and gradients
            **self._grid,
        }
        is_spherical = not self.options["cartesian"]
        if basis.is_spherical != is_spherical:  # only then, since it changes the fitting basis too
            options["puream"] = is_spherical
        if self._method.startswith("ccsd"):
            options.update(cc_type="df" if fitted else "conv", r_convergence=1e-8)
        if "solvent" in self.options:
            radii = [self.options["cavity"][symbol] for symbol in molecule.symbols]
            options.update(ddx=True, ddx_model="cosmo", ddx_radii=radii)
            options.update(ddx_solvent_epsilon=self.options["solvent"])
        options.update(self._stated)
        if warm:
            options["guess"] = "read"
        options.update(safer, fail_on_maxiter=True)
        if warm and is_open:  # another guess could end in another state
            options["guess"] = "read"
        for key, value in options.items():
            try:
                psi4.set_options({key: value})
            except Exception as error:
                raise Refusal(f"options.{key}: Psi4 refuses {value!r}: {error}") from None


def _owners(wave: Any) -> Any:
    """The atom of each basis function."""
    basis = wave.basisset()
    return np.array([basis.function_to_center(n) for n in range(basis.nbf())])


def _occupied(wave: Any) -> tuple[Any, Any]:
    return np.array(wave.Ca())[:, : wave.nalpha()], np.array(wave.Cb())[:, : wave.nbeta()]
