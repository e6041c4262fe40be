"""A user's potential, which can also keep a ledger, take its time, and misbehave."""

import ctypes
import hashlib
import os
import time

import numpy as np


def morse(symbols, positions, depth=0.1):
    """Morse bonds between all atoms."""
    apart = positions[:, None] - positions
    r = np.sqrt((apart**2).sum(axis=-1) + np.eye(len(positions)))
    decay = np.exp(-(r - 2.0)) * (1 - np.eye(len(positions)))
    slope = 2 * depth * decay * (1 - decay) / r
    return depth * (decay**2 - 2 * decay).sum() / 2, (slope[..., None] * apart).sum(axis=1)


def energy_alone(symbols, positions):
    return morse(symbols, positions)[0]


def stretched(symbols, positions, depth=0.1):
    """Its bonds are 3% longer."""
    energy, gradient = morse(symbols, positions / 1.03, depth)
    return energy, gradient / 1.03


def stepped(symbols, positions, beyond):
    """The energy jumps by 0.005 hartree once the first bond is this long."""
    energy, gradient = morse(symbols, positions)
    return energy + 0.005 * (np.linalg.norm(positions[1] - positions[0]) > beyond), gradient


def timed(symbols, positions, seconds=0.0, spread=0.0, ledger=None):
    name = hashlib.sha256(positions.tobytes()).hexdigest()[:16]
    time.sleep(seconds * (1 + spread * (int(name, 16) / 2**63 - 1)))
    if ledger:
        with open(ledger, "a") as file:
            file.write(f"{name} {os.getpid()}\n")
    return morse(symbols, positions)


def faulty(symbols, positions, marks=None):
    """The first atom's x chooses the fault. With `marks`, each fault happens once."""
    energy, gradient = morse(symbols, positions)
    kind = round(positions[0, 0]) - 100
    if kind < 0 or (marks and os.path.exists(f"{marks}/fault{kind}")):
        return energy, gradient
    if marks:
        os.mkdir(f"{marks}/fault{kind}")
    print("last words")
    if FAULTS[kind] == "SIGSEGV":
        ctypes.string_at(0)
    if FAULTS[kind] == "timed out":
        ctypes.PyDLL(None).sleep(600)  # with the GIL held
    if FAULTS[kind] == "ZeroDivisionError":
        return 1 / 0
    if FAULTS[kind] == "status 3":
        os._exit(3)
    return (np.nan, gradient) if FAULTS[kind] == "NaN" else (energy, gradient[1:])


FAULTS = ["SIGSEGV", "timed out", "ZeroDivisionError", "status 3", "NaN", "shape"]


def noisy(symbols, positions):
    os.write(1, b"\xff\x00" * 100_000)
    os.write(2, b"chatter\n" * 10_000)
    return morse(symbols, positions)


def broken_on_one_worker(symbols, positions, marks):
    """Under MPI, the worker that gets here first fails everything from then on."""
    import psutil

    worker = str(psutil.Process().parent().ppid())
    try:
        os.symlink(worker, f"{marks}/broken")
    except FileExistsError:
        time.sleep(0.02)
    if os.readlink(f"{marks}/broken") == worker:
        raise OSError("this node has lost its scratch disk")
    return morse(symbols, positions)


def threads(symbols, positions):
    return float(os.environ["OMP_NUM_THREADS"]), np.zeros(positions.shape)


def trivial(symbols, positions):
    return 0.0, positions * 0.0


def straight(symbols, positions):
    """Like CO2, whose bend is in resonance with a stretch."""
    arms = positions[[0, 2]] - positions[1]
    lengths = np.linalg.norm(arms, axis=1, keepdims=True)
    units = arms / lengths
    cosine = units[0] @ units[1]
    pulls = (lengths - 2.2) * units + 0.18 * (units[::-1] - cosine * units) / lengths
    energy = np.sum((lengths - 2.2) ** 2) / 2 + 0.18 * (1 + cosine)
    return energy, np.array([pulls[0], -pulls.sum(axis=0), pulls[1]])


def batched(symbols, positions, ledger=None):
    if ledger:
        with open(ledger, "a") as file:
            file.write(f"{len(positions)}\n")
    if (positions[:, 0, 0] > 99).any():
        raise ValueError("too far")
    energies, gradients = zip(*(morse(symbols, x) for x in positions), strict=True)
    return np.array(energies), np.array(gradients)


def placed(symbols, positions, ledger, seconds=0.0, not_on=None):
    """Notes its host and its cores. On the host `not_on`, it fails."""
    host = os.uname().nodename
    assert host != not_on, "this node has no licence"
    with open(ledger, "a") as file:
        print(host, *sorted(os.sched_getaffinity(0)), file=file)
    time.sleep(seconds)
    return morse(symbols, positions)
