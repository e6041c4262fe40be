"""The points to fit and to test on."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from drivers.common.guides.earlier import is_a_file_of_frames, read_source
from drivers.fit import checks
from drivers.fit.collection import Collection, states_of
from drivers.fit.settings import FitSettings
from farm.basics.advice import explained
from farm.basics.errors import InputError
from farm.chemistry.points import Dataset
from farm.chemistry.system import System, formula_of
from farm.engines.learned.engine import check_size

_HELD_OUT = 0.1


class Data(NamedTuple):
    training: Collection
    test: Collection
    lone_atoms: dict[str, float]  # their energies, by element
    files: list[tuple[Path, Collection]]  # each source's own points
    warnings: list[str]


def _without_lone_atoms(path: Path, parts: list[Dataset]) -> list[Dataset]:
    if not (others := [part for part in parts if not part.is_lone_atom]):
        raise InputError(f"{path} holds only lone atoms, so it cannot be the first of the data")
    return others


def _system(settings: FitSettings, dataset: Dataset, stated: dict[str, int]) -> System:
    given = {"charge": settings.charge, "multiplicity": settings.multiplicity}
    state = {key: value for key, value in given.items() if value is not None}
    for key in state.keys() & stated.keys():
        if state[key] != stated[key]:
            name = formula_of(dataset.symbols)
            raise InputError(f"fit.{key}: the data state {stated[key]} for {name}")
    return System(dataset.symbols, dataset.points.positions[0], **state | stated, cell=dataset.cell)


def system_of(settings: FitSettings, notes: list[str]) -> System:
    """The first molecule of the first source, at its first geometry."""
    path = settings.data[0]
    parts = read_source(path, settings.keys, notes, oldest_first=True)  # the cache may grow
    first = _without_lone_atoms(path, parts)[0]
    if settings.periodic is not None and settings.periodic != (first.cell is not None):
        raise InputError(f"fit.periodic: {path} is {'not ' * settings.periodic}periodic")
    return _system(settings, first, states_of([(path, parts)])[first.composition])


def _sources(settings: FitSettings, system: System) -> list[tuple[Path, list[Dataset]]]:
    """Those of the data and then of the test, each with its whole charge and multiplicity."""
    keys = settings.keys if system.cell is None else settings.keys._replace(is_periodic=True)
    sources: list[tuple[Path, list[Dataset]]] = []
    for path in *settings.data, *settings.test:
        like = [
            part._replace(state=system.state | part.state) for _, parts in sources for part in parts
        ]
        parts = read_source(path, keys, [], like or None, oldest_first=settings.points is not None)
        if any((part.cell is None) != (system.cell is None) for part in parts):
            raise InputError(f"{path}: a fit is periodic or is not, and its first points differ")
        sources.append((path, parts))
    states = states_of(sources)
    examples = {part.composition: part for _, parts in sources for part in parts}
    states = {key: _system(settings, examples[key], state).state for key, state in states.items()}
    return [
        (path, [part._replace(state=states.get(part.composition, {})) for part in parts])
        for path, parts in sources
    ]


def _split(
    settings: FitSettings, every: Collection, count: int, rng: np.random.Generator
) -> tuple[Collection, Collection]:
    """The first `count` points are the data, and the rest are the job's own test."""
    if (settings.points or 0) > count:
        raise InputError(f"fit.points: the data hold only {count:,} points")
    places = np.arange(every.size)
    used = settings.points or count
    is_training = places < used
    if settings.test:
        return every.where(is_training), every.where(places >= count)
    if count - used < _HELD_OUT * used:
        is_training[:used] = rng.permutation(used) >= _HELD_OUT * used
        if len(firsts := every.where(np.s_[:used]).first_of_each_composition()) > 1:
            is_training[firsts] = True  # so that the surface serves every one
    return every.where(is_training), every.where(~is_training)


def _check_tested(training: Collection, test: Collection) -> None:
    if training.size < checks.FEWEST or not test.size:
        raise InputError(
            f"fit.data: a fit needs {checks.FEWEST} points, besides those that test it"
        )
    compositions = {dataset.composition for dataset in training.datasets}
    elements = {symbol for composition in compositions for symbol in composition}
    for dataset in test.datasets:
        is_new = len(compositions) == 1 and dataset.composition not in compositions
        if not elements.issuperset(dataset.symbols) or (is_new and dataset.cell is None):
            raise InputError(
                f"fit: the test points have {formula_of(dataset.symbols)}, and the training points "
                "have nothing like it"
            )


def read_data(settings: FitSettings, system: System, rng: np.random.Generator) -> Data:
    sources = _sources(settings, system)
    lone_atoms = {
        part.symbols[0]: float(part.points.energies.min())
        for _, parts in sources[: len(settings.data)]
        for part in parts
        if part.is_lone_atom
    }
    sources = [(path, [part for part in parts if not part.is_lone_atom]) for path, parts in sources]
    count = sum(
        len(part.points.energies) for _, parts in sources[: len(settings.data)] for part in parts
    )
    every = Collection.of([part for _, parts in sources for part in parts])
    training, test = _split(settings, every, count, rng)
    _check_tested(training, test)
    check_size(training.datasets, "fit.points")
    files = [(path, Collection.of(parts)) for path, parts in sources if parts]
    for path, of_file in files:
        if is_a_file_of_frames(path):
            checks.check_not_zero(path, of_file)
    checks.check_one_scale(files)
    seen = {_name(dataset, x) for dataset in training.datasets for x in dataset.points.positions}
    repeats = sum(
        _name(dataset, x) in seen for dataset in test.datasets for x in dataset.points.positions
    )
    warning = explained(
        "test-points-repeated",
        f"{repeats:,} of the test points are training points too, so the errors are too small.",
    )
    return Data(training, test, lone_atoms, files, [warning] if repeats else [])


def _name(dataset: Dataset, positions: np.ndarray) -> tuple[object, ...]:
    cell = None if dataset.cell is None else dataset.cell.tobytes()
    return dataset.symbols, cell, positions.tobytes()
