"""The default frozen core holds no valence electrons, whatever the element."""

import numpy as np
import pytest
from ase.data import chemical_symbols
from pyscf import gto, mp, scf
from pyscf.scf import atom_hf
from support.engines import ab_initio, both_derivatives, diatomic, single_point
from support.jobs import run

import farm
from farm.chemistry.units import ANGSTROM, KCAL_PER_MOL
from farm.child.orbitals.cores import core_size

WATER = np.array([[0, 0, 0], [0.76, 0, -0.59], [-0.76, 0, -0.59]])
SALT = diatomic(["Li", "Br"], 2.17)  # bromine's 3d, which is correlated, lies below lithium's 1s


def binding(ion, distance, engine):
    """Of a singly charged ion to water, in kcal/mol."""
    together = np.vstack([WATER, [0, 0, distance]]) * ANGSTROM
    whole, water, alone = (
        single_point(farm.System(symbols, positions, charge=charge), engine).energy
        for symbols, positions, charge in (
            (["O", "H", "H", ion], together, 1),
            (["O", "H", "H"], together[:3], 0),
            ([ion], together[3:], 1),
        )
    )
    return (water + alone - whole) / KCAL_PER_MOL


@pytest.mark.parametrize(
    "name", ["pyscf", pytest.param("current-psi4", marks=pytest.mark.validate)]
)
def test_potassium_binds_water(name):
    assert binding("K", 2.62, ab_initio(name, "MP2", "def2-TZVP")) == pytest.approx(19.1, abs=0.1)


def test_psi4_freezes_what_pyscf_does_beside_calcium():
    oxide = diatomic(["Ca", "O"], 1.82)
    pyscf, psi4 = (
        single_point(oxide, ab_initio(name, "MP2", "def2-SVP", density_fit=False)).energy
        for name in ("pyscf", "psi4")
    )
    assert psi4 == pytest.approx(pyscf, abs=1e-6)


def test_pyscf_freezes_a_core_orbital_that_lies_above_correlated_ones():
    mole = gto.M(atom=list(zip(SALT.symbols, SALT.positions, strict=True)), unit="bohr", verbose=0)
    field = scf.RHF(mole.build(basis="def2-SVP")).run(conv_tol=1e-11)
    lithium_1s = int(np.abs(field.mo_coeff[0, :19]).argmax())
    assert lithium_1s == 14
    expected = mp.MP2(field, frozen=[*range(9), lithium_1s]).run().e_tot
    found = single_point(SALT, ab_initio("pyscf", "MP2", "def2-SVP")).energy
    assert found == pytest.approx(expected, abs=1e-7)


@pytest.mark.validate
@pytest.mark.parametrize("method", ["MP2", "CCSD", "CCSD(T)"])
@pytest.mark.parametrize("charge", [0, 1])
def test_the_gradient_with_such_a_core(method, charge):
    salt = farm.System(["Na", "Li"], [[0, 0, 0], [0, 0, 5.5]], charge=charge)
    stated, numerical = both_derivatives(salt, ab_initio("pyscf", method, "def2-SVP"))
    assert stated == pytest.approx(numerical, abs=5e-6)


def test_psi4_refuses_it_at_the_start():
    SALT.to_atoms().write("salt.xyz")
    job = {"system": {"geometry": "salt.xyz", "multiplicity": 1}, "harmonic": {}}
    with pytest.raises(farm.InputError, match=r"frozen in its place.*frozen_core = false"):
        run(job, engine=ab_initio("psi4", "MP2", "def2-SVP"))
    cost = farm.load("run").summary["farm"]
    assert cost["computed"] == cost["retried"] == 0


@pytest.mark.validate
@pytest.mark.parametrize(
    ("basis", "numbers"),
    [
        ("def2-SVP", range(3, 87)),
        ("3-21G", range(3, 55)),
        ("lanl2dz", [*range(11, 58), 74, 79, 82]),
    ],
    ids=["def2", "all electrons", "large cores"],
)
def test_every_atoms_core_lies_below_the_2s_of_fluorine(basis, numbers):
    """Fluorine's is at -1.57 hartree. Each atom is spherical, with its shells evenly filled."""
    for number in numbers:
        symbol = chemical_symbols[number]
        if 57 < number < 72:  # PySCF has no def2 basis for these
            continue
        potential = {symbol: basis} if gto.basis.load_ecp(basis, symbol) else {}
        atom = gto.M(atom=symbol, basis=basis, ecp=potential, spin=number % 2, verbose=0)
        size = core_size(number, atom.atom_nelec_core(0))
        levels = np.sort(atom_hf.AtomSphAverageRHF(atom).run().mo_energy)
        if size:
            print(f"{symbol} {levels[size - 1]:.2f} {levels[size]:.2f}", end="; ")
            assert levels[size - 1] < -2.1, symbol
            assert levels[size] > levels[size - 1] + 0.4, symbol  # no shell is cut in two
