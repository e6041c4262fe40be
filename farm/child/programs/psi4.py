"""HF, DFT and MP2 with Psi4, under its own interpreter."""

from __future__ import annotations

import contextlib
import glob
import io
import os
import shutil
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import psi4

from farm.chemistry.molecule import Molecule
from farm.child.calculator import Answer, Calculator, Refusal, differences, in_a_row
from farm.child.orbitals.cores import frozen_orbitals
from farm.child.orbitals.spin import TRIAL_CYCLES, TRIAL_TOLERANCE, broken_guesses, s_squared

if TYPE_CHECKING:
    from farm.basics.arrays import Floats

_SAFER = (
    {"guess": "sad", "maxiter": 300, "damping_percentage": 30.0},
    # The usual five inner steps cannot follow a flat direction, as when a radical's orbital turns.
    {"guess": "sad", "maxiter": 100, "soscf": True, "soscf_max_iter": 60, "soscf_conv": 1e-4},
)


class _Basis(NamedTuple):
    """What the basis set means for one molecule."""

    frozen: int  # orbitals
    active: int  # the electrons outside them
    has_potentials: bool
    is_spherical: bool  # unless it is told otherwise


class Psi4(Calculator):
    version = f"Psi4 {psi4.__version__}"

    def __init__(self, options: dict[str, Any], threads: int) -> None:
        super().__init__(options, threads)
        psi4.set_num_threads(threads)
        if options["memory"]:
            psi4.set_memory(options["memory"])
        self.is_broken = bool(options.get("broken_symmetry"))
        self._bases: dict[Molecule, _Basis] = {}

    def check(self, molecule: Molecule) -> None:
        method = self.options["method"]
        procedures = psi4.driver.procedures["energy"]
        if method != "mp2" and procedures.get(method) is not procedures["hf"]:
            raise Refusal(
                f"method: '{method}' is not one that we run on Psi4; write hf, mp2, or a "
                "functional such as pbe or b3lyp"
            )
        has_d3 = shutil.which("dftd3") or shutil.which("s-dftd3") or find_spec("dftd3")
        if "-d3" in method and not has_d3:
            raise Refusal(f"method: for '{method}', install dftd3 and put it on the PATH")
        self._set_options(molecule, {})

    def __call__(
        self, molecule: Molecule, positions: Floats, gradient: bool, orbitals: bytes | None
    ) -> Answer:
        frozen, _, has_potentials, _ = self._basis(molecule)
        # Psi4 has no analytic gradient in these cases, or one that omits the core potential.
        conventional = self.options["method"] == "mp2" and not self.options["density_fit"]
        is_analytic = self.options["method"] in psi4.driver.procedures["gradient"]
        numerical = has_potentials or (conventional and frozen > 0) or not is_analytic
        if self.is_broken:  # never the walker's orbitals, which would stay restricted once they are
            orbitals = self._broken(molecule, positions)
        answer = self._converge(molecule, positions, gradient and not numerical, orbitals)
        if gradient and numerical:
            derivatives = differences(
                lambda moved: self._converge(molecule, moved, False, answer.orbitals).energy,
                positions,
            )
            return answer._replace(gradient=derivatives)
        return answer

    def _broken(self, molecule: Molecule, positions: Floats) -> bytes:
        """The better broken-symmetry guess, as the file that Psi4 reads orbitals from."""
        wave = self._unfinished(molecule, positions, {"guess": "sad", "maxiter": 0})
        basis, count = wave.basisset(), wave.nalpha()
        owners = np.array([basis.function_to_center(n) for n in range(basis.nbf())])
        radii = [self.options["radii"][symbol] for symbol in molecule.symbols]
        # One level more is filled, so that both ends have their part of the bond.
        filled = np.array(wave.Ca())[:, : count + 1]
        loose = {"e_convergence": TRIAL_TOLERANCE, "d_convergence": TRIAL_TOLERANCE**0.5}
        trials = []
        for spins in broken_guesses(
            np.array(wave.Fa()), filled @ filled.T, np.array(wave.S()), owners, positions, radii
        ):
            stored = wave.to_file()
            for name, orbitals in zip(("Ca", "Cb"), spins):
                stored["matrix"][name] = np.array(stored["matrix"][name])
                stored["matrix"][name][:, :count] = orbitals[:, :count]
            changes = {"guess": "read", "maxiter": TRIAL_CYCLES, **loose}
            trials.append(self._unfinished(molecule, positions, changes, _as_file(stored)))
        return _as_file(min(trials, key=lambda trial: trial.energy()).to_file())

    def _unfinished(
        self,
        molecule: Molecule,
        positions: Floats,
        changes: dict[str, Any],
        orbitals: bytes | None = None,
    ) -> Any:
        """The wavefunction of an SCF that need not converge."""
        geometry = _geometry(molecule, positions)
        _offer(orbitals, geometry)
        self._set_options(molecule, changes)
        psi4.set_options({"fail_on_maxiter": False})
        method = "hf" if self.options["method"] == "mp2" else self.options["method"]
        try:
            return psi4.energy(method, molecule=geometry, return_wfn=True)[1]
        finally:
            psi4.core.clean()

    def _converge(
        self, molecule: Molecule, positions: Floats, gradient: bool, orbitals: bytes | None
    ) -> Answer:
        geometry = _geometry(molecule, positions)
        orbital_file = _offer(orbitals, geometry)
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
            with contextlib.suppress(FileNotFoundError), open(orbital_file, "rb") as saved:
                orbitals = saved.read()
            if molecule.multiplicity == 1 and not self.is_broken:
                return Answer(energy, derivatives, orbitals)
            wave = wave.reference_wavefunction() or wave
            spin = s_squared(*_occupied(wave), np.array(wave.S()))
            return Answer(energy, derivatives, orbitals, {"s_squared": spin})
        raise Refusal("the SCF did not converge, even with damping and a second-order solver")

    def _solve(self, molecule: Molecule, geometry: Any, gradient: bool) -> tuple[float, Any, Any]:
        method = self.options["method"]
        if method == "mp2" and self._basis(molecule).active < 2:  # there is no pair to correlate
            method = "hf"
        keywords = {"molecule": geometry, "return_wfn": True, "write_orbitals": True}
        if not gradient:
            energy, wave = psi4.energy(method, **keywords)
            return energy, None, wave
        derivatives, wave = psi4.gradient(method, **keywords)
        return psi4.variable("CURRENT ENERGY"), np.array(derivatives), wave

    def _basis(self, molecule: Molecule) -> _Basis:
        if molecule not in self._bases:
            geometry = _geometry(molecule, in_a_row(molecule))
            try:
                basis = psi4.core.BasisSet.build(geometry, "ORBITAL", self.options["basis"])
            except psi4.driver.qcdb.exceptions.BasisSetNotFound:
                raise Refusal(
                    f"basis: Psi4 has no basis '{self.options['basis']}' for all of "
                    + ", ".join(sorted(set(molecule.symbols)))
                ) from None
            numbers = [geometry.true_atomic_number(i) for i in range(geometry.natom())]
            removed = [basis.n_ecp_core(geometry.label(i)) for i in range(geometry.natom())]
            electrons = sum(numbers) - sum(removed) - molecule.charge
            frozen = frozen_orbitals(self.options.get("frozen_core", False), zip(numbers, removed))
            frozen = min(frozen, (electrons - molecule.multiplicity + 1) // 2)
            active = electrons - 2 * frozen
            self._bases[molecule] = _Basis(frozen, active, any(removed), basis.has_puream())
        return self._bases[molecule]

    def _set_options(self, molecule: Molecule, safer: dict[str, Any], warm: bool = False) -> None:
        psi4.core.clean_options()
        psi4.core.clean_variables()
        basis, fitted = self._basis(molecule), self.options["density_fit"]
        spherical = not self.options["cartesian"]
        options = {
            "basis": self.options["basis"],
            # Set only where needed, since it changes the fitting basis too.
            **({} if basis.is_spherical == spherical else {"puream": spherical}),
            "reference": "rhf" if molecule.multiplicity == 1 and not self.is_broken else "uhf",
            "scf_type": "df" if fitted else "pk",
            "mp2_type": "df" if fitted else "conv",
            "num_frozen_docc": basis.frozen,
            # Psi4's own thresholds differ between energies and gradients.
            "e_convergence": 1e-10,
            "d_convergence": 1e-8,
            **self.options["options"],
            **({"guess": "read"} if warm else {}),
            **safer,
            **({"guess": "read"} if warm and self.is_broken else {}),
            "fail_on_maxiter": True,
        }
        for key, value in options.items():
            try:
                psi4.set_options({key: value})
            except Exception as error:
                raise Refusal(f"options.{key}: Psi4 refuses {value!r}: {error}") from None


def _as_file(stored: Any) -> bytes:
    file = io.BytesIO()
    np.save(file, stored)  # it stays in this process's scratch folder
    return file.getvalue()


def _offer(orbitals: bytes | None, geometry: Any) -> str:
    """Put them in the scratch file that Psi4 keeps orbitals in. Its name has the process id."""
    for old in glob.glob("*.180.np*"):
        os.remove(old)
    path = f"{os.path.basename(psi4.core.get_writer_file_prefix(geometry.name()))}.180.npy"
    if orbitals:
        with open(path, "wb") as file:
            file.write(orbitals)
    return path


def _occupied(wave: Any) -> tuple[Any, Any]:
    return np.array(wave.Ca())[:, : wave.nalpha()], np.array(wave.Cb())[:, : wave.nbeta()]


def _geometry(molecule: Molecule, positions: Any) -> Any:
    rows = [f"{s} {x:.15f} {y:.15f} {z:.15f}" for s, (x, y, z) in zip(molecule.symbols, positions)]
    header = f"{molecule.charge} {molecule.multiplicity}"
    frame = ["units bohr", "no_com", "no_reorient", "symmetry c1"]
    geometry = psi4.geometry("\n".join([header, *rows, *frame]))
    geometry.update_geometry()
    if not np.allclose(np.array(geometry.geometry()), positions, rtol=0, atol=1e-7):
        raise Refusal("Psi4 misreads geometries here, as it does under a NumPy that is too new")
    return geometry
