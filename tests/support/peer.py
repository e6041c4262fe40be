"""Running i-PI."""

import re
import subprocess
import time
import uuid
from pathlib import Path

import numpy as np

from support.programs import need, wait_until

_INPUT = """<simulation verbosity="quiet" threading="{threading}">
<output prefix="ipi">
<properties stride="1" filename="out">[step, kinetic_cv, potential]</properties></output>
<total_steps>{steps}</total_steps><prng><seed>1</seed></prng>
{forcefield}
<system>
<initialize nbeads="{beads}"><file mode="xyz" units="angstrom">{geometry}</file>
<cell mode="abc">{cell}</cell><masses mode="manual">{masses}</masses>
<velocities mode="thermal" units="kelvin">300</velocities></initialize>
<forces><force forcefield="pes"/></forces>
<ensemble><temperature units="kelvin">300</temperature></ensemble>
<motion mode="dynamics"><fixcom>False</fixcom><dynamics mode="nvt" splitting="baoab">
<timestep units="femtosecond">0.25</timestep>
<thermostat mode="pile_l"><tau units="femtosecond">20</tau></thermostat></dynamics></motion>
</system></simulation>"""

_DIRECT = """<ffdirect name="pes" pbc="false"><pes>custom</pes>
<pes_path>driver.py</pes_path></ffdirect>"""
_SOCKET = """<ffsocket name="pes" mode="{mode}" pbc="false"><address>{address}</address>
<latency>1e-4</latency><batch_size>{batch}</batch_size></ffsocket>"""
_MPI = """<ffmpi name="pes" pbc="false"><latency>1e-4</latency>
<batch_size>{batch}</batch_size></ffmpi>"""

_DRIVER = """
import numpy as np
from ipi.pes.dummy import Dummy_driver
import farm
from farm.kernels.potential import evaluate_all
from farm.engines.qtip4pf import QTip4pF

__DRIVER_NAME__, __DRIVER_CLASS__ = "custom", "Water"
POTENTIAL = QTip4pF(name="qtip4pf").potential(farm.System.read("{geometry}"))

class Water(Dummy_driver):
    def compute_structure(self, cell, pos):
        energy, gradient = np.empty(1), np.empty((1, *pos.shape))
        evaluate_all(POTENTIAL, np.array([pos]), energy, gradient)
        return energy[0], -gradient[0], cell * 0.0, ""
"""


def write_input(
    geometry, masses, beads, steps, mode=None, address="", batch=1, threading=False, edge=200.0
):
    """On q-TIP4P/F in its own process, or else on clients by "unix", "shm" or "mpi"."""
    transport = _MPI if mode == "mpi" else _SOCKET
    forcefield = transport.format(mode=mode, address=address, batch=batch) if mode else _DIRECT
    Path("driver.py").write_text(_DRIVER.format(geometry=geometry))
    values = {"steps": steps, "beads": beads, "masses": masses.tolist(), "threading": threading}
    values["cell"] = [float(edge)] * 3
    Path("ipi.xml").write_text(_INPUT.format(forcefield=forcefield, geometry=geometry, **values))
    return "ipi.xml"


def wait_for_server(address):
    """The socket's file is there before i-PI listens, and a client that comes then is refused."""
    listening = re.compile(rf"^\S+ \S+ \S+ 00010000 .* /tmp/ipi_{address}$", re.MULTILINE)
    wait_until(lambda: listening.search(Path("/proc/net/unix").read_text()))


def liquid(system, beads, steps, clients=1):
    """The seconds, and the rows of its output, with its Fortran driver. `system` is a cube."""
    driver, address = need("i-pi-driver"), uuid.uuid4().hex
    atoms = system.to_atoms()
    atoms.write("box.xyz", format="xyz", fmt="%.12f")
    edge = system.cell[0, 0]
    xml = write_input("box.xyz", system.masses, beads, steps, "unix", address, edge=edge)
    started, quiet = time.perf_counter(), {"stdout": subprocess.DEVNULL}
    with subprocess.Popen([need("i-pi"), xml], **quiet) as server:
        wait_for_server(address)
        command = [driver, "-u", "-a", address, "-m", "qtip4pf"]
        drivers = [subprocess.Popen(command, **quiet) for _ in range(clients)]
    seconds = time.perf_counter() - started
    assert server.returncode == 0
    for own in drivers:
        own.wait()
    rows = np.loadtxt("ipi.out", ndmin=2)
    for path in [*Path().glob("ipi.*"), *Path().glob("RESTART")]:
        path.unlink()
    return seconds, rows
