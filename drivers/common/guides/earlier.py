"""Points that were computed before: files of frames, caches, run folders and surfaces."""

import json
from pathlib import Path

import numpy as np

from farm.basics.arrays import Floats
from farm.basics.errors import InputError
from farm.basics.hdf5 import read_checked
from farm.cache import tools
from farm.chemistry.cell import is_same_lattice
from farm.chemistry.elements import PARTICLE, isotope
from farm.chemistry.formats.labelled import Keys, read_labelled
from farm.chemistry.points import Dataset, Points
from farm.chemistry.system import System
from farm.engines.imls import file as imls
from farm.engines.learned import surface as learned


def is_a_file_of_frames(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() not in (".h5", ".hdf5")


def have_one_cell(one: Floats | None, two: Floats | None) -> bool:
    return one is two if one is None or two is None else is_same_lattice(one, two)


def _from_file(path: Path, keys: Keys, notes: list[str]) -> list[Dataset]:
    """A dataset for each frame. Those on which the engine failed are left out."""
    found = []
    for frame, energy, gradient in read_labelled(path, keys, notes):
        stated = {"charge": frame.charge, "multiplicity": frame.multiplicity}
        state = {key: value for key, value in stated.items() if value is not None}
        point = Points(frame.positions[None], np.array([energy]), gradient[None])
        symbols = tuple(isotope(name)[0] for name in frame.names)
        found += [Dataset(symbols, state, point, frame.cell)] if np.isfinite(energy) else []
    return found


def _from_cache(path: Path, like: list[Dataset] | None, oldest_first: bool) -> list[Dataset]:
    """A cache fills as the workers happen to finish, so its points get an order of their own."""
    wanted = {(dataset.composition, dataset.state.get("charge", 0)) for dataset in like or ()}

    def is_wanted(about: tools.Description) -> bool:
        return like is None or (tuple(sorted(about["symbols"])), about["charge"]) in wanted

    found = []
    for about, arrays in tools.results_of_one_engine(tools.locate(path), is_wanted):
        if about["dimensions"] != 3 or about["symbols"][0] == PARTICLE:
            raise InputError(f"{path} holds results for a model system, and not for a molecule")
        points = Points(*arrays)
        if not oldest_first:
            keys = [x.tobytes() for x in np.hstack([points.positions, points.gradients])]
            points = points.where(sorted(range(len(keys)), key=keys.__getitem__))
        state = {key: about[key] for key in ("charge", "multiplicity")}
        cell = np.array(about["cell"]) if "cell" in about else None
        found.append(Dataset(tuple(about["symbols"]), state, points, cell))
    return (
        found
        if oldest_first
        else sorted(found, key=lambda dataset: dataset.points.positions.tobytes())
    )


def read_source(
    path: Path,
    keys: Keys,
    notes: list[str],
    like: list[Dataset] | None = None,
    oldest_first: bool = False,
) -> list[Dataset]:
    """From a cache that several jobs share, only the molecules that are `like` these are taken."""
    if (path / learned.FILE).is_file() and not (path / "cache").is_dir():  # a compiled engine's
        path = path / learned.FILE
    if path.is_dir():
        found = _from_cache(path, like, oldest_first)
    elif is_a_file_of_frames(path) or not path.exists():
        found = _from_file(path, keys, notes)
    else:
        content = read_checked(path, *learned.KINDS, imls.KIND)
        found = learned.datasets_in(json.loads(content["about"]), content)
    if not found:
        raise InputError(f"{path} holds no energies")
    return found


def _why_unlike(found: Dataset, system: System) -> str | None:
    if found.composition != tuple(sorted(system.symbols)):
        return f"its atoms are not {' '.join(system.symbols)}, but {' '.join(found.symbols)}"
    if found.cell is None and system.cell is not None:
        return "its points have no cell, and this job is periodic"
    if found.cell is not None and system.cell is None:
        return "its points are periodic, and this job is not"
    if not have_one_cell(found.cell, system.cell):
        return "its cell is another one. A guide grows in one cell, though it then serves any"
    for key, value in found.state.items():
        if system.state[key] != value:
            return f"its {key} is {value}, not {system.state[key]}"
    return None


def read_points(path: Path, system: System) -> Points:
    """Those of this system, in its order of atoms."""
    keys = Keys(is_periodic=system.cell is not None or None)
    itself = Dataset(system.symbols, system.state, Points(*np.empty((3, 0))), system.cell)
    found = read_source(path, keys, [], [itself])
    if matching := [one for one in found if not _why_unlike(one, system)]:
        return Points.concatenated([one.in_order_of(system.symbols) for one in matching])
    nearest = max(found, key=lambda one: one.composition == itself.composition)
    raise InputError(f"{path}: {_why_unlike(nearest, system)}")
