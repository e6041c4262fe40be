"""The `mc` driver: train the guide, equilibrate and refine it, sample, and run trajectories."""

import numpy as np

from drivers.common.guides.growth import CHECK, Guide
from drivers.common.guides.sampling import classical_sampler
from drivers.common.sampling.metropolis import evaluations_per_move
from drivers.common.sampling.restraints import Restraint
from drivers.common.sampling.streams import key_of
from drivers.common.sampling.warming import warm_up
from drivers.common.structure.coordinates import margin
from drivers.common.structure.pairs import Pairs, pair_figures
from drivers.mc import analysis, figures
from drivers.mc.chain import Rules
from drivers.mc.description import describe
from drivers.mc.layout import Layout
from drivers.mc.samples import Ensembles, every_chain
from drivers.mc.settings import McSettings
from drivers.mc.transmission import Transmission
from drivers.mc.walker import MarkovChain
from farm.basics.errors import InputError, RunError
from farm.basics.papers import cite
from farm.chemistry.points import Points
from farm.inputs.expressions import assemble
from farm.runs.driver import Driver, Job
from farm.runs.live import Run
from farm.runs.results import Analysis, GuideWork, Stage

_KEPT = 600  # proposals from each half of the equilibration, for refining the guide
_INSPECTED = 100  # proposals of each chain, to see whether the guide extrapolates
_ON_GUIDE = 10  # the chains on the guide alone take this many times shorter steps
_NEAR_IN_ALL, _NEAR_IN_A_CHAIN = 4000, (50, 1000)  # frames to keep near a dividing surface
_SAMPLING, _GUIDE_ALONE = 3, 4  # the stages after the two halves of the equilibration


class Mc(Driver[McSettings]):
    settings_type = McSettings
    describe = staticmethod(describe)
    copies = "chains"
    uses_guide = True
    citations: tuple[str, ...] = cite("iftimie2000")
    figures = staticmethod(figures.figures)
    overlays = staticmethod(pair_figures)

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
        self._layout = Layout(job, self.settings)
        self._rules = self._layout.rules
        self._guide = Guide(job, self.settings.temperature, self._rules.moves.wall)
        self._ensembles: Ensembles = {}
        self._on_guide: Ensembles = {}
        self._transmissions = [
            Transmission(job, self.settings, self._layout, name)
            for name in self._layout.transmitted
        ]
        self._chains = sum(self._layout.chains.values())
        nearest = int(np.clip(_NEAR_IN_ALL // self._chains, *_NEAR_IN_A_CHAIN))
        self._nearest = nearest if self._transmissions else 0

    def plan(self) -> list[Stage]:
        steps = self.settings.equilibration + self.settings.steps
        return [
            *self._guide.stages(),
            Stage("chains", self._chains, 1, steps, gradients=False),
            *(CHECK if own.is_on_guide else own.stage for own in self._transmissions),
        ]

    def guide_work(self) -> GuideWork | None:
        settings, rules = self.settings, self._rules
        moves = (settings.equilibration + settings.steps) * rules.guide_steps
        moves += self._steps_alone * (1 + self._moves_alone)
        evaluations = round(self._chains * moves * evaluations_per_move(rules.moves.weights))
        evaluations += sum(own.stage.evaluations for own in self._transmissions if own.is_on_guide)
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

    def _visited(self) -> list[Restraint]:
        """Where the guide has to hold: in each window, and on the far side of each surface."""
        restraints = [*self._layout.restraints.values()]
        for name in self._layout.transmitted:
            own = self.settings.rates[name]
            text = f"{own.coordinate} {'<' if own.reactant == 'above' else '>'} {own.surface!r}"
            restraints.append(Restraint(assemble([self.job.condition(f"rates.{name}", text)])))
        return restraints

    def prepare(self) -> None:
        warm_up(self.job, MarkovChain(self.job.system, self._rules, 1))

    def run(self, run: Run) -> None:
        settings, system = self.settings, self.job.system
        if not run.follows("following the bonds"):
            moves = self._rules.moves._replace(reach=np.zeros((0, 0)))
            self._rules = self._rules._replace(moves=moves)
        wall, restraints = self._rules.moves.wall, self._visited()
        self._guide.grow(run, classical_sampler(self.job, settings.temperature, wall, restraints))
        self._guide.audit(run)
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
                    self._rules_for(_SAMPLING, name, copy),
                    settings.steps,
                    one.state,
                    _INSPECTED * self._guide.knows_its_limits,
                    pairs=None if name else Pairs.of(system).histogram(len(chains)),
                    tape=run.tape(f"trajectories/{name and f'window-{name}-'}chain-{copy + 1}.xyz")
                    if every
                    else None,
                    every=every,
                    nearest=self._nearest,
                )
                for copy, one in enumerate(chains)
            ]
        run.walk("sampling", every_chain(self._ensembles))
        self._guide.inspect(self._proposals(self._ensembles).without_failures().positions)
        if self._steps_alone:
            self._sample_the_guide(run, settled)
        for own in self._transmissions:
            has_own = own.is_on_guide and settings.guide_only_steps
            own.run(run, self._guide, self._on_guide if has_own else self._ensembles)

    def _rules_for(self, stage: int, name: str, copy: int) -> Rules:
        index = [*self._layout.chains].index(name)
        return self._rules._replace(
            key=key_of(self.job, stage, index, copy),
            moves=self._rules.moves._replace(restraint=self._layout.restraints[name]),
            is_tuning=stage < _SAMPLING,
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
        nearest = self._nearest if self.settings.guide_only_steps else 0
        for name, chains in settled.items():
            self._on_guide[name] = []
            for copy, one in enumerate(chains):
                rules = self._rules_for(_GUIDE_ALONE, name, copy)._replace(
                    guide_steps=self._moves_alone
                )
                start = one.state._replace(ledger=np.full(2, np.nan))
                self._on_guide[name].append(
                    MarkovChain(self.job.system, rules, self._steps_alone, start, nearest=nearest)
                )
        run.walk("the guide alone", every_chain(self._on_guide), on=self._rules.guide)

    def analyse(self) -> Analysis:
        found = analysis.analyse(
            self.job, self.settings, self._layout, self._ensembles, self._on_guide
        )
        for own in self._transmissions if found.results else ():
            own.add_to(found)
        return self._guide.add_to(found)
