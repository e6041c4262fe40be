"""Makes the archive of a release: `python record.py NAME.tar.xz`, with that release installed.

For each of its jobs in RELEASES it holds the job file, a finished run, runs that were stopped on
the way, and the summary of the finished run once it was extended. It uses the public interface.
"""

import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import farm

# The engine signals the coordinator when told to, which stops the run at a chosen evaluation.
SURFACE = """
import os, signal, time
import numpy as np

calls = []

def morse(symbols, x, depth=0.1):
    calls.append(None)
    if depth == 0.1 and str(len(calls)) == os.environ.get("STOP_AT"):
        os.kill(int(os.environ["COORDINATOR"]), signal.SIGUSR1)
        time.sleep(60)
    time.sleep(0.011 * ("STOP_AT" in os.environ))  # so that geometries travel one by one
    apart = x[:, None] - x
    r = np.sqrt((apart**2).sum(axis=-1) + np.eye(len(x)))
    lengths = np.array([[0, 1.8, 1.8], [1.8, 0, 2.9], [1.8, 2.9, 0]])
    decay = np.exp(lengths - r) * (1 - np.eye(len(x)))
    slope = 2 * depth * decay * (1 - decay) / r
    return depth * (decay**2 - 2 * decay).sum() / 2, (slope[..., None] * apart).sum(axis=1)
"""
WATER = "3\n\nO 0 0 0.1173\nH 0 0.7572 -0.4692\nH 0 -0.7572 -0.4692\n"
ENGINE = 'engine = { name = "python", function = "surface.py:morse" }\n'
FITTED = 'guide = { name = "forcefield", training_points = 30 }\n'
PROGRAM = 'guide = { name = "python", function = "surface.py:morse", options.depth = 0.09 }\n'
BOND = 'coordinates.r = "distance(1, 2)"\n'
PIMD = '[pimd]\ntemperature = "300 K"\nbeads = 4\ntimestep = "0.25 fs"\nsubstitute.H = "D"\n'
GUIDED = PIMD + "steps = 40\nequilibration = 8\ncorrect_every = 4\n"
MC = '[mc]\ntemperature = "300 K"\nsteps = 40\nequilibration = 10\nchains = 2\n'
NESTED = MC + 'guide_steps = 30\nwindows.far = { coordinate = "r", center = 0.98, width = 0.05 }\n'
QCT = '[qct]\ntrajectories = 2\ntimestep = "0.25 fs"\nduration = "6 fs"\n'
IMLS = '[imls]\npoints = 41\nbatch = 12\nmax_energy = "20 kcal/mol"\ntest_points = 8\n'

# The tables of each job, the evaluations at which it is stopped, and what extends it.
JOBS = {
    "evaluate": (ENGINE + "[evaluate]\ngradients = true\n", [3], None),
    "harmonic": (ENGINE + '[harmonic]\ntemperature = "300 K"\nsubstitute.H = "D"\n', [19], None),
    "pimd": (ENGINE + BOND + PIMD + "steps = 20\ntrajectory_every = 5\n", [59], "pimd.steps=30"),
    "pimd-chains": (
        ENGINE + PIMD + 'steps = 12\nlambdas = 2\nthermostat = "nose-hoover"\n',
        [59],
        "pimd.steps=16",
    ),
    "pimd-fitted": (ENGINE + FITTED + GUIDED, [10, 47], "pimd.steps=60"),
    "pimd-program": (ENGINE + PROGRAM + GUIDED, [1, 17], "pimd.steps=60"),
    "pimd-contracted": (
        ENGINE + 'guide.name = "qtip4pf"\n' + GUIDED + 'guided = "contract"\n',
        [7, 25],
        "pimd.steps=60",
    ),
    "pimd-compiled": ('engine.name = "qtip4pf"\n' + PIMD + "steps = 50\n", [], "pimd.steps=70"),
    "pimc": (
        ENGINE + BOND + '[pimc]\ntemperature = "300 K"\nbeads = 4\nsteps = 6\nequilibration = 2\n',
        [62],
        "pimc.steps=9",
    ),
    "mc": (ENGINE + BOND + MC + "trajectory_every = 10\n", [8, 60], "mc.steps=55"),
    "mc-fitted": (ENGINE + FITTED + BOND + NESTED, [10, 40, 110], "mc.steps=55"),
    "qct": (ENGINE + BOND + QCT + "zpe_constraint = true\n", [75], "qct.duration=9 fs"),
    "qct-microcanonical": (
        ENGINE
        + QCT
        + 'initial = "microcanonical"\nenergy = "20 kcal/mol"\nsampling_steps = 20\n'
        + 'integrator = "runge-kutta-gill"\nstop_when = "distance(1, 2) > 2"\n',
        [65, 170],
        "qct.trajectories=3",
    ),
    "imls": (ENGINE + IMLS + "gradients = true\n", [18, 42], "imls.points=53"),
    "imls-program": (ENGINE + PROGRAM + IMLS, [30], "imls.points=53"),
}
ON_MODELS = {
    "on-guide": 'name = "forcefield", file = "pimd-fitted/guide.json"',
    "on-surface": 'name = "imls", file = "imls/surface.h5"',
    "on-surface-over-program": 'name = "imls", file = "imls-program/surface.h5"',
}
LEARNED = 'guide = { name = "learned", training_points = 24, terms = 100 }\n'
LONG = PIMD + "steps = 400\nequilibration = 8\ncorrect_every = 50\nreplicas = 2\n"
BETA = '[beta]\ntemperatures = "1500 K"\nsubstitute.H = "D"\nprecision = "30 permil"\n'
WITH_LEARNED_GUIDES = {
    "pimd-learned": (ENGINE + LEARNED + LONG + "corrected_beads = 2\n", [17, 50], "pimd.steps=500"),
    "mc-learned": (ENGINE + LEARNED + BOND + MC, [60], "mc.steps=55"),
    "qct-learned": (ENGINE + LEARNED + BOND + QCT, [33], None),
    "beta": (ENGINE + LEARNED + BETA, [90], None),
}
# Each archive's jobs, and those that evaluate the models which these have fitted.
RELEASES = {
    "release-636e1e5.tar.xz": (JOBS, ON_MODELS),
    "release-3013375.tar.xz": (
        WITH_LEARNED_GUIDES,
        {"on-learned": 'name = "learned", file = "pimd-learned/learned.h5"'},
    ),
}


def run(name, folder, *arguments, status=0, **environment):
    script = 'COORDINATOR=$$ exec "$@"'
    command = [sys.executable, "-m", "farm", "run", f"{name}.toml", "--out", folder, *arguments]
    done = subprocess.run(["sh", "-c", script, "sh", *command], env=os.environ | environment)
    assert done.returncode == status, name


def write_job(name, tables):
    geometry = "frames.xyz" if "[evaluate]" in tables else "water.xyz"
    head = f'seed = 1\nsystem.geometry = "{geometry}"\nfarm = {{ workers = 1, report = false }}\n'
    Path(f"{name}.toml").write_text(head + tables)


def record(jobs, on_models):
    Path("surface.py").write_text(SURFACE)
    Path("water.xyz").write_text(WATER)
    Path("frames.xyz").write_text("".join(WATER.replace("0.1173", f"0.1{n}") for n in range(5)))
    extended = {}
    for name, (tables, stops, longer) in jobs.items():
        write_job(name, tables)
        run(name, name)
        for stop in stops:
            run(name, f"{name}.stopped-{stop}", status=75, STOP_AT=str(stop))
        if longer:
            shutil.copytree(name, "longer")
            run(name, "longer", "--set", longer)
            summary = farm.load("longer").summary
            extended[name] = {"set": longer} | {key: summary[key] for key in ("results", "farm")}
            shutil.rmtree("longer")
    Path("extended.json").write_text(json.dumps(extended))
    for name, engine in on_models.items():
        write_job(name, f"engine = {{ {engine} }}\n[evaluate]\ngradients = true\n")
        run(name, name)
    for log in Path().glob("*/run.log"):
        log.unlink()


if __name__ == "__main__":
    with tarfile.open(sys.argv[1], "x:xz") as archive, tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        record(*RELEASES[Path(sys.argv[1]).name])
        for path in sorted(Path().iterdir()):
            archive.add(path)
