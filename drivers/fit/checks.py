"""Whether the data's energies and forces belong together, and are in the unit that they claim."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from drivers.common.structure.hessian import hessian
from drivers.fit.collection import Collection
from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.basics.errors import InputError
from farm.chemistry.points import Dataset, by_composition, energies_of
from farm.chemistry.system import System
from farm.chemistry.topology import Topology
from farm.chemistry.units import EV
from farm.engines.learned.fitting import fit_datasets
from farm.engines.learned.surface import LearnedSurface
from farm.runs.gradient_check import likely_cause
from farm.scheduling.surfaces import CompiledSurface

FEWEST = 5  # points of a fit
# In hartree/bohr^2, the range of a Hessian's top eigenvalue, with bonds between light atoms.
_STIFFEST = 0.15, 6.0


def check_not_zero(path: Path, data: Collection) -> None:
    """Some programs write zeros where they have no forces. A few stationary points are true."""
    zeros = [
        dataset.points.where(~dataset.points.gradients.any(axis=(1, 2)))
        for dataset in data.datasets
    ]
    count = sum(len(zero.energies) for zero in zeros)
    if count == data.size > 2 or any(
        len(np.unique(zero.energies.round(6))) > FEWEST for zero in zeros
    ):
        raise InputError(
            f"fit: in {count:,} of the {data.size:,} frames of {path}, every force is zero. If "
            'they were not computed, leave the column out or write forces_key = "none"'
        )


def check_one_scale(files: Sequence[tuple[Path, Collection]]) -> None:
    """Another method or unit moves all the energies by far more than they vary."""
    found: dict[tuple[str, ...], list[tuple[Path, Floats]]] = {}
    for path, data in files:
        energies = energies_of(data.datasets)
        compositions = dict.fromkeys(dataset.composition for dataset in data.datasets)
        for composition, places in zip(compositions, by_composition(data.datasets), strict=True):
            found.setdefault(composition, []).append((path, energies[places]))
    for alike in found.values():
        first, reference = alike[0]
        widest = max(np.ptp(values) for _, values in alike)
        for path, energies in alike:
            if abs(gap := energies.min() - reference.min()) > 0.5 + 3 * widest:
                raise InputError(
                    f"fit: the energies of {path} lie {gap:.3g} hartree from those of {first}; "
                    "they must be from one method, in one unit"
                )


def _without_wall(surface: LearnedSurface, datasets: Sequence[Dataset]) -> Floats:
    """The surface's energies for these points."""
    return energies_of(surface.without_wall().predicted(datasets))


def check_forces(path: Path, data: Collection) -> None:
    """Refuse forces that are not the energy's: a small fit to them alone must give the energies."""
    has_gradient = np.empty(data.size, bool)
    has_gradient[np.argsort(data.owners, kind="stable")] = np.concatenate(
        [dataset.points.has_gradient for dataset in data.datasets]
    )
    places = np.flatnonzero(has_gradient)
    most = 80 if data.datasets[0].cell is None else 24
    if len(places) < 2 * FEWEST:
        return
    datasets = data.where(places[:: 1 + len(places) // most]).datasets
    given = energies_of(datasets)
    integrated = _without_wall(fit_datasets(datasets, {}, 800, length=1e4), datasets)
    groups = by_composition(datasets)
    # Forces say little of the energy of a strain, so among many cells only a gross mismatch shows.
    lowest, highest = (0.65, 1.35) if len(groups) == len(datasets) else (0.15, 7.0)
    for group in groups:
        given[group] -= given[group].mean()
        integrated[group] -= integrated[group].mean()
    if not (given.std() and abs(np.corrcoef(given, integrated)[0, 1]) > 0.8):
        return  # the points are too far apart to tell
    if not lowest < (ratio := np.polyfit(given, integrated, 1)[0]) < highest:
        raise InputError(
            f"fit: in {path}, the gradient that the forces give is {ratio:.3g} times that of the "
            f"energy.{likely_cause(ratio, 0.1)} Forces must be in energy_unit over length_unit"
        )


def stray_warnings(surface: LearnedSurface, files: Sequence[tuple[Path, Collection]]) -> list[str]:
    """Files from another method lie at their own distance from the surface."""
    errors = [
        _without_wall(surface, collection.datasets) - energies_of(collection.datasets)
        for _, collection in files
    ]
    offsets = [abs(np.median(error)) for error in errors]
    scatters = [np.median(np.abs(error - np.median(error))) for error in errors]
    return [
        explained(
            "mixed-data",
            f"The energies of {path.name} lie {offset / EV:.3g} eV from the surface throughout. "
            "If they are from another method than the rest, leave them out.",
        )
        for (path, _), offset, scatter in zip(files, offsets, scatters, strict=True)
        if offset > 5 * max(np.median(scatters), scatter) + 1e-4
    ]


def unit_warnings(surface: LearnedSurface) -> list[str]:
    """Energies and forces that are both in another unit make bonds too stiff or too soft."""
    data = max(surface.datasets, key=lambda dataset: len(dataset.points.energies))
    lowest = data.points.positions[data.points.energies.argmin()]
    system = System(data.symbols, lowest, **data.state, cell=data.cell)
    bonds = [{system.symbols[atom] for atom in bond} for bond in Topology(system).bonds]
    if not any(bond <= {"H", "C", "N", "O", "F"} for bond in bonds):
        return []
    curvature = hessian(CompiledSurface(surface.potential(data)), system, lowest)
    stiffest = np.linalg.eigvalsh(curvature)[-1]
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
