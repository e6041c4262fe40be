"""Growing a learned surface where it is least sure."""

from typing import Any

import numpy as np

from drivers.common.guides.earlier import read_points
from drivers.common.guides.learner import Round, Sampler, errors_on
from farm.basics.arrays import Floats
from farm.basics.errors import InputError
from farm.chemistry import units
from farm.chemistry.points import Points
from farm.engines.learned import fitting
from farm.engines.learned.engine import Learned, check_size
from farm.engines.learned.surface import FILE, Surface
from farm.kernels.potential import Potential, predict
from farm.runs.driver import Job
from farm.runs.live import Run
from farm.runs.results import GuideWork, Value

_ROUNDS = (6, 6, 6, 8, 8, 10, 12, 14, 15, 15)  # their shares of the training points
_SMALLEST_BATCH = 6
_MATURE = 4  # the first round that may end the growth; samplers go their whole way from it on
_CANDIDATES = 12  # frames that are sampled for each one that is farmed
_UNCHOSEN = 4  # every so manyth point is taken as it comes, so that common frames have weight too
_EARLIER = 2000  # the most points that are taken from earlier runs
_SAME_ENGINE = 2e-5  # hartree
_SAMPLING = 60_000  # about so many evaluations of the guide go into a round


def least_certain(deviations: Floats, count: int) -> list[int]:
    """Each choice is the least certain frame once the energies of those before it are known.

    `deviations` has the committee's energies, a row for each frame. Knowing one frame's energy
    removes the part of every row that is parallel to its own, so that near twins are passed over.
    """
    chosen: list[int] = []
    for number in range(min(count, len(deviations))):
        if number % (deviations.shape[1] // 2) == 0:  # the committee's freedom is half used up
            left = deviations.copy()
        variances = np.einsum("fm,fm->f", left, left)
        variances[chosen] = -1.0
        chosen.append(best := int(variances.argmax()))
        left -= np.outer(
            np.einsum("fm,m->f", left, left[best]), left[best] / max(variances[best], 1e-300)
        )
    return chosen


class SurfaceLearner:
    """A fit is made only when it is needed, so that a resumed run repeats none but the last."""

    def __init__(self, job: Job, settings: Learned) -> None:
        self._job, self._settings, self._parts = job, settings, list[Points]()
        self._surface: Surface | None = None
        rounds = min(len(_ROUNDS), settings.training_points // _SMALLEST_BATCH)
        self._first = min(_MATURE, rounds - 1) if settings.start else 0
        shares = np.cumsum([0, *(np.arange(rounds) >= self._first) * _ROUNDS[:rounds]])
        ends = np.round(shares / shares[-1] * settings.training_points)
        self.batches: list[int] = np.diff(ends).astype(int).tolist()
        self.results: dict[str, Value] = {}  # on the latest batch, before it was fitted
        self._earlier = self._read_earlier() if settings.start else None

    def _read_earlier(self) -> Points:
        paths = [path / FILE if (path / FILE).is_file() else path for path in self._settings.start]
        try:
            parts = [read_points(path, self._job.system) for path in paths]
        except InputError as error:
            raise InputError(f"guide.start: {error}") from None
        share = _EARLIER // len(parts)
        self._samples = Points.concatenated([own.where([-1]) for own in parts])
        points = Points.concatenated(
            [own.where(np.s_[:: -(-len(own.energies) // share)]) for own in parts]
        )
        total = len(points.energies) + self._settings.training_points
        check_size(self._job.system.symbols, total, total, "guide.start")
        return points

    @property
    def surface(self) -> Surface:
        assert self._surface is not None
        return self._surface

    def _terms(self, equations: int, is_final: bool) -> int:
        """The fits on the way are smaller while they have few points, and so are quick."""
        vibrations = fitting.equations(len(self._job.system.symbols), 0, 1)
        most = self._settings.terms or min(3000, max(400, 140 * vibrations - 100))
        return most if is_final else min(most, max(600, equations // 2))

    def _fit(self, run: Run, is_final: bool) -> Surface:
        system, points = self._job.system, Points.concatenated(self._parts)
        about = {"symbols": system.symbols, "state": system.state, "engine": self._job.engine.name}
        counts = len(system.symbols), len(points.energies), int(points.has_gradient.sum())
        terms = self._terms(fitting.equations(*counts), is_final)
        return fitting.fit(points, about, terms, self._settings.cutoff, pause=run.pause)

    def _fitted(self, run: Run) -> Surface:
        self._surface = self._surface or self._fit(run, is_final=False)
        return self._surface

    def begin(self, run: Run) -> int:
        def checked(points: Points) -> tuple[Floats, ...]:
            found = run.evaluate(self._samples.positions, gradients=False).energies
            for path, error in zip(
                self._settings.start, found - self._samples.energies, strict=True
            ):
                if abs(error) > _SAME_ENGINE:
                    raise InputError(
                        f"guide.start: the points of {path} are not from this engine, which "
                        f"differs from one of them by {error / units.KCAL_PER_MOL:.3g} kcal/mol"
                    )
            return tuple(points)

        if (earlier := self._earlier) is not None:
            self._parts.append(Points(*run.once("earlier points", lambda: checked(earlier))))
        return self._first

    def frames(self, run: Run, sampler: Sampler, number: int) -> Floats:
        system, count = self._job.system, self.batches[number]
        rng = self._job.rng(0, number, 0, 0, 0)
        if not self._parts:  # there is no guide yet, so the atoms are shaken, by up to 0.1 angstrom
            widths = np.outer(np.linspace(0, 0.12, count), np.where(system.masses < 8000, 1.5, 1.0))
            return np.asarray(
                system.positions + widths[..., None] * rng.standard_normal((*widths.shape, 3))
            )
        surface = self._fitted(run)
        positions, energies, _ = surface.points
        calm = positions[energies <= np.quantile(energies, 0.7)]
        starts = np.concatenate([system.positions[None], rng.permutation(calm)])
        found = sampler(run, Round(surface.potential(), number, _CANDIDATES * count, starts))
        found = rng.permutation(found[np.isfinite(found).all(axis=(1, 2))])
        unchosen, others = np.split(found, [count // _UNCHOSEN])
        chosen = least_certain(surface.deviations(others), count - len(unchosen))
        return np.concatenate([unchosen, others[chosen]])

    def add(self, run: Run, points: Points) -> bool:
        fresh, number = points.without_failures(), len(self._parts) + max(0, self._first - 1)

        def judged() -> tuple[dict[str, tuple[Any, ...]], bool]:
            surface = self._fitted(run)
            errors = predict(surface.potential(), fresh.positions)[0] - fresh.energies
            tolerance = self._settings.tolerance or 0.01 * fresh.energies.std()
            is_good = (
                np.sqrt(np.mean(errors**2)) < tolerance
                and not surface.extrapolates(fresh.positions).any()
            )
            found = errors_on(surface.potential(), fresh)
            return {name: tuple(value) for name, value in found.items()}, bool(is_good)

        is_good = False
        if self._parts and len(fresh.energies):
            found, is_good = run.once(f"the guide's errors {len(self._parts)}", judged)
            self.results |= {name: Value(*value) for name, value in found.items()}
        if len(fresh.energies):
            self._parts.append(fresh)
            self._surface = None
        return is_good and number >= _MATURE

    def freeze(self, run: Run) -> Potential:
        content = run.once(f"fit {len(self._parts)}", lambda: self._fit(run, True).content())
        self._surface = Surface.of(content)
        self._surface.save(run.folder / FILE)
        self.results["training_points"] = Value(len(self._surface.points.energies))
        return self._surface.potential()

    def work(self, evaluations: int, walkers: int) -> GuideWork:
        system, earlier = self._job.system, len(self._earlier.energies) if self._earlier else 0
        sizes = [
            fitting.equations(len(system.symbols), n, n)
            for n in earlier + np.cumsum(self.batches)
            if n
        ]
        terms = [self._terms(size, size == sizes[-1]) for size in sizes]
        costs = [*map(fitting.fit_cost, sizes, terms)]
        stand_in = fitting.stand_in(system.symbols, terms[-1], self._settings.cutoff)
        evaluations += _SAMPLING * len(sizes)
        return GuideWork(evaluations, walkers, stand_in, sum(own[0] for own in costs), costs[-1][1])
