"""HF, DFT, double hybrids, MP2 and coupled cluster with PySCF."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import pyscf
from pyscf import gto, scf

from farm.basics.arrays import Floats
from farm.chemistry.molecule import Molecule
from farm.child.calculator import Answer, Calculator, Refusal, Traits
from farm.child.orbitals.cores import core_size, frozen_count
from farm.child.orbitals.history import History
from farm.child.programs import trial
from farm.child.programs.pyscf import basis, correlation, functional, solutions
from farm.child.programs.pyscf.correlation import Energies
from farm.child.programs.pyscf.options import configure, nested

# Before version 2.15, a term of the unrestricted CCSD(T) gradient is counted twice.
_HAS_WRONG_TRIPLES = [int(part) for part in pyscf.__version__.split(".")[:2]] < [2, 15]
_LOADED, _WITH_A_GRID = 2e8, 5e8  # bytes, beside the integrals


class PySCFCalculator(Calculator):
    version = f"PySCF {pyscf.__version__}"

    def __init__(self, options: dict[str, Any], threads: int) -> None:
        super().__init__(options, threads)
        self._level = options["level"]
        self._attributes = nested(options["options"])
        self._mol_options = self._attributes.pop("mol", {})
        self._functional = functional.functional_of(self._level)
        if "functional" in options and self._functional.xc and not self._functional.mp2_share:
            stated = functional.functional_of(options["functional"])
            if stated.mp2_share or self._functional.dispersion:
                raise Refusal("options.xc: remove it, and write the whole functional as the method")
            self._functional = stated._replace(xc=stated.xc or "hf")
            del self._attributes["xc"]
        self._is_post_hf = self._level["base"] in ("mp2", "ccsd", "ccsd(t)")
        self._is_correlated = self._is_post_hf or self._functional.mp2_share > 0
        self._moles: dict[Molecule, Any] = {}
        self._tried: set[Molecule] = set()

    def check(self, molecule: Molecule) -> None:
        mole = self._mole(molecule)
        field = self._mean_field(mole)
        if self._functional.xc:
            functional.check(field, self._functional, self.options["method"])
        elif "disp" in self._attributes and (self._is_post_hf or self._functional.dispersion):
            raise Refusal("options.disp: this method has its dispersion already; remove the option")
        if self._functional.dispersion:
            self._functional.dispersion.of(mole)
        if self._attributes.keys() - {"max_memory"}:
            self._try_options(trial.stand_in(molecule))

    def traits(self, molecule: Molecule) -> Traits:
        is_special = self.options["density_fit"] or "solvent" in self.options
        is_unrestricted = molecule.multiplicity > 1 or self._is_broken(self._mole(molecule))
        lacks_gradient = (
            self._functional.mp2_share
            or (self._is_post_hf and is_special)
            or (self._level["base"] == "ccsd(t)" and is_unrestricted and _HAS_WRONG_TRIPLES)
        )
        is_singlet_meant = self._level["reference"] == "r" or "broken_symmetry" in self.options
        has_fixed_spin = "spin" in self._mol_options or "nelec" in self._attributes
        return Traits(
            has_gradient=not lacks_gradient,
            tells_spins_apart=not (is_singlet_meant or has_fixed_spin),
            memory=self._memory(self._mole(molecule)),
        )

    def _memory(self, mole: Any) -> float:
        """PySCF keeps the integrals in memory, up to its `max_memory`."""
        copies = 4.0 if self._level["base"].startswith("ccsd") else 1.5
        allowed = 1e6 * self._attributes.get("max_memory", mole.max_memory)
        integrals = min(copies * float(mole.nao) ** 4, allowed)
        return float(integrals + (_WITH_A_GRID if self._functional.xc else _LOADED))

    def __call__(
        self, molecule: Molecule, positions: Floats, gradient: bool, orbitals: bytes | None
    ) -> Answer:
        field, orbitals = self._solved(molecule, positions, orbitals)
        mole = field.mol
        energy, derivatives, lower = self._energy(field, gradient)
        details: dict[str, Any] = {}
        if self._is_post_hf:
            details["yields"] = {"hf": float(field.e_tot), **lower}
        if self._functional.dispersion:
            attraction, its_gradient = self._functional.dispersion.of(mole)
            energy += attraction
            derivatives = derivatives + its_gradient if gradient else None
        if mole.spin or self._is_broken(mole):
            details["s_squared"] = float(field.spin_square()[0])
        return Answer(energy, derivatives, orbitals, details)

    def _solved(
        self, molecule: Molecule, positions: Floats, orbitals: bytes | None
    ) -> tuple[Any, bytes | None]:
        """The converged SCF, and the orbitals that the next geometry may start from."""
        mole = self._mole(molecule).set_geom_(positions, unit="bohr", inplace=False)
        fresh = functools.partial(self._mean_field, mole)
        if mole.spin:
            return solutions.open_shell(fresh, bool(molecule.is_trial)), None
        if self._is_broken(mole):
            return solutions.broken_symmetry(fresh, self.options["radii"]), None
        history = History(orbitals, positions, mole.intor_symmetric("int1e_ovlp"), mole.nelec[0])
        field = solutions.converged(fresh, history.density())
        return field, history.with_latest(field.mo_coeff[:, field.mo_occ > 0])

    def _energy(self, field: Any, gradient: bool) -> Energies:
        mole = field.mol
        method = self._level["base"]
        setting = self.options.get("frozen_core", 0)
        is_fitted = self.options["density_fit"]
        sizes = [
            core_size(gto.charge(symbol), mole.atom_nelec_core(atom))
            for atom, symbol in enumerate(mole.elements)
        ]
        count = min(frozen_count(setting, sizes), *mole.nelec)
        active = mole.nelectron - 2 * count
        if self._is_correlated and active > 1 and mole.nao > min(mole.nelec):
            is_by_character = setting is True and count == sum(sizes)
            frozen = correlation.core_of(field, sizes) if is_by_character else count
            if method.startswith("ccsd"):
                triples = method == "ccsd(t)" and active > 2
                return correlation.coupled_cluster(field, frozen, triples, gradient)
            if method == "mp2" and not is_fitted and "solvent" not in self.options:
                return correlation.mp2(field, frozen, gradient)
            share = self._functional.mp2_share or 1.0
            correlated = share * correlation.mp2_correlation(field, frozen, is_fitted)
            return Energies(field.e_tot + correlated, None, {})
        if not gradient:
            return Energies(field.e_tot, None, {})
        derivative = field.nuc_grad_method()
        if self._functional.xc:
            derivative.grid_response = True  # or the force is not the energy's derivative
        return Energies(field.e_tot, derivative.kernel(), {})

    def _try_options(self, small: Molecule) -> None:
        if small in self._tried:
            return
        self._tried.add(small)
        options = {**self.options, "options": nested(self.options["options"])}
        calculator = PySCFCalculator(
            trial.in_a_small_basis(options, ("mol", "nelec")), self.threads
        )
        try:
            calculator._mean_field(calculator._mole(small)).set(max_cycle=2, verbose=0).kernel()
        except Exception as error:
            raise Refusal(f"options: PySCF fails with these: {error!r}") from None

    def _is_broken(self, mole: Any) -> bool:
        """Whether a singlet is unrestricted."""
        is_asked = self.options.get("broken_symmetry") or self._level["reference"] == "u"
        return bool(is_asked and mole.natm > 1)

    def _mole(self, molecule: Molecule) -> Any:
        if molecule not in self._moles:
            self._moles[molecule] = basis.build(
                molecule,
                self.options["basis"],
                self.options["cartesian"],
                self._mol_options,
                self._is_correlated,
            )
        return self._moles[molecule]

    def _mean_field(self, mole: Any) -> Any:
        is_unrestricted = mole.spin or self._is_broken(mole)
        if self._functional.xc:
            from pyscf import dft

            from farm.child.programs.pyscf.grid import KeepingIntegrator

            field = (dft.UKS if is_unrestricted else dft.RKS)(mole, xc=self._functional.xc)
            field._numint = KeepingIntegrator()
            if self._functional.drops_vv10:
                field.nlc = False
        elif mole.spin and self._level["reference"] == "ro":
            field = scf.rohf.ROHF(mole)
        else:
            field = scf.uhf.UHF(mole) if is_unrestricted else scf.hf.RHF(mole)
        if self.options["density_fit"]:
            field = field.density_fit()
        if "solvent" in self.options:
            field = field.PCM()
            radii = np.array([self.options["cavity"].get(symbol, 0.0) for symbol in gto.ELEMENTS])
            field.with_solvent.set(method="C-PCM", eps=self.options["solvent"], radii_table=radii)
        # A correlated energy is not variational, so it needs tighter orbitals.
        field.conv_tol = 1e-10
        field.conv_tol_grad = 1e-7 if self._is_correlated else 1e-6
        configure(field, self._attributes)
        return field
