"""Points that were computed before: extended XYZ files, caches and surfaces."""

import io
from pathlib import Path

import numpy as np

from drivers.common.guides.fitting import Points
from farm.basics.errors import InputError
from farm.basics.text import read_text
from farm.cache import tools
from farm.chemistry.system import System
from farm.chemistry.units import ANGSTROM, EV
from farm.engines.imls import file


def _from_extxyz(path: Path, system: System) -> Points:
    from ase.io import read

    # ASE would stop at a blank line between frames, without a word.
    lines = [line for line in read_text(path, 500).splitlines() if line.strip()]
    try:
        frames = read(io.StringIO("\n".join([*lines, ""])), ":", "extxyz", parallel=False)
    except Exception as error:  # ASE's reader raises whatever its parsing runs into
        raise InputError(f"{path} is not extended XYZ ({error!r})") from None
    rows = []
    for number, frame in enumerate(frames, start=1):
        found = frame.calc.results if frame.calc else {}
        if tuple(frame.symbols) != system.symbols:
            raise InputError(
                f"{path}, frame {number}: its atoms are not {' '.join(system.symbols)}"
            )
        if isinstance(found.get("energy"), float | int | np.number):
            forces = found.get("forces", frame.positions * np.nan)
            rows.append((frame.positions * ANGSTROM, found["energy"] * EV, -forces * EV / ANGSTROM))
        elif not frame.info.get("failed"):
            raise InputError(f"{path}, frame {number}: its comment has no energy=, in eV")
    if not rows:
        raise InputError(f"{path} holds no energies")
    return Points(*map(np.array, zip(*rows, strict=True)))


def read_points(path: Path, system: System) -> Points:
    if path.is_dir():
        points = Points(*tools.results_for(tools.locate(path), system))
    elif path.suffix.lower() in (".h5", ".hdf5"):
        saved = file.load(path)
        if tuple(saved.about["symbols"]) != system.symbols:
            raise InputError(f"{path} is a surface for other atoms")
        points = Points(saved.surface.samples.positions, saved.energies, saved.gradients)
    else:
        points = _from_extxyz(path, system)
    if not np.isfinite(points.positions).all() or not np.isfinite(points.energies).all():
        raise InputError(f"{path} holds a position or an energy that is not a finite number")
    return points
