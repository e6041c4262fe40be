"""The `mc` driver: train the guide, equilibrate and refine it, then sample."""

import numpy as np

from drivers.common.guides.growth import Guide
from drivers.common.guides.sampling import classical_sampler
from drivers.common.sampling.streams import key_of
from drivers.common.sampling.warming import warm_up
from drivers.common.structure.coordinates import margin
from drivers.common.structure.pairs import Pairs, pair_figures
from drivers.mc import analysis, figures
from drivers.mc.analysis import Ensembles, every_chain
from drivers.mc.chain import Rules
from drivers.mc.layout import Layout
from drivers.mc.settings import McSettings
from drivers.mc.walker import MarkovChain
from farm.basics.errors import RunError
from farm.chemistry.points import Points
from farm.engines.forcefield.engine import NESTED_PAPER
from farm.runs.driver import Driver, Job
from farm.runs.live import Run
from farm.runs.results import Analysis, GuideWork, Stage

_KEPT = 600  # proposals from each half of the equilibration, for refining the guide
_INSPECTED = 100  # proposals of each chain, to see whether the guide extrapolates
_ON_GUIDE = 10  # the chains on the guide alone take this many times shorter steps


class Mc(Driver[McSettings]):
    settings_type = McSettings
    copies = "chains"
    uses_guide = True
    citations = (NESTED_PAPER,)
    figures = staticmethod(figures.figures)
    overlays = staticmethod(pair_figures)

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._layout = Layout(job, self.settings)
        self._rules = self._layout.rules
        self._guide = Guide(job, self.settings.temperature, self._rules.moves.wall)
        self._ensembles: Ensembles = {}
        self._on_guide: Ensembles = {}

    def plan(self) -> list[Stage]:
        settings = self.settings
        chains = settings.chains + sum(window.chains for window in settings.windows.values())
        steps = settings.equilibration + settings.steps
        return [*self._guide.stages(), Stage("chains", chains, 1, steps, gradients=False)]

    def guide_work(self) -> GuideWork | None:
        chains = self.plan()[-1]
        return self._guide.work(chains.evaluations * self.settings.guide_steps, chains.walkers)

    def prepare(self) -> None:
        warm_up(self.job, MarkovChain(self.job.system, self._rules, 1))

    def run(self, run: Run) -> None:
        settings, system = self.settings, self.job.system
        wall, restraints = self._rules.moves.wall, [*self._layout.restraints.values()]
        self._guide.grow(run, classical_sampler(self.job, settings.temperature, wall, restraints))
        settled = self._equilibrate(run)
        every = settings.trajectory_every
        for name, chains in settled.items():
            if any(margin(one.rules.moves.restraint.inside, one.state.x) < 0 for one in chains):
                raise RunError(
                    f"mc.windows.{name}: a chain did not reach the window during the equilibration."
                    " Lengthen that, with a new --out, and check that the wall allows the window"
                )
            self._ensembles[name] = [
                MarkovChain(
                    system,
                    self._rules_for(3, name, copy),
                    settings.steps,
                    one.state,
                    _INSPECTED * self._guide.knows_its_limits,
                    pairs=None if name else Pairs.of(system).histogram(len(chains)),
                    tape=run.tape(f"trajectories/{name and f'window-{name}-'}chain-{copy + 1}.xyz")
                    if every
                    else None,
                    every=every,
                )
                for copy, one in enumerate(chains)
            ]
        run.walk("sampling", every_chain(self._ensembles))
        self._guide.inspect(self._proposals(self._ensembles).without_failures().positions)
        if self.job.guide and self.job.coordinates:
            self._sample_the_guide(run, settled)

    def _rules_for(self, stage: int, name: str, copy: int) -> Rules:
        index = [*self._layout.chains].index(name)
        return self._rules._replace(
            key=key_of(self.job, stage, index, copy),
            moves=self._rules.moves._replace(restraint=self._layout.restraints[name]),
            is_tuning=stage < 3,
        )

    def _equilibrate(self, run: Run) -> Ensembles:
        """In two halves. Moves and guide change only here, since that breaks detailed balance."""
        total, ensembles, counts = self.settings.equilibration, Ensembles(), self._layout.chains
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

    def _proposals(self, ensembles: Ensembles) -> Points:
        kept = np.concatenate([one.state.kept for one in every_chain(ensembles)])
        positions = kept[:, 1:].reshape(-1, *self.job.system.positions.shape)
        return Points(positions, kept[:, 0], positions * np.nan)

    def _take_guide(self) -> None:
        self._rules = self._rules._replace(guide=self._guide.potential or self._rules.guide)

    def _sample_the_guide(self, run: Run, settled: Ensembles) -> None:
        """Run chains with the guide as their engine too, for its potentials of mean force."""
        shorter = -(-self.settings.guide_steps // _ON_GUIDE)
        for name, chains in settled.items():
            self._on_guide[name] = []
            for copy, one in enumerate(chains):
                rules = self._rules_for(4, name, copy)._replace(guide_steps=shorter)
                start = one.state._replace(ledger=np.full(2, np.nan))
                self._on_guide[name].append(
                    MarkovChain(self.job.system, rules, self.settings.steps, start)
                )
        run.walk("the guide alone", every_chain(self._on_guide), on=self._rules.guide)

    def analyse(self) -> Analysis:
        found = analysis.analyse(
            self.job, self.settings, self._layout, self._ensembles, self._on_guide
        )
        return self._guide.add_to(found)
