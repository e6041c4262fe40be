"""Points that were computed before: extended XYZ files, caches, run folders and surfaces."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from farm.basics.arrays import Floats
from farm.basics.errors import InputError
from farm.basics.hdf5 import read_checked
from farm.cache import tools
from farm.chemistry.cell import is_same_lattice
from farm.chemistry.elements import isotope
from farm.chemistry.formats.labelled import Keys, read_labelled
from farm.chemistry.points import Points
from farm.chemistry.system import System
from farm.engines.imls import file as imls
from farm.engines.learned import surface as learned


class Source(NamedTuple):
    """One system's points. `state` has the charge and multiplicity, as far as they are stated."""

    symbols: tuple[str, ...]
    state: dict[str, int]
    points: Points
    cell: Floats | None


def _check_cell(cell: Floats | None, wanted: Floats | None, where: str) -> None:
    if cell is None and wanted is not None:
        raise InputError(f"{where}: its points have no cell, and this job is periodic")
    if cell is not None and wanted is None:
        raise InputError(f"{where}: its points are periodic, and this job is not")
    if cell is not None and wanted is not None and not is_same_lattice(cell, wanted):
        raise InputError(
            f"{where}: its cell is another one. All the points of a fit must share one cell, "
            "though the finished surface serves any"
        )


def _in_order(
    points: Points, symbols: tuple[str, ...], wanted: tuple[str, ...], where: str
) -> Points:
    if sorted(symbols) != sorted(wanted):
        raise InputError(
            f"{where}: its atoms are not {' '.join(wanted)}, but {' '.join(symbols)}. One surface "
            "serves one set of atoms, in any order"
        )
    order = np.argsort(symbols, kind="stable")[np.argsort(np.argsort(wanted, kind="stable"))]
    return Points(points.positions[:, order], points.energies, points.gradients[:, order])


def _from_file(path: Path, keys: Keys, notes: list[str]) -> Source:
    frames, parts, state = read_labelled(path, keys, notes), [], dict[str, int]()
    symbols = [tuple(isotope(name)[0] for name in own.frame.names) for own in frames]
    for number, (frame, energy, gradient) in enumerate(frames, start=1):
        where = f"{path}, frame {number}"
        point = Points(frame.positions[None], np.array([energy]), gradient[None])
        parts.append(_in_order(point, symbols[number - 1], symbols[0], where))
        _check_cell(frame.cell, frames[0].frame.cell, where)
        for key, value in ("charge", frame.charge), ("multiplicity", frame.multiplicity):
            if value is not None and state.setdefault(key, value) != value:
                raise InputError(
                    f"{where}: its {key} is {value}, and an earlier frame's {state[key]}"
                )
    points = Points.concatenated(parts).without_failures()
    return Source(symbols[0], state, points, frames[0].frame.cell)


def _from_cache(path: Path, system: System | None, oldest_first: bool) -> Source:
    """A cache fills as the workers happen to finish, so its points get an order of their own."""
    cache = tools.locate(path)
    if system is None:
        if len(groups := tools.groups(cache)) != 1 or not groups[0].description:
            raise InputError(
                f"{path} holds results for {len(groups)} molecules or engines, not one; "
                "`pesfarm cache export --group` writes one group's to a file"
            )
        about = groups[0].description
        if about["dimensions"] != 3 or about["symbols"][0] == "X":
            raise InputError(f"{path} holds results for a model system, and not for a molecule")
        anywhere = np.outer(range(len(about["symbols"])), [3.0, 0.0, 0.0])
        stated = {key: about[key] for key in about.keys() & {"charge", "multiplicity", "cell"}}
        system = System(about["symbols"], anywhere, **stated)
    points = Points(*tools.results_for(cache, system))
    if not oldest_first:
        keys = [x.tobytes() for x in np.hstack([points.positions, points.gradients])]
        points = points.where(sorted(range(len(keys)), key=keys.__getitem__))
    return Source(system.symbols, system.state, points, system.cell)


def read_source(
    path: Path,
    keys: Keys,
    notes: list[str],
    system: System | None = None,
    oldest_first: bool = False,
) -> Source:
    """`system` picks one molecule from a cache that holds several."""
    if (path / learned.FILE).is_file() and not (path / "cache").is_dir():  # a compiled engine's
        path = path / learned.FILE
    if path.is_dir():
        return _from_cache(path, system, oldest_first)
    if path.suffix.lower() not in (".h5", ".hdf5"):
        return _from_file(path, keys, notes)
    content = read_checked(path, learned.KIND, imls.KIND)
    about = json.loads(content["about"])
    points = Points(*(content[name] for name in Points._fields))
    cell = np.array(about["cell"]) if "cell" in about else None
    return Source(tuple(about["symbols"]), about["state"], points, cell)


def points_of(source: Source, system: System, path: Path) -> Points:
    """In the system's order of atoms. Those of another molecule are refused."""
    points = _in_order(source.points, source.symbols, system.symbols, str(path))
    _check_cell(source.cell, system.cell, str(path))
    for key, value in source.state.items():
        if system.state[key] != value:
            raise InputError(f"{path}: its {key} is {value}, not {system.state[key]}")
    if not len(points.energies):
        raise InputError(f"{path} holds no energies")
    return points


def read_points(path: Path, system: System) -> Points:
    keys = Keys(is_periodic=system.cell is not None or None)
    return points_of(read_source(path, keys, [], system), system, path)
