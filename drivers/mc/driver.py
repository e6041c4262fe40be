"""The `mc` driver: train the guide, equilibrate and refine it, sample, and run trajectories."""

from typing import Any, cast

import numpy as np

from drivers.common.guides.growth import CHECK, Guide
from drivers.common.guides.sampling import classical_explorer
from drivers.common.rates.layout import Layout
from drivers.common.rates.reactive_flux import Transmission
from drivers.common.rates.samples import every_chain
from drivers.common.rates.settings import SurfaceRateSettings
from drivers.common.sampling.metropolis import evaluations_per_move
from drivers.common.sampling.streams import key_of
from drivers.common.sampling.trajectory import frame_writers
from drivers.common.sampling.warming import warm_up
from drivers.common.structure.coordinates import margin
from drivers.common.structure.pairs import Pairs, pair_figures
from drivers.mc import analysis, figures, setup
from drivers.mc.chain import ChainSetup
from drivers.mc.description import describe
from drivers.mc.equilibrated import Ensembles, equilibrated
from drivers.mc.settings import McSettings
from drivers.mc.walker import MarkovChain, Windows
from farm.basics.errors import InputError, RunError
from farm.basics.papers import cite
from farm.chemistry.points import Points
from farm.runs.driver import Driver, Job
from farm.runs.live import Run
from farm.runs.results import Analysis, GuideWork, Stage
from farm.scheduling.surfaces import Surface

_KEPT = 600  # proposals from each half of the equilibration, for refining the guide
_INSPECTED = 100  # proposals of each chain, to see whether the guide extrapolates
_ON_GUIDE = 10  # the chains on the guide alone take this many times shorter steps
_NEAR_IN_ALL, _NEAR_IN_A_CHAIN = 4000, (50, 1000)  # frames to keep near a dividing surface
_TUNING_PLAIN, _TUNING_NESTED = 200, 20  # steps, for a job that gives no equilibration
_SAMPLING, _GUIDE_ALONE = 3, 4  # the stages after the two halves of the equilibration


class Mc(Driver[McSettings]):
    settings_type = McSettings
    describe = staticmethod(describe)
    adjustable = tuple(
        f"rates.*.{key}" for key in SurfaceRateSettings.model_fields if key != "only_if"
    )
    copies = "chains"
    uses_guide = True
    uses_ladder = True
    citations: tuple[str, ...] = cite("iftimie2000")
    figures = staticmethod(figures.figures)
    overlays = staticmethod(pair_figures)

    @classmethod
    def defaults(cls, job: Job) -> dict[str, Any]:
        return setup.defaults(job, cast(McSettings, job.settings))

    @classmethod
    def state_point(cls, job: Job) -> list[float]:
        return [cast(McSettings, job.settings).temperature]

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        if "potential_energy" in job.coordinates:
            raise InputError(
                "coordinates.potential_energy: tau_potential_energy would be the name of two "
                "results; rename the coordinate"
            )
        self.citations += cite("shirts2008") if self.settings.windows else ()
        if any(rate.transmission for rate in self.settings.rates.values()):
            self.citations += cite("chandler1978")
        settings = self.settings
        self._layout = Layout(job, settings.chains, settings.windows, settings.rates)
        self._rules = setup.chain_setup(job, settings, self._layout)
        wall = self._rules.moves.wall
        self._guide = Guide(job, settings.temperature, wall)
        self._ensembles: Windows = {}
        self._on_guide: Windows = {}
        self._transmissions = [
            Transmission(job, self._layout, name, settings.temperature, wall)
            for name in self._layout.transmitted
        ]
        self._chains = sum(self._layout.chains.values())
        nearest = int(np.clip(_NEAR_IN_ALL // self._chains, *_NEAR_IN_A_CHAIN))
        self._nearest = nearest if self._transmissions else 0

    def plan(self) -> list[Stage]:
        steps = (self.settings.equilibration or 0) + self.settings.steps
        return [
            *self._guide.stages(),
            Stage("chains", self._chains, 1, steps, gradients=False),
            *(
                CHECK if transmission.is_on_guide else transmission.stage
                for transmission in self._transmissions
            ),
        ]

    def guide_work(self) -> GuideWork | None:
        settings = self.settings
        rules = self._rules
        made = [chain.rounds for chain in every_chain(self._ensembles)]
        left = (
            settings.steps - np.mean(made)
            if made
            else (settings.equilibration or 0) + settings.steps
        )
        moves = max(0.0, left) * rules.guide_steps  # the run does not count those that it has made
        moves += self._steps_alone * (1 + self._moves_alone)
        evaluations = round(self._chains * moves * evaluations_per_move(rules.moves.weights))
        evaluations += sum(
            transmission.stage.evaluations
            for transmission in self._transmissions
            if transmission.is_on_guide
        )
        return self._guide.work(evaluations, self._chains)

    @property
    def _steps_alone(self) -> int:
        """Of each chain on the guide alone. A learned guide is too dear to run there unasked."""
        usual = 0 if self._guide.knows_its_limits else self.settings.steps
        is_wanted = self.job.guide and self.job.coordinates
        return (self.settings.guide_only_steps or usual) if is_wanted else 0

    @property
    def _moves_alone(self) -> int:
        return -(-self._rules.guide_steps // _ON_GUIDE)

    def prepare(self) -> None:
        warm_up(self.job, MarkovChain(self.job.system, self._rules, 1))

    def run(self, run: Run) -> None:
        visited = self._layout.visited(self.job)
        explore = classical_explorer(
            self.job, self.settings.temperature, self._rules.moves.wall, visited
        )
        self._guide.grow(run, explore)
        self._guide.audit(run)
        settled = self._equilibrate(run)
        if self.settings.equilibration is not None:
            self._check_arrivals(settled, "Lengthen the equilibration, with a new --out")
        self._ensembles = {name: self._going_on(run, name, settled[name]) for name in settled}
        _sample(run, "sampling", self._ensembles, run.engine)
        self._check_arrivals(self._ensembles, "Raise steps")
        self._guide.inspect(self._proposals(self._ensembles).without_failures().positions)
        if self._steps_alone:
            self._sample_the_guide(run, settled)
        for transmission in self._transmissions:
            has_guide_chains = transmission.is_on_guide and self.settings.guide_only_steps
            windows = self._on_guide if has_guide_chains else self._ensembles
            transmission.run(run, self._guide, self._equilibrated(windows))

    def _equilibrated(self, windows: Windows) -> Ensembles:
        return equilibrated(self._layout, windows, self.settings.equilibration is not None)

    def _check_arrivals(self, windows: Windows, remedy: str) -> None:
        for name, chains in windows.items():
            if any(margin(one.rules.moves.restraint.inside, one.state.x) < 0 for one in chains):
                raise RunError(
                    f"mc.windows.{name}: a chain did not reach the window. {remedy}, and check "
                    "that the wall allows the window"
                )

    def _going_on(self, run: Run, window: str, settled: list[MarkovChain]) -> list[MarkovChain]:
        """The chains that take samples, from where the equilibration has left them."""
        system = self.job.system
        chains = []
        for copy, before in enumerate(settled):
            chain = MarkovChain(
                system,
                self._rules_for(_SAMPLING, window, copy),
                self.settings.steps,
                before.state,
                _INSPECTED * self._guide.knows_its_limits,
                pairs=None if window else Pairs.of(system).histogram(len(settled)),
                nearest=self._nearest,
            )
            name = f"trajectories/{window and f'window-{window}-'}chain-{copy + 1}.xyz"
            chain.observers = frame_writers(run, name, system, self.settings.trajectory_every)
            chains.append(chain)
        return chains

    def _rules_for(self, stage: int, name: str, copy: int) -> ChainSetup:
        index = [*self._layout.chains].index(name)
        tuning = 0
        if stage < _SAMPLING:
            tuning = self.settings.equilibration or 0
        elif self.settings.equilibration is None:
            tuning = _TUNING_PLAIN if self._rules.plain_fraction else _TUNING_NESTED
        return self._rules._replace(
            key=key_of(self.job, stage, index, copy),
            moves=self._rules.moves._replace(restraint=self._layout.restraints[name]),
            tuning=tuning,
            takes_samples=stage >= _SAMPLING,
        )

    def _equilibrate(self, run: Run) -> Windows:
        """In two halves. Tuning moves or guide breaks detailed balance, so no sample counts."""
        total = self.settings.equilibration or 0
        ensembles = Windows()
        counts = self._layout.chains
        for half, steps in enumerate((total // 2, total - total // 2), start=1):
            self._take_guide()
            keeps = min(steps, -(-_KEPT // sum(counts.values()))) * self._guide.fits_itself
            ensembles = {
                name: [
                    MarkovChain(
                        self.job.system,
                        self._rules_for(half, name, copy),
                        steps,
                        ensembles[name][copy].state if ensembles else None,
                        keeps,
                    )
                    for copy in range(count)
                ]
                for name, count in counts.items()
            }
            run.walk(f"equilibration {half} of 2", every_chain(ensembles))
            if keeps:
                self._guide.refine(run, self._proposals(ensembles))
        self._take_guide()
        return ensembles

    def _proposals(self, ensembles: Windows) -> Points:
        kept = np.concatenate([one.state.kept for one in every_chain(ensembles)])
        positions = kept[:, 1:].reshape(-1, *self.job.system.positions.shape)
        return Points(positions, kept[:, 0], positions * np.nan)

    def _take_guide(self) -> None:
        if self._guide.surface:
            self._rules = self._rules._replace(guide=self._guide.surface.potential)

    def _sample_the_guide(self, run: Run, settled: Windows) -> None:
        """Run chains with the guide as their engine too, for its potentials of mean force."""
        nearest = self._nearest if self.settings.guide_only_steps else 0
        for name, chains in settled.items():
            self._on_guide[name] = []
            for copy, one in enumerate(chains):
                rules = self._rules_for(_GUIDE_ALONE, name, copy)._replace(
                    guide_steps=self._moves_alone
                )
                start = one.state._replace(observed=np.full(2, np.nan))
                self._on_guide[name].append(
                    MarkovChain(self.job.system, rules, self._steps_alone, start, nearest=nearest)
                )
        _sample(run, "the guide alone", self._on_guide, self._guide.surface)

    def analyse(self) -> Analysis:
        ensembles, on_guide = map(self._equilibrated, (self._ensembles, self._on_guide))
        found = analysis.analyse(self.job, self.settings, self._layout, ensembles, on_guide)
        for transmission in self._transmissions if found.results else ():
            transmission.add_to(found)
        return self._guide.add_to(found)


def _sample(run: Run, name: str, windows: Windows, surface: Surface | None) -> None:
    """Chains that lack the frames near a surface that has moved are replayed, from the cache."""
    chains = every_chain(windows)
    fresh = [one.state for one in chains]
    run.keep(name, chains)
    for one, state in zip(chains, fresh, strict=True):
        if one.has_frames_of_other_surfaces(state):
            one.begin_again(state)
        elif not state.nearest.size:  # no surface needs frames any more
            one.state = one.state._replace(nearest=state.nearest)
    run.walk(name, chains, on=surface)
