"""The diagonal Born-Oppenheimer correction, against independent values in cc-pVDZ."""

import numpy as np
import pytest

import farm
from farm.chemistry.units import ANGSTROM, WAVENUMBER
from farm.engines.base import parse_engine
from farm.engines.dboc import Dboc
from farm.inputs.settings import Context

HYDROGEN = np.array([[0, 0, 0], [0, 0, 1.401]])
WATER = np.array([[0, 0.7572, -0.4692], [0, 0, 0.1173], [0, -0.7572, -0.4692]]) * ANGSTROM


def of_first_hydrogen(level, symbols, positions, **state):
    """Per cm. The import writes a file into the working folder, so it waits for the test's own."""
    from farm.child.programs.pyscf.dboc import DbocCalculator

    program = Dboc.of(level, None).program()
    calculator = DbocCalculator(program.options | program.setup, 1)
    system = farm.System(symbols, positions, **state)
    return calculator(system.molecule, system.positions, False, None).energy / 1836.15 / WAVENUMBER


def test_it_agrees_with_the_overlaps_of_whole_wavefunctions():
    assert 2 * of_first_hydrogen("HF/cc-pVDZ", "HH", HYDROGEN) == pytest.approx(99.40, abs=0.01)
    assert of_first_hydrogen("HF/cc-pVDZ", "HOH", WATER) == pytest.approx(43.05, abs=0.01)
    # Full CI gives 12.52 more than Hartree-Fock. The terms of third order are 2% of that.
    assert 2 * of_first_hydrogen("CCSD/cc-pVDZ", "HH", HYDROGEN) == pytest.approx(111.92, abs=0.3)
    exact = 0.5 / 1836.15 / WAVENUMBER
    assert of_first_hydrogen("CCSD/cc-pVTZ", "H", [[0, 0, 0]]) == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize("level", ["MP2/6-31G", "CCSD/6-31G"])
def test_a_distant_radical_changes_nothing(level):
    alone = of_first_hydrogen(level, "HH", HYDROGEN)
    x = [*HYDROGEN, [60, 0, 0]]
    assert of_first_hydrogen(level, ["H", "H", "Li"], x) == pytest.approx(alone, abs=0.01)


@pytest.mark.parametrize("method", ["HF", pytest.param("CCSD", marks=pytest.mark.slow)])
def test_nitric_oxide_changes_smoothly_with_its_bond(method):
    """Its spin contamination sets in between these lengths. 0.2 permil of 15N is 9 of the units."""
    short, long = (
        of_first_hydrogen(f"{method}/6-31G", "NO", np.outer([0, r * ANGSTROM], [3**-0.5] * 3))
        for r in (1.12, 1.167)
    )
    print(short, long)
    assert long == pytest.approx(short, abs=9)


@pytest.mark.parametrize(
    ("engine", "level"),
    [
        ({"name": "psi4", "method": "B3LYP-D3(BJ)", "basis": "6-31G*"}, ("hf", "6-31g*")),
        ({"name": "pyscf", "method": "MP2/cc-pV[TQ]Z + D:CCSD(T)/cc-pVDZ"}, ("ccsd", "cc-pvdz")),
    ],
)
def test_it_takes_the_engines_best_wavefunction(engine, level, here):
    found = Dboc.of(True, parse_engine("engine", engine, Context(here)))
    assert (found.method, found.basis) == level
