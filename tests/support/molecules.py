"""Molecules for the tests of guides and estimators, on xTB."""

from pathlib import Path

import ase.build
import ase.io

from support.jobs import pimd_job

_SMALL = {
    "ammonium": ("NH4", ase.build.molecule("CH4").positions * 0.94),
    "carbonate": ("CO3", [[0, 0, 0], [1.29, 0, 0], [-0.645, 1.117, 0], [-0.645, -1.117, 0]]),
    "chloride-water": ("ClOH2", [[0, 0, 0], [3.1, 0, 0], [2.12, 0.1, 0], [3.2, 0.95, 0]]),
    "hydrogen-fluoride-dimer": ("FHFH", [[0, 0, 0], [0.93, 0.1, 0], [2.7, 0, 0], [3.05, 0.85, 0]]),
}  # fmt: skip


def geometry(name):
    """The file of an example, of a small ion or cluster, or of a molecule of the G2 set."""
    if not Path(path := f"{name}.xyz").exists():
        atoms = ase.Atoms(*_SMALL[name]) if name in _SMALL else ase.build.molecule(name)
        ase.io.write(path, atoms, format="xyz")
    return path


def guided_job(name, substitute=None, guide=None, wall=None, **system):
    """32 beads at 300 K. The paths are 100 fs apart."""
    steps = {"equilibration": 600, "steps": 6000, "correct_every": 200, "timestep": "0.5 fs"}
    steps |= {"wall": wall} if wall else {}
    job = pimd_job({"name": "xtb"}, beads=32, lambdas=1, substitute=substitute or {}, **steps)
    return job | {
        "system": {"geometry": geometry(name), **system},
        "guide": guide or {"name": "learned"},
    }
