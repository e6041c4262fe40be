"""Trajectory files, and the parts of a classical time step."""

from collections.abc import Callable
from typing import Any

from drivers.common.sampling.sampler import Observer
from farm.basics.arrays import Floats
from farm.chemistry.formats.extxyz import extxyz_frame, header
from farm.chemistry.system import System
from farm.kernels.compiled import kernel
from farm.runs.live import Run


def frame_writers(
    run: Run,
    name: str,
    system: System,
    every: int,
    shown: Callable[[Any], Floats] = lambda sampler: sampler.state.x,
    rounds_per_step: int = 1,
) -> list[Observer]:
    """What writes an extended XYZ frame to a file every so many steps, or nothing if that is 0.

    `shown` gives one or more copies of the system.
    """
    if not every:
        return []
    file = run.growing_file(name)

    def write(sampler: Any) -> None:
        atoms = shown(sampler).reshape(-1, system.positions.shape[1])
        symbols = system.symbols * (len(atoms) // len(system.symbols))
        info = header(system.molecule) | {"step": sampler.rounds // rounds_per_step}
        file.write(extxyz_frame(symbols, atoms, info).encode())

    return [Observer(write, every * rounds_per_step)]


@kernel
def kick_and_drift(
    x: Floats, v: Floats, gradient: Floats, masses: Floats, kick: float, drift: float
) -> None:
    """A part of velocity Verlet: the velocities and then the positions advance by these times."""
    for atom in range(len(x)):
        for axis in range(x.shape[1]):
            v[atom, axis] -= kick * gradient[atom, axis] / masses[atom]
            x[atom, axis] += drift * v[atom, axis]
