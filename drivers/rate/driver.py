"""The `rate` driver: the path, harmonic theory, a guide, then the instanton or ring polymers."""

from functools import partial

import numpy as np

from drivers.common.conformers import search
from drivers.common.conformers.flexibility import Flexibility
from drivers.common.guides.growth import Guide
from drivers.common.structure.hessian import hessian
from drivers.common.structure.vibrations import moves_freely
from drivers.rate import analysis, figures, path, rpmd, stationary
from drivers.rate.analysis import Findings
from drivers.rate.conformers import conformers_of
from drivers.rate.description import describe
from drivers.rate.excess import BEADS
from drivers.rate.explorer import path_explorer
from drivers.rate.fragments import Fragments, SurfaceApart, lowest_states
from drivers.rate.harmonic import HarmonicTheory
from drivers.rate.like_atoms import Labels
from drivers.rate.reaction import Reaction
from drivers.rate.sampler import FIRST_PATHS, Effort
from drivers.rate.settings import RateSettings
from drivers.rate.stationary import StationaryPoint
from drivers.rate.tunnelling import CORRECTED_BEADS, Landscape, Tunnelling, is_hot, parabolic
from drivers.rate.windows import Umbrellas
from farm.basics.digests import short_digest
from farm.basics.errors import InputError
from farm.basics.papers import cite
from farm.inputs.expressions import assemble
from farm.runs.driver import Driver, Job
from farm.runs.live import Run
from farm.runs.results import Analysis, GuideWork, Stage, Value
from farm.scheduling.surfaces import Surface

_GRADIENT_TOLERANCE = 0.005
_SAME_MINIMUM = 0.05  # bohr
_CHAINS, _RINGS = 40_000, 3_000_000  # beads: for each Cartesian coordinate, and in the windows


def _with_energy_of(level: Surface, point: StationaryPoint) -> StationaryPoint:
    energy = level.evaluate(point.positions[None], gradients=False).energies[0]
    return point._replace(energy=energy)


class Rate(Driver[RateSettings]):
    settings_type = RateSettings
    describe = staticmethod(describe)
    figures = staticmethod(figures.figures)
    extendable = ()
    adjustable = ("temperatures", "isotopes", "precision", "max_steps")
    uses_guide = True
    uses_ladder = True

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        settings = self.settings
        self._reaction = Reaction(job, settings)
        self._guide = Guide(job, max(settings.temperatures), assemble([]))
        self._findings: Findings | None = None
        self._fragments: Fragments | None = None
        self._effort: Effort | None = None  # of the latest temperature
        self._has_rings = settings.method == "rpmd"
        self.citations = cite("bigeleisen1947")
        if settings.method != "harmonic":
            self.citations += cite("richardson2009", "lawrence2024")
            self.citations += cite("craig2005") if self._has_rings else ()
            is_cheap = job.engine.is_compiled or (job.engine.for_models and not self._has_rings)
            if not (job.guide or is_cheap):
                raise InputError(
                    "rate: tunnelling takes a great many gradients, so it needs a cheaper surface. "
                    'Write name = "learned" in a table [guide], or method = "harmonic" in [rate]'
                )
        formulas = {
            tuple(sorted(np.take(job.system.symbols, at))) for at in self._reaction.molecules
        }
        if self._has_rings and len(formulas) < len(self._reaction.molecules):
            raise InputError('rate.method: "rpmd" is not for two reactants of the same formula')
        self._is_mixed = settings.conformers == "all" and not job.natural
        if self._is_mixed:
            search.check_size(Flexibility(job.system), "rate")

    def plan(self) -> list[Stage]:
        stages = path.stages(self._reaction)
        if self._is_mixed and (flexibility := Flexibility(self.job.system)).may_have_conformers:
            stages.append(search.search_stage(flexibility))
        count = len(self._reaction.masses) * len(self.settings.temperatures)
        if self.settings.method == "harmonic":
            return stages + (self._guide.stages() if self.job.ladder else [])
        if self._is_parabolic(self._findings):
            return stages
        if not self.job.guide:
            return [*stages, Stage("tunnelling (a guess)", 1, self._sampling(), 1)]
        stages += [
            *self._guide.stages(),
            Stage("correcting instantons", 1, CORRECTED_BEADS, count, False),
        ]
        if self._has_rings:
            paths = sum(paths for paths, _ in self._efforts())
            batch = 2 * BEADS * len(self._reaction.masses)
            corrections = Stage("correcting ring polymers", paths, batch, 1, False)
            stages += self._guide.ladder.with_upper_levels(corrections)
        return stages

    def _efforts(self) -> list[tuple[int, int]]:
        """For each temperature, the paths that the engine corrects and the beads on the guide.

        One that has not ended is taken to need as much as the one before, for each of its beads.
        """
        temperatures = self.settings.temperatures
        ended = self._findings.sampled if self._findings else []
        efforts = [(one.paths, one.on_guide) for one in ended]
        for number in range(len(ended), len(temperatures)):
            paths, beads = FIRST_PATHS, _RINGS * len(self._reaction.masses)
            if number:
                paths, beads = efforts[-1]
                beads = round(beads * temperatures[number - 1] / temperatures[number])
            if number == len(ended) and (known := self._effort):
                paths, beads = max(paths, known.paths), max(beads, sum(known.beads.values()))
            efforts.append((paths, beads))
        return efforts

    def _sampling(self) -> int:
        """Roughly, the evaluations of the surface that the chains and the rings move on."""
        rings = sum(beads for _, beads in self._efforts()) if self._has_rings else 0
        return len(self._reaction.masses) * _CHAINS * self.job.system.positions.size + rings

    def guide_work(self) -> GuideWork | None:
        if self.settings.method == "harmonic" or self._is_parabolic(self._findings):
            return None
        return self._guide.work(self._sampling(), 10 if self._has_rings else 1)

    def run(self, run: Run) -> None:
        self._keep_reactants_apart(run)
        found = self._path(run)
        self._findings = None if self.job.ladder else found
        if self.settings.method == "harmonic" and not self.job.ladder:
            return
        if self._is_parabolic(found):
            for masses in self._reaction.masses.values():
                found.tunnelled.append(
                    parabolic(found.harmonic, masses, self.settings.temperatures)
                )
            return
        if self.settings.method != "harmonic":
            well = run.once("the foot of the path", partial(self._foot, run.levels[0], found))
            found.engine = found.engine._replace(well=well)
        surface = self._grow_the_guide(run, found)
        self._findings = found = self._up_the_ladder(run, found) if self.job.ladder else found
        if self.settings.method != "harmonic":
            self._tunnel(run, found, surface)
        if self._has_rings:
            self._sample_rings(run, found, surface)

    def _keep_reactants_apart(self, run: Run) -> None:
        """From here on, each level computes two reactants that are far apart one by one."""
        levels = *self.job.ladder, self.job.engine
        programs = [one for level in levels for _, one in level.summands() or [(1.0, level)]]
        if self._reaction.is_bimolecular and all(one.takes_any_molecule for one in programs):
            states = partial(lowest_states, run.engine, self._reaction)
            self._fragments = Fragments(self._reaction, run.once("the reactants' states", states))
            run.levels = [SurfaceApart(level, self._fragments) for level in run.levels]
            run.engine = run.levels[-1]

    def _sample_rings(self, run: Run, found: Findings, surface: Surface) -> None:
        foot = found.engine.well or run.once("the rings' foot", partial(self._far_foot, run, found))
        for temperature in self.settings.temperatures:
            umbrellas = Umbrellas(found.harmonic, found.path, temperature, self.settings.beads)
            rings = rpmd.RingRate(
                run, umbrellas, foot, self.settings, self._guide, surface, self._fragments
            )
            self._effort = rings.effort
            found.sampled.append(run.once(f"ring polymers {rings.name}", rings.sample))

    def _far_foot(self, run: Run, found: Findings) -> StationaryPoint:
        """The conformers in which two reactants begin the path."""
        reaction = self._reaction
        if not (reaction.is_bimolecular and Flexibility(self.job.system).may_have_conformers):
            return found.harmonic.reactants[0]
        teacher = self._guide.ladder.teacher(run)
        x = stationary.relaxed(teacher, self.job, reaction.separated(found.path.positions[0]))
        return _with_energy_of(run.engine, stationary.minimum(teacher, self.job, x))

    def _path(self, run: Run) -> Findings:
        """The stationary points and the path, on the cheapest level."""
        reaction = self._reaction
        surface = run.levels[0]
        reactant = run.once("the reactant", partial(path.reactant_of, surface, reaction))
        top = run.once(
            "the saddle point", partial(path.saddle_of, run, surface, reaction, reactant)
        )
        descend = partial(path.joining, run, surface, reaction)
        way = run.once("the path", partial(descend, reactant, top))
        reactants, saddles, lost = [reactant], [top], 0
        changing = way.formed + way.broken
        if self._is_mixed and changing:  # or else the reaction is itself a change of conformer
            hottest = max(self.settings.temperatures)
            among = partial(conformers_of, surface, reaction, temperature=hottest)
            reactants, lost = run.once("the reactant's conformers", partial(among, reactant, []))
            saddles, more = run.once("the saddle point's conformers", partial(among, top, changing))
            lost += more
        if saddles[0].energy < top.energy:
            way = run.once("the lowest path", partial(descend, reactants[0], saddles[0]))
        labels = Labels(reaction, reactants[0].positions, way.formed, way.broken)
        harmonic = HarmonicTheory(reaction, reactants, saddles, labels)
        path.write_frames(
            run, reaction, "saddle.xyz", saddles[0].positions[None], np.array([saddles[0].energy])
        )
        return Findings(harmonic, way, Landscape(run.engine, saddles[0], None), lost)

    def _is_parabolic(self, found: Findings | None) -> bool:
        """Then no guide has to be grown. Two wells that are alike need one for their splitting."""
        if (
            not found
            or self.settings.method != "instanton"
            or self.job.ladder
            or not self.job.guide
        ):
            return False
        has_splitting = any(map(found.has_splitting, self._reaction.masses.values()))
        return is_hot(found.harmonic, self.settings.temperatures) and not has_splitting

    def _foot(self, surface: Surface, found: Findings) -> StationaryPoint | None:
        """The well that the path leads back to. Free reactants have none."""
        harmonic = found.harmonic
        if harmonic.is_unbound:
            return None
        x = stationary.relaxed(surface, self.job, found.path.positions[0])
        is_free = moves_freely(self.job, harmonic.saddles[0].hessian)
        for known in harmonic.reactants if is_free else ():
            if self._reaction.is_same(known.positions, x, _SAME_MINIMUM):
                return known
        return stationary.minimum(surface, self.job, x)

    def _grow_the_guide(self, run: Run, found: Findings) -> Surface:
        temperatures = run.once("the guide's temperatures", lambda: self.settings.temperatures)
        job = self.job.at(found.engine.top.positions)
        # An instanton needs the guide's curvature to be right, as a trajectory does.
        self._guide = Guide(job, max(temperatures), assemble([]), for_trajectories=True)
        explorer = path_explorer(
            found.harmonic, found.path, found.engine, temperatures, self._has_rings
        )
        surface = self._guide.grow(run, explorer)
        self._guide.audit(run, _GRADIENT_TOLERANCE)
        return surface

    def _up_the_ladder(self, run: Run, found: Findings) -> Findings:
        """The geometries and Hessians come from the fitted differences, and the energies do not."""
        job = self.job
        ladder = self._guide.ladder
        teacher = ladder.teacher(run)

        def refined(point: StationaryPoint, is_saddle: bool) -> StationaryPoint:
            return _with_energy_of(run.engine, stationary.moved_to(teacher, job, point, is_saddle))

        def points() -> tuple[list[StationaryPoint], list[StationaryPoint], StationaryPoint | None]:
            reactants, saddles = found.harmonic.reactants, found.harmonic.saddles
            well = found.engine.well and refined(found.engine.well, False)
            return [refined(x, False) for x in reactants], [refined(x, True) for x in saddles], well

        reactants, saddles, well = run.once("the engine's stationary points", points)
        change = ladder.change_on_half_the_points(run)

        def rougher(point: StationaryPoint) -> StationaryPoint:
            return point._replace(
                hessian=point.hessian + hessian(change, job.system, point.positions)
            )

        harmonic = found.harmonic._replace(reactants=reactants, saddles=saddles)
        doubtful = harmonic._replace(
            reactants=[*map(rougher, reactants)], saddles=[*map(rougher, saddles)]
        )
        engine = Landscape(run.engine, saddles[0], well)
        doubtful_engine = Landscape(run.engine, doubtful.saddles[0], well and rougher(well))
        return Findings(harmonic, found.path, engine, found.lost, doubtful, doubtful_engine)

    def _tunnel(self, run: Run, found: Findings, surface: Surface) -> None:
        """Each isotopologue's instantons, and its splitting if its two wells are alike."""
        harmonic, engine = found.harmonic, found.engine
        temperatures = self.settings.temperatures
        guide = engine.on(surface, harmonic) if self._guide.surface else engine
        poorer = self._guide.with_half_the_points(run) if self._guide.surface else None
        rougher = engine.on_or_none(poorer, harmonic)
        for name, masses in self._reaction.masses.items():
            tunnelling = Tunnelling(harmonic, masses, engine)
            factors = partial(tunnelling.factors, guide, rougher, temperatures)
            key = short_digest(np.append(masses, temperatures))
            found.tunnelled.append(run.once(f"instantons ({key})", factors))
            if found.has_splitting(masses):
                splitting = partial(
                    tunnelling.splitting,
                    guide,
                    rougher,
                    found.doubtful_engine or engine,
                    found.path,
                )
                found.splittings[name] = run.once(
                    f"the splitting ({short_digest(masses)})", splitting
                )

    def analyse(self) -> Analysis:
        if not self._findings:
            return Analysis()
        found = analysis.analyse(self._findings, self.settings)
        if self._fragments:
            names = [
                f"{one.formula} with multiplicity {one.multiplicity}"
                for one in self._fragments.systems
            ]
            found.results["reactants"] = Value(" and ".join(names))
        return self._guide.add_to(found)
