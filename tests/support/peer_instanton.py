"""i-PI's instanton on a learned surface, beside ours with the same beads."""

import contextlib
import io
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np

from drivers.rate import stationary
from drivers.rate.harmonic import HarmonicTheory
from drivers.rate.reaction import Reaction
from drivers.rate.tunnelling import Landscape, Tunnelling
from farm.chemistry.units import KELVIN
from farm.engines.learned.surface import LearnedSurface
from farm.scheduling.surfaces import CompiledSurface
from support.programs import need

_INPUT = """<simulation mode="static" verbosity="low" threading="false">
<output prefix="ipi"><checkpoint stride="1000"/></output><total_steps>200</total_steps>
<ffdirect name="pes" pbc="false"><pes>custom</pes><pes_path>driver.py</pes_path></ffdirect>
<system><initialize nbeads="{beads}"><file mode="xyz" units="atomic_unit">saddle.xyz</file>
<cell mode="abc">[200, 200, 200]</cell><masses mode="manual">{masses}</masses></initialize>
<forces><force forcefield="pes"/></forces>
<ensemble><temperature units="kelvin">{kelvin}</temperature></ensemble>
<normal_modes><open_paths>{atoms}</open_paths></normal_modes>
<motion mode="instanton"><instanton mode="rate"><opt>nichols</opt><delta>0.2</delta>
<tolerances><energy>1e-7</energy><force>1e-5</force><position>1e-3</position></tolerances>
<alt_out>-1</alt_out><biggest_step>0.3</biggest_step><energy_shift>{zero}</energy_shift>
<hessian mode="file" shape="({size},{size})">hessian.dat</hessian><hessian_asr>poly</hessian_asr>
<hessian_update>powell</hessian_update><hessian_final>true</hessian_final>
</instanton></motion></system></simulation>"""

_DRIVER = """
import numpy as np
from pathlib import Path
from ipi.pes.dummy import Dummy_driver
from farm.engines.learned.surface import LearnedSurface
from farm.kernels.potential import predict

__DRIVER_NAME__, __DRIVER_CLASS__ = "custom", "Learned"
POTENTIAL = LearnedSurface.load(Path("{surface}")).potential()
LEDGER = open("ledger", "ab", buffering=0)

class Learned(Dummy_driver):
    def compute_structure(self, cell, pos):
        LEDGER.write(b".")
        energies, gradients = predict(POTENTIAL, np.array([pos]))
        return energies[0], -gradients[0], cell * 0.0, ""
"""


class Compared(NamedTuple):
    """The logarithms of the rate over that of transition-state theory."""

    ours: float
    theirs: float
    gradients: int  # of i-PI


def _theirs(job, surface, top, masses, kelvin, beads):
    """ln of the flux, from the partition functions and the action that i-PI prints."""
    from ipi.utils.tools.instanton_postproc import instanton_compute

    rows = [
        f"{s} {x} {y} {z}" for s, (x, y, z) in zip(job.system.symbols, top.positions, strict=True)
    ]
    Path("saddle.xyz").write_text("\n".join([str(len(rows)), "", *rows, ""]))
    Path("hessian.dat").write_text(" ".join(map(str, top.hessian.ravel())))
    Path("driver.py").write_text(_DRIVER.format(surface=surface))
    keys = {"beads": beads, "masses": masses.tolist(), "kelvin": kelvin, "zero": top.energy}
    keys |= {"atoms": list(range(len(masses))), "size": top.positions.size}
    Path("ipi.xml").write_text(_INPUT.format(**keys))
    log = subprocess.run([need("i-pi"), "ipi.xml"], capture_output=True, text=True).stdout
    assert "converged" in log.lower(), log[-3000:]
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        instanton_compute("RESTART", "instanton", kelvin * KELVIN)
    numbers = re.findall(r"-?[\d.]+", printed.getvalue().strip().splitlines()[-1])
    stretch, _, moving, turning, ln_vibrations, action = map(float, numbers[:6])
    step = 1 / (kelvin * KELVIN * 2 * beads)
    factor = np.sqrt(stretch / (2 * np.pi * step**3)) * moving * turning / (2 * beads)
    return np.log(factor) + ln_vibrations - action


def compare(job, run, name, kelvin, beads):
    """For an isotopologue of a finished run, on its guide. Half the ring has so many beads."""
    surface = (run.folder / "learned.h5").absolute()
    guide = CompiledSurface(LearnedSurface.load(surface).potential())
    reaction = Reaction(job, job.settings)
    masses = reaction.masses[name]
    top = stationary.saddle(guide, job, run.data["saddle"]["positions"])
    well = stationary.minimum(guide, job, run.data["reactant"]["positions"])
    landscape = Landscape(guide, top, well)
    tunnelling = Tunnelling(HarmonicTheory(reaction, [well], [top], None), masses, landscape)
    beta = 1 / (kelvin * KELVIN)
    instantons = tunnelling.instantons(landscape)
    ln_saddle = tunnelling.ln_saddle(landscape, beta)
    orbit = instantons.with_beads(instantons.followed([beta])[0], beta, beads, ln_saddle)
    folder = Path(f"ipi_{name}_{kelvin}")
    folder.mkdir()
    with contextlib.chdir(folder):
        theirs = _theirs(job, surface, top, masses, kelvin, beads)
    theirs -= ln_saddle - np.log(2 * np.pi * beta)
    return Compared(orbit.gain + orbit.ln_prefactor, theirs, (folder / "ledger").stat().st_size)
