import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.jobs import run

import farm
from farm.chemistry.smiles import system_of
from farm.chemistry.topology import Topology
from farm.runs.job_file import load_job


def system(smiles, **keys):
    tables = {"system": {"smiles": smiles, **keys}, "engine": {"name": "xtb"}, "evaluate": {}}
    return load_job(tables).system


def test_atoms_are_numbered_as_they_are_written_and_any_driver_takes_them():
    ethanol = system(" CCO ")
    assert "".join(ethanol.symbols) == "CCOHHHHHH"
    assert Topology(ethanol).neighbours(2) == [1, 8]
    job = {"system": {"smiles": "O"}, "engine": {"name": "qtip4pf"}, "harmonic": {}}
    from_a_file = run(job, "file", system={"geometry": "water.xyz"}).results["frequencies"].value
    assert run(job).results["frequencies"].value == pytest.approx(from_a_file, abs=0.5)


def test_charges_radicals_isotopes_and_clusters():
    assert (system("[OH-]").charge, system("[CH3]").multiplicity) == (-1, 2)
    assert system("O=O", multiplicity=3).multiplicity == 3
    masses = system("[2H]O").masses
    assert masses[0] / masses[2] == pytest.approx(2, rel=2e-3)
    assert len(Topology(system("[Li+].O.O")).molecules) == 3


def test_a_double_bond_is_built_as_it_is_written():
    cis, trans = (system(text).positions for text in ("C/C=C\\C", "C/C=C/C"))
    assert np.linalg.norm(cis[0] - cis[3]) + 1 < np.linalg.norm(trans[0] - trans[3])


@pytest.mark.parametrize(
    ("smiles", "message"),
    [
        ("CC=CC", "stereochemistry open"),
        ("ethanol", "cannot be read"),
        ("CC O", "cannot be read"),
        ("C(C)(C)(C)(C)C", "no possible molecule"),
        ("[CH2]", "give system.multiplicity"),
        ("C" * 100, "up to 200 atoms"),
        ("*C", "no element"),
    ],
)
def test_what_is_ambiguous_or_impossible_is_refused(smiles, message):
    with pytest.raises(farm.InputError, match=message):
        system(smiles)


@given(st.text("CNOc1()=#[]H+-./@ é", max_size=7))
def test_any_text_gives_a_molecule_or_a_message(text):
    try:
        built = system_of(text, None, None)
    except (ValueError, farm.InputError) as error:
        assert str(error)
    else:
        assert np.isfinite(built.positions).all() and built.symbols
