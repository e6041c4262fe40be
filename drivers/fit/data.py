"""The points to fit and to test on, and the checks of their units."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np

from drivers.common.guides.earlier import points_of, read_source
from drivers.common.structure.hessian import hessian_on
from drivers.fit.settings import FitSettings
from farm.basics.advice import explained
from farm.basics.errors import InputError
from farm.chemistry.points import Points
from farm.chemistry.system import System
from farm.chemistry.topology import Topology
from farm.chemistry.units import EV
from farm.engines.learned.engine import check_size
from farm.engines.learned.fitting import fit
from farm.engines.learned.surface import Surface, described
from farm.kernels.potential import predict
from farm.runs.gradient_check import likely_cause

_FEWEST = 5
_HELD_OUT = 0.1
# In hartree/bohr^2, the range of a Hessian's top eigenvalue, with bonds between light atoms.
_STIFFEST = 0.15, 6.0


class Data(NamedTuple):
    training: Points
    test: Points
    files: list[tuple[Path, Points]]  # each source's own points
    warnings: list[str]


def system_of(settings: FitSettings, notes: list[str]) -> System:
    """The molecule of the first source, at its first geometry."""
    path = settings.data[0]
    stated = {"charge": settings.charge, "multiplicity": settings.multiplicity}
    source = read_source(path, settings.keys, notes, oldest_first=True)  # the cache may grow
    if not len(source.points.energies):
        raise InputError(f"{path} holds no energies")
    state = source.state | {key: value for key, value in stated.items() if value is not None}
    if settings.periodic is not None and settings.periodic != (source.cell is not None):
        raise InputError(f"fit.periodic: {path} is {'not ' * settings.periodic}periodic")
    return System(source.symbols, source.points.positions[0], **state, cell=source.cell)


def read_data(settings: FitSettings, system: System, rng: np.random.Generator) -> Data:
    keys = settings.keys if system.cell is None else settings.keys._replace(is_periodic=True)
    oldest_first = settings.points is not None
    files = [
        (path, points_of(read_source(path, keys, [], system, oldest_first), system, path))
        for path in (*settings.data, *settings.test)
    ]
    parts, count = [points for _, points in files], len(settings.data)
    every = Points.concatenated(parts[:count])
    if (settings.points or 0) > len(every.energies):
        raise InputError(f"fit.points: the data hold only {len(every.energies):,} points")
    training = every.where(np.s_[: settings.points])
    test = every.where(np.s_[settings.points or len(every.energies) :])
    if settings.test:
        test = Points.concatenated(parts[count:])
    elif len(test.energies) < _HELD_OUT * len(training.energies):
        is_held = rng.permutation(len(training.energies)) < _HELD_OUT * len(training.energies)
        training, test = (
            training.where(~is_held),
            Points.concatenated([training.where(is_held), test]),
        )
    if len(training.energies) < _FEWEST:
        raise InputError(f"fit.data: a fit needs {_FEWEST} points, besides those that test it")
    check_size(system, len(training.energies), int(training.has_gradient.sum()), "fit.points")
    _check_one_scale(files)
    seen = {x.tobytes() for x in training.positions}
    repeats = sum(x.tobytes() in seen for x in test.positions)
    warning = explained(
        "test-points-repeated",
        f"{repeats:,} of the test points are training points too, so the errors are too small.",
    )
    return Data(training, test, files, [warning] if repeats else [])


def _check_one_scale(files: list[tuple[Path, Points]]) -> None:
    """Another method or unit moves all the energies by far more than they vary."""
    lowest = [points.energies.min() for _, points in files]
    for (path, _), own in zip(files, lowest, strict=True):
        if abs(own - lowest[0]) > 0.5 + 3 * max(np.ptp(points.energies) for _, points in files):
            raise InputError(
                f"fit: the energies of {path} lie {own - lowest[0]:.3g} hartree from those of "
                f"{files[0][0]}; they must be from one method, in one unit"
            )


def check_forces(path: Path, points: Points, system: System) -> None:
    """Refuse forces that are not the energy's: a small fit to them alone must give the energies."""
    points = points.where(points.has_gradient)
    points = points.where(np.s_[:: 1 + len(points.energies) // (80 if system.cell is None else 24)])
    if len(points.energies) < 2 * _FEWEST or not points.energies.std():
        return
    surface = fit(points, described(system), 800, length=1e4)
    integrated = predict(
        dataclasses.replace(surface, threshold=np.inf).potential(), points.positions
    )[0]
    if not abs(np.corrcoef(points.energies, integrated)[0, 1]) > 0.8:
        return  # the points are too far apart to tell
    if abs((ratio := np.polyfit(points.energies, integrated, 1)[0]) - 1) > 0.35:
        raise InputError(
            f"fit: in {path}, the gradient that the forces give is {ratio:.3g} times that of the "
            f"energy.{likely_cause(ratio, 0.1)} Forces must be in energy_unit over length_unit"
        )


def stray_warnings(surface: Surface, files: list[tuple[Path, Points]]) -> list[str]:
    """Files from another method lie at their own distance from the surface."""
    potential = dataclasses.replace(surface, threshold=np.inf).potential()
    errors = [predict(potential, own.positions)[0] - own.energies for _, own in files]
    scatter = np.median([np.median(np.abs(own - np.median(own))) for own in errors])
    return [
        explained(
            "mixed-data",
            f"The energies of {path.name} lie {abs(np.median(own)) / EV:.3g} eV from the surface "
            "throughout. If they are from another method than the rest, leave them out.",
        )
        for (path, _), own in zip(files, errors, strict=True)
        if abs(np.median(own)) > 5 * max(scatter, np.median(np.abs(own - np.median(own)))) + 1e-4
    ]


def unit_warnings(surface: Surface, system: System) -> list[str]:
    """Energies and forces that are both in another unit make bonds too stiff or too soft."""
    bonds = [{system.symbols[atom] for atom in bond} for bond in Topology(system).bonds]
    if not any(bond <= {"H", "C", "N", "O", "F"} for bond in bonds):
        return []
    lowest = surface.points.positions[surface.points.energies.argmin()]
    stiffest = np.linalg.eigvalsh(hessian_on(surface.potential(), lowest))[-1]
    if _STIFFEST[0] < stiffest < _STIFFEST[1]:
        return []
    return [
        explained(
            "data-units",
            f"The surface's stiffest motion has a force constant of {stiffest:.2g} "
            "hartree/bohr^2, where a bond's is about 1. The data are probably in another unit: "
            "set fit.energy_unit.",
        )
    ]
