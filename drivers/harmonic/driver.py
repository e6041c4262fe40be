"""The `harmonic` driver."""

from functools import partial

from drivers.common.isotopes.exchange import atoms_by_element
from drivers.common.structure import minimum
from drivers.common.structure.hessian import hessian_stage
from drivers.common.structure.minimum import Expansion
from drivers.harmonic import analysis, figures, ladder
from drivers.harmonic.description import describe
from drivers.harmonic.settings import HarmonicSettings
from farm.basics.arrays import Floats
from farm.basics.files import replace_text
from farm.chemistry.formats.extxyz import extxyz_frame, header
from farm.runs.driver import Driver, Job
from farm.runs.live import Run
from farm.runs.results import Analysis, Stage


class Harmonic(Driver[HarmonicSettings]):
    settings_type = HarmonicSettings
    describe = staticmethod(describe)
    figures = staticmethod(figures.figures)
    for_cells = True
    uses_ladder = True
    extendable = ("max_steps", "max_force")
    adjustable = ("temperatures",)

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        final = self.settings.masses_after(job)
        if final is not None and self.settings.temperatures:
            atoms_by_element(job, final)  # which refuses unlike substitutions
        self._levels: list[tuple[Floats, Expansion]] = []  # the engine's is the last

    def plan(self) -> list[Stage]:
        search = minimum.minimum_stages(self.job) if self.settings.optimize else []
        return [*search, hessian_stage(self.job), *ladder.stages(self.job, self.settings.optimize)]

    def run(self, run: Run) -> None:
        job = self.job
        settings = self.settings
        cheapest, *higher = run.levels
        limits = (settings.max_force, settings.max_steps) if settings.optimize else None
        x = job.system.positions
        if limits:
            x = run.once("optimisation", partial(minimum.optimise, cheapest, job, x, *limits))
        expand = partial(minimum.expansion, cheapest, job.system, x, settings.displacement)
        found = Expansion(**run.once("Hessian", expand))
        levels = [(x, found)]
        for number, level in enumerate(higher, start=2):
            climb = partial(ladder.one_level_up, job, cheapest, level, x, found.hessian, limits)
            x, fields = run.once(f"level {number}", climb)
            found = Expansion(**fields)
            levels.append((x, found))
        if limits:
            frame = extxyz_frame(job.system.symbols, x, header(job.system.molecule), found.energy)
            replace_text(run.folder / "minimum.xyz", frame)
        self._levels = levels

    def analyse(self) -> Analysis:
        job = self.job
        levels = [
            analysis.at_one_level(job.at(x), self.settings, found) for x, found in self._levels
        ]
        if len(levels) > 1:
            return analysis.with_lower_levels(job, levels)
        return levels[0] if levels else Analysis()
