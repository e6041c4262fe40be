"""A surface as it grows: its points, where the next ones go, and the points that test it."""

import zlib
from collections.abc import Iterator
from functools import partial

import numpy as np

from drivers.common.guides.earlier import read_points
from drivers.common.guides.loop import Candidates, check_engine
from drivers.common.interpolation.choice import choose
from drivers.common.interpolation.fit import Fitter, quick
from drivers.common.interpolation.settings import ImlsSettings
from drivers.common.sampling.ensembles import Draw, Ensemble
from drivers.common.sampling.moves import Moves
from drivers.common.sampling.streams import key_of
from drivers.common.structure.coordinates import margin, wall_of
from drivers.imls import analysis
from drivers.imls.seeds import seed_points
from farm.basics.arrays import Floats
from farm.basics.errors import InputError, RunError
from farm.chemistry.points import Points
from farm.chemistry.topology import Topology
from farm.chemistry.units import KCAL_PER_MOL
from farm.engines.imls.surface import ImlsSurface
from farm.inputs.settings import blaming
from farm.kernels.potential import Potential
from farm.runs.driver import Job
from farm.runs.live import Run


def zeroth_order(run: Run) -> Potential | None:
    """The guide, which the surface is a correction to."""
    return run.guide.potential if run.guide else None


class Growth:
    def __init__(self, job: Job, settings: ImlsSettings) -> None:
        self._job = job
        self._settings = settings
        self._fitter = Fitter(job, settings)
        self._limits = wall_of(job, settings.limits, "limits")
        self._moves = Moves.of(Topology(job.system, free_ions=False), 0.0, self._limits)
        with blaming("imls.data"):
            self._earlier = [read_points(path, job.system) for path in settings.data]
        self.seeds = seed_points(job, settings, self._limits)
        needed = max(self._fitter.fewest, len(self.seeds))
        if settings.points + sum(len(part.energies) for part in self._earlier) < needed:
            raise InputError(f"imls.points: this molecule and basis need at least {needed}")
        none = np.empty((0, *job.system.positions.shape))
        self.points = Points(none, np.empty(0), none)  # those that are usable
        self.spent = 0  # evaluations
        self.failed = 0
        self.history: list[tuple[int, float]] = []  # the points of each fit, and its error
        self._round = ""  # the name of the one under way, unless that is of the seeds
        self._fit: ImlsSurface | None = None  # to the points so far, once it is needed

    def batch_after(self, spent: int) -> int:
        return self._settings.batch or max(16, spent // 8)

    @property
    def floor(self) -> float:
        return float(self.points.energies.min())

    @property
    def is_on_target(self) -> bool:
        """Whether the last two batches were each predicted within `target_error`."""
        recent = [error * KCAL_PER_MOL for _, error in self.history[-2:]]
        target = self._settings.target_error or 0
        return len(recent) == 2 and all(error < target for error in recent)

    def rounds(self, run: Run) -> Iterator[Candidates]:
        """The seed points, unless there are enough earlier data, and then what each fit chooses."""
        settings = self._settings
        if self._earlier:
            self._include(Points(*run.once("earlier data", partial(self._checked, run))))
        if len(self.points.energies) < len(self.seeds):
            yield Candidates("seed points", lambda: self.seeds[: settings.points])
        self._need(len(self.seeds) // 2)
        while (count := min(self.batch_after(self.spent), settings.points - self.spent)) > 0:
            self._round = f"points {self.spent + 1} to {self.spent + count}"
            yield Candidates(self._round, partial(self._choose, run, count))

    def add(self, run: Run, new: Points) -> bool:
        """Take in a round's points. Returns whether the growth is at its end."""
        if not len(new.energies):
            return True
        if self._round:
            error = run.once(f"the error on {self._round}", partial(self._error_on, run, new))
            self.history.append((len(self.points.energies), error))
        self.spent += len(new.energies)
        self._include(new)
        return self.is_on_target

    def final_fit(self, run: Run) -> ImlsSurface:
        self._need(self._fitter.fewest)
        return self._fitter.fit(self.points, zeroth_order(run))

    def test_points(self, run: Run, surface: ImlsSurface) -> tuple[Floats, ...]:
        """Sampled on the fit, as in the paper, so that they find its false valleys too."""
        settings = self._settings
        count = settings.test_points
        positions = self.points.positions[:0]
        if count:
            positions = self._microcanonical(
                run,
                f"{count} tests after {self.spent} points",
                surface.potential(zeroth_order(run)),
                settings.test_energy or 0.9 * settings.max_energy,
                np.array([self._job.system.positions] * min(analysis.CHAINS, count)),
                count,
                pace=(400 * len(self._job.system.masses), 12),
            )
        return tuple(run.engine.points(positions))

    def _checked(self, run: Run) -> tuple[Floats, ...]:
        check_engine(run.engine, "imls.data", zip(self._settings.data, self._earlier, strict=True))
        return tuple(Points.concatenated(self._earlier))

    def _include(self, points: Points) -> None:
        self.failed += int(np.isnan(points.energies).sum())
        every = Points.concatenated([self.points, points.without_failures()])
        self.points = self._fitter.usable(every)
        self._fit = None

    def _need(self, count: int) -> None:
        if (usable := len(self.points.energies)) < count:
            raise RunError(
                f"only {usable} points are usable: the others failed, or lie far above max_energy"
            )

    def _fit_so_far(self, run: Run) -> ImlsSurface:
        self._fit = self._fit or self._fitter.fit(self.points, zeroth_order(run), is_final=False)
        return self._fit

    def _error_on(self, run: Run, new: Points) -> float:
        errors, _ = analysis.errors_of(self._fit_so_far(run).potential(zeroth_order(run)), new)
        return analysis.rms(errors)[0]

    def _choose(self, run: Run, count: int) -> Floats:
        settings = self._settings
        surface = self._fit_so_far(run)
        rng = self._job.rng(2, self.spent)
        positions, energies, _ = self.points
        is_inside = [margin(self._limits, x) > 0 for x in positions]
        starts = positions[(energies < self.floor + settings.max_energy) & is_inside]
        # Most chains start where the data are sparse, since that is where the surface must grow.
        odds = surface.samples.tree.query(self._fitter.space.measure(starts)[0], [4])[0][:, 0] ** 3
        candidates = self._microcanonical(
            run,
            f"candidates after {self.spent} points",
            quick(surface).potential(zeroth_order(run), True),
            settings.max_energy,
            rng.choice(starts, analysis.CHAINS, p=odds / odds.sum()),
            max(600, 12 * self.batch_after(self.spent)),
            pace=(60, 5),
        )
        if not len(candidates):
            return candidates
        return choose(surface, rng.permutation(candidates), count, settings)

    def _microcanonical(
        self,
        run: Run,
        name: str,
        potential: Potential,
        energy: float,
        starts: Floats,
        count: int,
        pace: tuple[int, int],
    ) -> Floats:
        """So many geometries on a fit, from a chain at each start that lies below that energy.

        `pace` is the moves before the first geometry, and the moves for each atom between two.
        """
        surface = run.surface(potential)
        ensemble = Ensemble(self._moves, self._job.system.masses, self.floor + energy)
        energies = surface.evaluate(starts).energies
        inside = np.flatnonzero(energies < ensemble.energy).tolist()
        each = -(-count // max(1, len(inside)))
        chains = []
        for at in inside:
            key = key_of(self._job, 1, zlib.crc32(name.encode()), at)
            chain = Draw(ensemble, starts[at], energies[at], key, pace[0])
            chains.append(chain.keeping(each, pace[1] * len(ensemble.masses)))
        run.walk(name, chains, on=surface)
        shape = starts.shape[1:]
        found = np.reshape([chain.frames() for chain in chains], (len(chains), each, *shape))
        return found.swapaxes(0, 1).reshape(-1, *shape)[:count]
