"""Real clients of i-PI's protocol, and clients that misbehave."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.engines import opened, single_point
from support.jobs import run, write_job
from support.programs import command, from_conda_forge, need, start_run

import farm
from farm.chemistry.units import ANGSTROM

CLIENT = """
import os, socket, struct, sys, time
import numpy as np

fault, path = sys.argv[1], "/tmp/ipi_" + sys.argv[2]
print("last words", oct(os.stat(path).st_mode & 0o777), path, flush=True)
if fault == "dies":
    sys.exit(3)
if fault == "never connects":
    time.sleep(600)
line = socket.socket(socket.AF_UNIX)
line.connect(path)
stream, x = line.makefile("rb"), None
while header := stream.read(12).strip():
    if header == b"STATUS":
        line.sendall((b"READY" if x is None else b"HAVEDATA").ljust(12))
    elif header == b"POSDATA":
        x = np.frombuffer(stream.read(24 * struct.unpack("=18di", stream.read(148))[-1]))
        if fault == "hangs":
            time.sleep(600)
        if fault == "dies later":
            sys.exit(4)
    else:
        x = x[3:] if fault == "other atoms" else x
        k = float(open("k.txt").read())
        forces = (k if fault == "wrong sign" else -k) * x
        body = struct.pack("=di", k * x @ x / 2, len(x) // 3) + forces.tobytes() + bytes(76)
        line.sendall(b"FORCEREADY  " + body)
        x = None
"""


def client(fault="none", **more):
    for name, text in ("client.py", CLIENT), ("k.txt", "0.01"):
        if not Path(name).exists():
            Path(name).write_text(text)
    words = [sys.executable, "client.py", fault, "{address}"]
    return {"name": "socket", "command": words, "templates": ["k.txt"], **more}


@pytest.mark.slow_for("dask", "mpich")
@pytest.mark.parametrize("backend", ["local", "mpich", "dask"])
def test_i_pis_own_driver_on_every_backend(backend):
    words = [need("i-pi-py_driver"), "-u", "-a", "{address}", "-m", "harmonic", "-o", "0.01"]
    job = {"system": {"geometry": "water.xyz"}, "engine": {"name": "socket", "command": words}}
    start_run(write_job(job | {"evaluate": {"gradients": True}}), backend, 2).finish()
    found, x = farm.load("job-run"), farm.System.read("water.xyz").positions
    assert found.data["energies"] == pytest.approx([0.005 * np.sum(x**2)])
    assert found.data["gradients"][0] == pytest.approx(0.01 * x)


def test_dftb_plus_gives_what_it_gives_when_run_directly(monkeypatch):
    program = from_conda_forge("dftb", "dftb+")
    monkeypatch.setenv("PATH", str(Path(program).parent), prepend=":")
    command("init", "harmonic-dftb-socket")
    assert min(run("harmonic-dftb-socket.toml").results["frequencies"].value) > 0
    ion = farm.System.read("zundel.xyz")
    engine = {"name": "socket", "command": ["dftb+"], "templates": ["dftb_in.hsd"]}
    x = ion.positions + np.random.default_rng(0).normal(0, 0.1, ion.positions.shape)
    with farm.Farm(ion, engine, workers=1) as workers:
        found = workers.evaluate([ion.positions, x])
    rows = [f"{s} {a} {b} {c}" for s, (a, b, c) in zip(ion.symbols, x / ANGSTROM, strict=True)]
    Path("dftb_in.hsd").write_text(
        "Geometry = xyzFormat {\n7\n\n" + "\n".join(rows) + "\n}\n"
        'Hamiltonian = xTB {\nMethod = "GFN2-xTB"\nCharge = 1\nSccTolerance = 1e-9\n}\n'
        "Analysis {\nPrintForces = Yes\n}\nOptions {\nWriteResultsTag = Yes\n}\n"
    )
    subprocess.run([program], check=True, capture_output=True)
    lines = Path("results.tag").read_text().splitlines()
    at = {line.split()[0]: number + 1 for number, line in enumerate(lines)}
    assert found.energies[1] == pytest.approx(float(lines[at["mermin_energy"]]), abs=1e-6)
    forces = np.loadtxt(lines[at["forces"] : at["forces"] + 7])
    assert found.gradients[1] == pytest.approx(-forces, abs=1e-6)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("dies", "status 3 before it connected"),
        ("never connects", "did not connect within 3 s"),
        ("dies later", "status 4 during an evaluation"),
        ("hangs", "timed out"),
        ("other atoms", "has 2 atoms, but the system has 3"),
    ],
)
def test_a_client_that_fails_is_a_failed_engine_and_leaves_no_socket(fault, message):
    with pytest.raises(farm.EvaluationError, match=message) as caught:
        single_point("water.xyz", client(fault, start_timeout="3 s"), retries=0, timeout="5 s")
    mode, path = str(caught.value).partition("last words ")[2].split()[:2]
    assert mode == "0o600" and not Path(path).exists()


def test_a_program_cannot_write_to_the_users_files():
    Path("client.py").write_text('open("charges.bin", "w").write("new")\n' + CLIENT)
    Path("charges.bin").write_text("mine")
    single_point("water.xyz", client(files=["charges.bin"]))
    assert Path("charges.bin").read_text() == "mine"


def test_a_clients_gradient_is_checked():
    job = {"system": {"geometry": "water.xyz"}, "engine": client("wrong sign")}
    with pytest.raises(farm.InputError, match="minus sign"):
        run(job, evaluate={"gradients": True})


def test_the_templates_and_the_program_are_in_the_cache_key():
    def computed():
        water, workers = opened("water.xyz", client(), cache="cache")
        with workers:
            return workers.submit(water.positions).result().energy, workers.cost["computed"]

    energy, _ = computed()
    assert computed() == (energy, 0)
    Path("k.txt").write_text("0.02")
    assert computed() == (2 * energy, 1)
    Path("client.py").write_text(CLIENT + "# edited")
    assert computed() == (2 * energy, 1)


@pytest.mark.parametrize(
    ("geometry", "changes", "message"),
    [
        ("water.xyz", {"command": "client {address}"}, "list of words"),
        ("water.xyz", {"command": ["no-such-code", "{address}"]}, "cannot find the program"),
        ("water.xyz", {"command": ["true"]}, "where to connect"),
        ("zundel.xyz", {}, "write {charge}"),
        ("zundel.xyz", {"command": ["true", "{address}", "${charge}"]}, "write {charge}"),
    ],
)
def test_bad_input(geometry, changes, message):
    with pytest.raises(farm.InputError, match=message):
        opened(geometry, client(**changes))
