"""The `qct` driver: the minimum, then the starts, then every trajectory at once."""

import contextlib
from functools import partial
from typing import Any, cast

import numpy as np

from drivers.common.guides.audit import UNCORRECTED
from drivers.common.guides.growth import CHECK, STRAYING_TRAJECTORIES, Guide
from drivers.common.guides.learner import Round
from drivers.common.guides.sampling import watch
from drivers.common.sampling.ensembles import Draw, Ensemble
from drivers.common.sampling.moves import Moves
from drivers.common.sampling.streams import key_of
from drivers.common.sampling.trajectory import frame_writers
from drivers.common.sampling.warming import warm_up
from drivers.common.structure import minimum
from drivers.common.structure.coordinates import coordinates_of, margin, wall_of
from drivers.common.structure.hessian import hessian_stage
from drivers.common.structure.pairs import BINS, Pairs
from drivers.common.structure.vibrations import Modes, internal_motions, moves_freely
from drivers.qct import analysis, figures, starts
from drivers.qct.description import describe
from drivers.qct.dynamics import TrajectorySetup
from drivers.qct.groups import Group, groups_of, is_limited_by_the_surface
from drivers.qct.minima import Minima, relabellings
from drivers.qct.molecules import Molecules
from drivers.qct.settings import QctSettings
from drivers.qct.walker import Trajectory, TrajectoryBatch
from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.basics.errors import InputError, RunError
from farm.basics.papers import cite
from farm.chemistry.system import System
from farm.chemistry.topology import Topology
from farm.chemistry.units import KELVIN, WAVENUMBER
from farm.inputs.expressions import assemble
from farm.runs.driver import Driver, Job
from farm.runs.live import Run
from farm.runs.results import Analysis, GuideWork, Stage, Value
from farm.scheduling.surfaces import Surface

_USUAL_REFINEMENTS = 2
_NEGLIGIBLE = 1e-3  # a guide's error, as a share of the spread of the potential energy
_WITH_PAIRS = 500  # the trajectories that count pair distances
_SAMPLING = 300_000  # the most steps in a round of growing a guide
# Of the energy in each such round. An early guide is trusted only a little beyond its data, and
# the last ones learn what lies just above the trajectories.
_SHARES = (0.2, 0.2, 0.4, 0.65, 0.9, 1.0, 1.05)


class Qct(Driver[QctSettings]):
    settings_type = QctSettings
    describe = staticmethod(describe)
    extendable = ("duration", "trajectories", "refinements")
    adjustable = ("fit_from", "barrier")
    copies = "trajectories"
    uses_guide = True
    citations: tuple[str, ...] = cite("czako2010")
    overlays = staticmethod(figures.overlays)
    figures = staticmethod(figures.figures)

    @classmethod
    def defaults(cls, job: Job) -> dict[str, Any]:
        """A cluster's own modes take a molecule's turning for vibration, and so cannot hold it."""
        settings = cast(QctSettings, job.settings)
        molecules = [] if job.natural else Topology(job.system).molecules
        is_cluster = len(molecules) > 1 and max(map(len, molecules)) > 1
        frees_soft_modes = settings.zpe_constraint and settings.constrain_above
        numbers_modes = settings.quanta or settings.constrained_modes
        by_molecule = is_cluster and frees_soft_modes and not numbers_modes
        modes_of = settings.modes_of or ("molecules" if by_molecule else "system")
        grows = job.guide and job.guide.needs_fit and job.guide.knows_its_limits
        return {
            "modes_of": modes_of,
            "window": [0.0, 2.0] if modes_of == "molecules" else [-0.1, 0.1],
            "refinements": _USUAL_REFINEMENTS if grows else 0,
        }

    @classmethod
    def state_point(cls, job: Job) -> list[float]:
        settings = cast(QctSettings, job.settings)
        return [settings.temperature, *settings.energy]

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        settings = self.settings
        system = job.system
        if settings.energy:
            self.citations = cite("guo2004")
        if len(system.symbols) == 1 and not job.natural:
            raise InputError("system.geometry: a single atom has no vibrations to follow")
        modes = internal_motions(system.positions, system.masses, not job.natural).shape[1]
        stop = assemble(
            [job.condition("stop_when", settings.stop_when)] if settings.stop_when else []
        )
        if settings.stop_when and margin(stop, system.positions) > 0:
            raise InputError("qct.stop_when: the starting geometry meets it already")
        wall_of(job, settings.wall)
        limits = [settings.wall, settings.stop_when and f"not ({settings.stop_when})"]
        self._wall = wall_of(job, " and ".join(f"({text})" for text in limits if text))
        self._orders = (
            relabellings(system) if settings.follows_modes and settings.equivalent_minima else []
        )
        self._groups = Topology(system).molecules if settings.modes_of == "molecules" else []
        if self._groups and max(map(len, self._groups)) == 1:
            raise InputError("qct.modes_of: the system has no molecule, only single atoms")
        self._check_mode_numbers(modes)
        no_modes = Modes(np.zeros(0), np.zeros((0, system.positions.size)))
        self._rules = TrajectorySetup(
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
        self._floor = 0.0
        self._trajectories = list[Trajectory]()
        self._scaled_to: float | None = None
        # The energy in each vibration. A normal-mode start has about so much zero-point energy.
        scale = max(settings.energy, default=0) / modes or settings.temperature
        scale = max(scale, 1000 * KELVIN) if settings.initial == "normal-mode" else scale
        self._guide = Guide(job, scale, self._wall, for_trajectories=True)
        self._passes: list[list[Group]] = []  # on each guide so far, at each energy
        self._poorer: list[Group] = []  # on a guide with half the points of the latest
        self._refinements = settings.refinements or 0
        if settings.refinements and not self._guide.fits_itself:
            raise InputError("qct.refinements: that needs a [guide] that grows, with no file")

    def _check_mode_numbers(self, modes: int) -> None:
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
    def _count(self) -> int:
        return self.settings.trajectories * max(1, len(self.settings.energy))

    @property
    def _sampling_steps(self) -> int:
        return self.settings.sampling_steps or 600 * len(self.job.system.symbols)

    def plan(self) -> list[Stage]:
        if not self.job.guide:
            return self._stages()
        further = [self._guide.further_stage(n + 1) for n in range(self._refinements)]
        further = [stage._replace(name=f"{stage.name} (if needed)") for stage in further]
        return [*self._guide.stages(), CHECK, *further, *(CHECK for _ in further)]

    def guide_work(self) -> GuideWork | None:
        evaluations = sum(stage.evaluations for stage in self._stages())
        return self._guide.work(evaluations * (1 + self._guide.knows_its_limits), self._count)

    def _stages(self) -> list[Stage]:
        settings = self.settings
        first = Stage("starts", self._count, 1, self._sampling_steps, False)
        if settings.initial == "normal-mode":
            first = Stage("starts (a guess)", 1, self._count, 4 * settings.rescale, False)
        rounds = 1 + settings.steps * (1 if self._rules.is_verlet else 4)
        search = [*minimum.minimum_stages(self.job), hessian_stage(self.job)]
        return [*search, first, Stage("trajectories", self._count, 1, rounds)]

    def prepare(self) -> None:
        start = np.array([self.job.system.positions, self.job.system.positions * 0])
        warm_up(self.job, Trajectory(self._rules, self.settings.steps, start))

    def run(self, run: Run) -> None:
        surface = self._guide.grow(run, self._explore)
        self._guide.audit(run, UNCORRECTED)
        if self.job.guide:
            self._run_and_refine(run)
            return
        self._trajectories = self._launched(run, surface, "", "trajectories")
        if self.job.engine.is_costly:
            run.walk(
                "trajectories", self._batches(self._trajectories, self.settings.steps, surface)
            )
        else:
            run.walk("trajectories", self._trajectories)

    def _batches(
        self, trajectories: list[Trajectory], steps: int, surface: Surface
    ) -> list[TrajectoryBatch]:
        takes_batches = bool(surface.potential and surface.potential.batch_address)
        return TrajectoryBatch.of(trajectories, self._rules, steps, takes_batches)

    def _launched(self, run: Run, surface: Surface, prefix: str, folder: str) -> list[Trajectory]:
        """Find the minimum, and put each trajectory at its start. `prefix` names the stages.

        With no `folder` they only test a guide, and write no frames.
        """
        x, found = self._minimum(run, surface, prefix)
        lowest, minima = self._adopt_minimum(x, found, is_trial=not folder)
        if self.settings.initial == "normal-mode" and self.settings.rescale:
            self._scaled_to = starts.mode_energies(self.settings, minima.frequencies).sum()
        begun = self._starts(run, surface, prefix, lowest, minima, self._count)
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

    def _run_and_refine(self, run: Run) -> None:
        """Each refinement grows the guide along the trajectories, and then runs them again."""
        if poorer := self._guide.with_half_the_points(run):
            trajectories = self._launched(run, poorer, "half the points: ", "")
            batches = self._batches(trajectories, self.settings.steps, poorer)
            run.walk("half the points: trajectories", batches, on=poorer)
            self._poorer = groups_of(self.settings, trajectories)
        for number in range(self._refinements + 1):
            prefix = f"refinement {number}: " if number else ""
            folder = f"trajectories-refined-{number}" if number else "trajectories"
            assert self._guide.surface is not None
            self._trajectories = self._launched(run, self._guide.surface, prefix, folder)
            batches = self._batches(self._trajectories, self.settings.steps, self._guide.surface)
            seen = self._guide.walk_and_check(run, f"{prefix}trajectories", batches, True)
            self._passes.append(groups_of(self.settings, self._trajectories, self._poorer))
            is_settled = (
                not self._is_limited_by_the_guide() and seen.strayed <= STRAYING_TRAJECTORIES
            )
            if is_settled or number == self._refinements:
                return
            self._guide.refine_along(run, seen, number + 1)
            self._trajectories = []
            self._poorer = self._passes[-1]

    def _is_limited_by_the_guide(self) -> bool:
        return is_limited_by_the_surface(self._passes[-1], len(self.job.coordinates))

    def _explore(self, run: Run, request: Round) -> Floats:
        """A few trajectories like the job's own, which run longer as the guide improves."""
        job = self.job
        settings = self.settings
        name = f"sampling for training {request.number + 1}"
        surface = run.surface(request.guide)
        x = job.system.positions
        with contextlib.suppress(RunError):  # an early guide may have no clear minimum
            found = minimum.optimise(surface, job, x, max_force=1e-4, max_steps=100)
            x = found if margin(self._wall, found) > 0 else x
        expansion = minimum.Expansion(**minimum.expansion(surface, job.system, x))
        lowest, minima = self._adopt_minimum(x, expansion, is_trial=True)
        budget = min(_SAMPLING, max(self._count * settings.steps // 10, _SAMPLING // 30))
        steps = min(settings.steps, 500 * 3**request.number, budget // 4)
        count = max(len(settings.energy), min(64, budget // steps))
        begun = self._starts(run, surface, f"{name}: ", lowest, minima, count, request.number)
        trajectories = [Trajectory(self._rules, steps, start) for start in begun]
        batches = self._batches(trajectories, steps, surface)
        is_monitored = self._guide.knows_its_limits
        seen = watch(run, name, batches, request.guide, 4 * request.frames, is_monitored)
        return seen.all_frames()

    def _adopt_minimum(
        self, x: Floats, found: minimum.Expansion, is_trial: bool
    ) -> tuple[System, Minima]:
        """Set the rules by the minimum at `x`. A trial takes no mode as imaginary or soft."""
        job = self.job
        self._floor = found.energy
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
        if not margin(self._wall, x) > 0:
            raise RunError("the minimum meets qct.stop_when, or lies outside qct.wall")
        minima = Minima.of(x, lowest.masses, modes, self._orders, is_free)
        self._rules = self._rules._replace(minima=self._rules.minima._replace(is_free=is_free))
        if self.settings.follows_modes:
            molecules = Molecules.of(lowest, found.hessian, self._groups)
            followed = molecules.frequencies if self._groups else modes.frequencies
            self._rules = self._rules._replace(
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
            floor = self._floor if settings.rescale else None
            start_at = starts.by_modes(settings, minima, self._rules.molecules, share)
            return run.once(
                f"{prefix}{count} starts",
                lambda: starts.normal_mode_starts(
                    surface, start_at, phases, minima.masses, energies.sum(), floor
                ),
            )
        moves = Moves.of(
            Topology(lowest),
            0.0 if settings.energy else 1 / (share * settings.temperature),
            self._wall,
        )
        ensembles = [
            Ensemble(moves, lowest.masses, self._floor + share * energy, minima.is_free)
            for energy in settings.energy or [0.0]
        ] * count
        draws = [
            Draw(
                ensembles[n],
                lowest.positions,
                self._floor,
                key_of(job, 1, n, *trial),
                self._sampling_steps,
            )
            for n in indices
        ]
        run.walk(f"{prefix}starts", draws, on=surface)
        return np.array(
            [starts.sampled_start(ensembles[n], draws[n], job.rng(2, n, *trial)) for n in indices]
        )

    def _trajectory(self, run: Run, index: int, start: Floats, folder: str) -> Trajectory:
        energies = max(1, len(self.settings.energy))
        has_pairs = index % energies == 0 and index < _WITH_PAIRS * energies
        bins = BINS * (1 + self._rules.pairs[:, 2].max(initial=-1)) if has_pairs else 0
        trajectory = Trajectory(self._rules, self.settings.steps, start, bins)
        trajectory.observers = frame_writers(
            run,
            f"{folder}/{index + 1}.xyz",
            self.job.system,
            self.settings.trajectory_every if folder else 0,
            rounds_per_step=trajectory.rounds_per_step,
        )
        return trajectory

    def analyse(self) -> Analysis:
        if not self._trajectories:
            return Analysis()
        # Trajectories that are still under way cannot be compared with finished ones.
        is_whole = all(trajectory.is_finished() for trajectory in self._trajectories)
        groups = groups_of(self.settings, self._trajectories, self._poorer if is_whole else ())
        found = analysis.analyse(
            self.job, self.settings, self._rules, self._floor, groups, self._scaled_to
        )
        if self._passes and found.results:
            self._add_the_guides_error(found)
        return self._guide.add_to(found)

    def _add_the_guides_error(self, found: Analysis) -> None:
        if not self._poorer:
            text = (
                "These are the guide's results, and its error cannot be estimated, so no error bar "
                'includes it. Write name = "learned" in [guide].'
            )
            if self._guide.relative_error > _NEGLIGIBLE:
                found.warnings.append(explained("uncorrected-guide", text))
            return
        analysis.add_passes(found, self._passes, self.job.natural)
        found.results["refinements"] = Value(len(self._passes) - 1)
        if self._is_limited_by_the_guide():
            remedy = "Raise refinements, and run the same command"
            remedy = remedy if self._guide.fits_itself else "Let it grow, by guide.start"
            text = f"The guide's error is the larger part of the error bar. {remedy}."
            found.warnings.append(explained("rate-unsettled", text))
