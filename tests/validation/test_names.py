"""Every functional's name that both programs accept means the same on both."""

import functools
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from pyscf.dft import libxc
from support import many_methods
from support.engines import ab_initio

import farm
from farm.engines import psi4
from farm.engines.base import parse_engine
from farm.engines.methods import Method
from farm.inputs.settings import Context

pytestmark = pytest.mark.validate

LIST = "import sys; sys.path += sys.argv[1:]; import psi4; print(*psi4.driver.dft.functionals)"
SUFFIXES = "", "-d2", "-d3", "-d3(0)", "-d3bj", "-d3m", "-d3mbj", "-d4", "-d3-atm", "-d3bj-atm"
# In hartree. The programs' grids differ, and a meta-GGA is far more sensitive to that.
DISPERSION, GRID, ROUGH_GRID = 1e-7, 1e-4, 1e-3
# For these, the programs' default grids differ by up to 1.2 millihartree.
SLOW_TO_CONVERGE = "scan", "revscan", "sogga11"
FINE_GRIDS = {
    "pyscf": {"grids": {"atom_grid": [400, 590]}},
    "psi4": {"dft_radial_points": 400, "dft_spherical_points": 590},
}


def program_for(name, method):
    table = ab_initio(name, method, "sto-3g")
    if Method.of(method).is_double_hybrid:
        table |= {"basis": "cc-pVDZ", "density_fit": True}
    if Method.of(method).base in SLOW_TO_CONVERGE:
        table["options"] = FINE_GRIDS["pyscf" if name == "pyscf" else "psi4"]
    return parse_engine("engine", table, Context(Path.cwd())).program()


def letters(name):
    return re.sub("[-_]", "", name)


def candidates():
    """Psi4's own names, and PySCF's with every suffix, with and without their hyphens."""
    program = program_for("current-psi4", "hf")
    listed = subprocess.check_output([program.python, "-c", LIST, *program.paths], text=True)
    own = {re.sub(r"^(hyb_)?(lda|m?gga)_xc_", "", key.lower()) for key in libxc.XC_CODES}
    own |= {"lda", "svwn3", "svwn5", *map(str.lower, libxc.XC_ALIAS)}
    spellings = {name.replace("_", joint) for name in own for joint in ("-", "")}
    # A name whose functional Psi4 lacks cannot mean two things.
    known = {letters(Method.of(name).base) for name in [*listed.split(), "svwn3", "svwn5"]}
    spellings = {name for name in spellings if letters(Method.of(name).base) in known}
    return sorted({*listed.split(), *(name + end for name in spellings for end in SUFFIXES)})


def energies(name, methods):
    """Of the methods that this program accepts."""
    settings, folder = {}, Path(name).absolute()
    for method in methods:
        try:
            program = program_for(name, method)
        except farm.InputError:
            continue
        settings[method] = program.options | program.setup
    folder.mkdir()
    (folder / "tasks").write_text(json.dumps([program.calculator, program.paths, settings]))
    words = [program.python or sys.executable, many_methods.__file__, "tasks", "energies"]
    environment = {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(Path(farm.__file__).parents[1])}
    for _ in range(20):
        done = subprocess.run(words, cwd=folder, env=os.environ | environment, capture_output=True)
        if not done.returncode:
            break
    found = dict(map(json.loads, (folder / "energies").read_text().splitlines()))
    assert len(found) == len(settings), done.stderr
    return {method: own for method, own in found.items() if isinstance(own, float)}


def test_every_name_that_both_programs_accept(monkeypatch):
    monkeypatch.setattr(psi4, "_interpreter", functools.cache(psi4._interpreter))
    ours = energies("pyscf", candidates())
    current, old = (energies(name, ours) for name in ("current-psi4", "psi4"))
    wrong = {}
    for version, theirs in ("current", current), ("old", old):
        gaps = {name: theirs[name] - ours[name] for name in theirs if name in ours}
        print(f"\n{version} Psi4: {len(gaps)} names; those that differ most, in millihartree:")
        print(
            {
                own: round(1e3 * gaps[own], 3)
                for own in gaps
                if abs(gaps[own]) > GRID / 2 and "-d" not in own
            }
        )
        assert len(gaps) > 200
        for name, gap in gaps.items():
            level = Method.of(name)
            is_refitted = re.fullmatch("w?b97[xm]?", level.base)
            if level.dispersion and level.base in gaps and not is_refitted:
                gap, allowed = gap - gaps[level.base], DISPERSION
            else:
                allowed = ROUGH_GRID if is_meta(level.base) else GRID
            if abs(gap) > allowed:
                wrong[version, name] = gap
    assert wrong == {}


def is_meta(name):
    return re.search(r"scan|tpss|^m[0-9nsv]|b97m", name)
