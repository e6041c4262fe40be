"""Trajectory files."""

from farm.basics.arrays import Floats
from farm.basics.tape import Tape
from farm.chemistry.formats.extxyz import extxyz_frame, header
from farm.chemistry.system import System
from farm.kernels.compiled import kernel


def write_frame(tape: Tape, system: System, copies: Floats, step: int) -> None:
    """One extended XYZ frame, of one or more copies of the system."""
    atoms = copies.reshape(-1, copies.shape[-1])
    symbols = system.symbols * (len(atoms) // len(system.symbols))
    tape.write(extxyz_frame(symbols, atoms, header(system.molecule) | {"step": step}).encode())


def until_frame(step: int, every: int, rounds: int) -> int:
    """How many of so many rounds can run before the next frame is due."""
    return min(rounds, every - step % every) if every else rounds


@kernel
def kick_and_drift(
    x: Floats, v: Floats, gradient: Floats, masses: Floats, kick: float, drift: float
) -> None:
    """A part of velocity Verlet: the velocities and then the positions advance by these times."""
    for atom in range(len(x)):
        for axis in range(x.shape[1]):
            v[atom, axis] -= kick * gradient[atom, axis] / masses[atom]
            x[atom, axis] += drift * v[atom, axis]
