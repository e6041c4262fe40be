"""From a job to trajectories at their starts: the minimum, its modes, and initial conditions."""

import contextlib
from functools import partial

import numpy as np

from drivers.common.guides.learner import Round
from drivers.common.guides.watching import watch
from drivers.common.sampling.ensembles import Draw, Ensemble
from drivers.common.sampling.moves import Moves
from drivers.common.sampling.streams import key_of
from drivers.common.sampling.trajectory import frame_writers
from drivers.common.structure import minimum
from drivers.common.structure.coordinates import coordinates_of, margin, wall_of
from drivers.common.structure.hessian import hessian_stage
from drivers.common.structure.pairs import BINS, Pairs
from drivers.common.structure.vibrations import Modes, internal_motions, moves_freely
from drivers.qct import starts
from drivers.qct.dynamics import TrajectorySetup
from drivers.qct.minima import Minima, relabellings
from drivers.qct.molecules import Molecules
from drivers.qct.settings import QctSettings
from drivers.qct.walker import Trajectory, in_batches
from farm.basics.arrays import Floats
from farm.basics.errors import InputError, RunError
from farm.chemistry.system import System
from farm.chemistry.topology import Topology
from farm.chemistry.units import WAVENUMBER
from farm.inputs.expressions import assemble
from farm.runs.driver import Job
from farm.runs.live import Run
from farm.runs.results import Stage
from farm.scheduling.surfaces import Surface

_WITH_PAIRS = 500  # the trajectories that count pair distances
_SAMPLING = 300_000  # the most steps in a round of growing a guide
# Of the energy in each such round. An early guide is trusted only a little beyond its data, and
# the last ones learn what lies just above the trajectories.
_SHARES = (0.2, 0.2, 0.4, 0.65, 0.9, 1.0, 1.05)


class Launcher:
    """`rules`, `floor` and `scaled_to` are those of the latest launch."""

    def __init__(self, job: Job, settings: QctSettings) -> None:
        self.job = job
        self.settings = settings
        system = job.system
        if len(system.symbols) == 1 and not job.natural:
            raise InputError("system.geometry: a single atom has no vibrations to follow")
        self.modes = internal_motions(system.positions, system.masses, not job.natural).shape[1]
        stop = assemble(
            [job.condition("stop_when", settings.stop_when)] if settings.stop_when else []
        )
        if settings.stop_when and margin(stop, system.positions) > 0:
            raise InputError("qct.stop_when: the starting geometry meets it already")
        wall_of(job, settings.wall)
        limits = [settings.wall, settings.stop_when and f"not ({settings.stop_when})"]
        self.wall = wall_of(job, " and ".join(f"({text})" for text in limits if text))
        self._orders = (
            relabellings(system) if settings.follows_modes and settings.equivalent_minima else []
        )
        self._groups = Topology(system).molecules if settings.modes_of == "molecules" else []
        if self._groups and max(map(len, self._groups)) == 1:
            raise InputError("qct.modes_of: the system has no molecule, only single atoms")
        self._check_mode_numbers()
        no_modes = Modes(np.zeros(0), np.zeros((0, system.positions.size)))
        self.rules = TrajectorySetup(
            timestep=settings.timestep,
            is_verlet=settings.integrator == "verlet",
            sample_every=settings.sample_every,
            minima=Minima.of(system.positions, system.masses, no_modes, [], False),
            molecules=Molecules.of(system, np.zeros(0), []),
            windows=np.zeros((0, 2)),
            conserves=settings.flip == "conserving",
            stop=stop,
            coordinates=coordinates_of(job),
            pairs=Pairs.of(system).table,
        )
        self.floor = 0.0  # the minimum's energy
        self.scaled_to: float | None = None  # the energy that every start should have

    def _check_mode_numbers(self) -> None:
        modes = self.modes
        x = self.job.system.positions
        masses = self.job.system.masses
        if self._groups:
            molecules = [group for group in self._groups if len(group) > 1]
            modes = sum(
                internal_motions(x[molecule], masses[molecule], True).shape[1]
                for molecule in molecules
            )
        for key in ("quanta", "constrained_modes"):
            if max(map(int, getattr(self.settings, key)), default=0) > modes:
                whose = "the molecules' own modes" if self._groups else "modes"
                raise InputError(f"qct.{key}: {whose} count from 1 to {modes}")

    @property
    def count(self) -> int:
        return self.settings.trajectories * max(1, len(self.settings.energy))

    @property
    def _sampling_steps(self) -> int:
        return self.settings.sampling_steps or 600 * len(self.job.system.symbols)

    def stages(self) -> list[Stage]:
        settings = self.settings
        first = Stage("starts", self.count, 1, self._sampling_steps, False)
        if settings.initial == "normal-mode":
            first = Stage("starts (a guess)", 1, self.count, 4 * settings.rescale, False)
        rounds = 1 + settings.steps * (1 if self.rules.is_verlet else 4)
        search = [*minimum.minimum_stages(self.job), hessian_stage(self.job)]
        return [*search, first, Stage("trajectories", self.count, 1, rounds)]

    def launch(self, run: Run, surface: Surface, prefix: str, folder: str) -> list[Trajectory]:
        """Find the minimum, and put each trajectory at its start. `prefix` names the stages.

        With no `folder` they only test a guide, and write no frames.
        """
        x, found = self._minimum(run, surface, prefix)
        lowest, minima = self._adopt_minimum(x, found, is_trial=not folder)
        if self.settings.initial == "normal-mode" and self.settings.rescale:
            self.scaled_to = starts.mode_energies(self.settings, minima.frequencies).sum()
        begun = self._starts(run, surface, prefix, lowest, minima, self.count)
        return [self._trajectory(run, index, start, folder) for index, start in enumerate(begun)]

    def _minimum(self, run: Run, surface: Surface, prefix: str) -> tuple[Floats, minimum.Expansion]:
        """A saddle point, on which a symmetric start ends, is left along its imaginary mode."""
        job = self.job
        start = job.system.positions
        for _ in range(minimum.SADDLES + 1):
            x = run.once(f"{prefix}optimisation", partial(minimum.optimise, surface, job, start))
            expand = partial(minimum.expansion, surface, job.system, x)
            found = minimum.Expansion(**run.once(f"{prefix}Hessian", expand))
            if (further := minimum.off_the_saddle(job, x, found.hessian)) is None:
                break
            start = further
            prefix += "further "
        return x, found

    def explore(self, run: Run, request: Round) -> Floats:
        """A few trajectories like the job's own, which run longer as the guide improves."""
        job = self.job
        settings = self.settings
        name = f"sampling for training {request.number + 1}"
        surface = run.surface(request.guide)
        x = job.system.positions
        with contextlib.suppress(RunError):  # an early guide may have no clear minimum
            found = minimum.optimise(surface, job, x, max_force=1e-4, max_steps=100)
            x = found if margin(self.wall, found) > 0 else x
        expansion = minimum.Expansion(**minimum.expansion(surface, job.system, x))
        lowest, minima = self._adopt_minimum(x, expansion, is_trial=True)
        budget = min(_SAMPLING, max(self.count * settings.steps // 10, _SAMPLING // 30))
        steps = min(settings.steps, 500 * 3**request.number, budget // 4)
        count = max(len(settings.energy), min(64, budget // steps))
        begun = self._starts(run, surface, f"{name}: ", lowest, minima, count, request.number)
        trajectories = [Trajectory(self.rules, steps, start) for start in begun]
        batches = in_batches(trajectories, surface)
        is_monitored = bool(job.guide and job.guide.knows_its_limits)
        seen = watch(run, name, batches, request.guide, 4 * request.frames, is_monitored)
        return seen.all_frames()

    def _adopt_minimum(
        self, x: Floats, found: minimum.Expansion, is_trial: bool
    ) -> tuple[System, Minima]:
        """Set the rules by the minimum at `x`. A trial takes no mode as imaginary or soft."""
        job = self.job
        self.floor = found.energy
        is_free = moves_freely(job, found.hessian)
        lowest = System(job.system.symbols, x, masses=job.system.masses, **job.system.state)
        modes = Modes.of(found.hessian, x, lowest.masses, is_free)
        if is_trial:
            modes = modes._replace(frequencies=np.maximum(modes.frequencies, 100 * WAVENUMBER))
        if modes.frequencies[0] <= 0:
            raise RunError(
                "the optimisation ended on a saddle point, which has an imaginary frequency. Break "
                "the starting geometry's symmetry, and run again with a new --out"
            )
        if not margin(self.wall, x) > 0:
            raise RunError("the minimum meets qct.stop_when, or lies outside qct.wall")
        minima = Minima.of(x, lowest.masses, modes, self._orders, is_free)
        self.rules = self.rules._replace(minima=self.rules.minima._replace(is_free=is_free))
        if self.settings.follows_modes:
            molecules = Molecules.of(lowest, found.hessian, self._groups)
            followed = molecules.frequencies if self._groups else modes.frequencies
            self.rules = self.rules._replace(
                minima=minima, molecules=molecules, windows=self._windows(followed)
            )
        return lowest, minima

    def _windows(self, frequencies: Floats) -> Floats:
        settings = self.settings
        numbers = 1 + np.arange(len(frequencies))
        windows = np.tile(np.array(settings.window, dtype=float), (len(frequencies), 1))
        windows[:, 1] += settings.widening * starts.thermal_quanta(
            frequencies, settings.temperature
        )
        windows[:, 1] += starts.chosen_quanta(settings, len(frequencies))
        is_held = np.isin(numbers, settings.constrained_modes or numbers) & settings.zpe_constraint
        windows[~is_held | (frequencies < (settings.constrain_above or 0))] = -np.inf, np.inf
        return windows

    def _starts(
        self,
        run: Run,
        surface: Surface,
        prefix: str,
        lowest: System,
        minima: Minima,
        count: int,
        *trial: int,
    ) -> Floats:
        """The energies alternate, so that more trajectories only add to the list.

        `trial` is the round of growing a guide, which has its own random numbers.
        """
        job = self.job
        settings = self.settings
        indices = range(count)
        share = _SHARES[min(trial[0], len(_SHARES) - 1)] if trial else 1.0
        if settings.initial == "normal-mode":
            energies = share * starts.mode_energies(settings, minima.frequencies)
            phases = np.array(
                [job.rng(0, n, *trial).uniform(0, 2 * np.pi, len(energies)) for n in indices]
            )
            floor = self.floor if settings.rescale else None
            start_at = starts.by_modes(settings, minima, self.rules.molecules, share)
            return run.once(
                f"{prefix}{count} starts",
                lambda: starts.normal_mode_starts(
                    surface, start_at, phases, minima.masses, energies.sum(), floor
                ),
            )
        beta = 0.0 if settings.energy else 1 / (share * settings.temperature)
        moves = Moves.of(Topology(lowest), beta, self.wall)
        ensembles = [
            Ensemble(moves, lowest.masses, self.floor + share * energy, minima.is_free)
            for energy in settings.energy or [0.0]
        ] * count
        keys = [key_of(job, 1, n, *trial) for n in indices]
        draws = [
            Draw(ensembles[n], lowest.positions, self.floor, keys[n], self._sampling_steps)
            for n in indices
        ]
        run.walk(f"{prefix}starts", draws, on=surface)
        return np.array(
            [starts.sampled_start(ensembles[n], draws[n], job.rng(2, n, *trial)) for n in indices]
        )

    def _trajectory(self, run: Run, index: int, start: Floats, folder: str) -> Trajectory:
        energies = max(1, len(self.settings.energy))
        has_pairs = index % energies == 0 and index < _WITH_PAIRS * energies
        bins = BINS * (1 + self.rules.pairs[:, 2].max(initial=-1)) if has_pairs else 0
        trajectory = Trajectory(self.rules, self.settings.steps, start, bins)
        trajectory.observers = frame_writers(
            run,
            f"{folder}/{index + 1}.xyz",
            self.job.system,
            self.settings.trajectory_every if folder else 0,
            rounds_per_step=trajectory.rounds_per_step,
        )
        return trajectory
