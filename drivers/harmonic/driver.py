"""The `harmonic` driver."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from drivers.common.isotopes.crystal import InfiniteCrystal
from drivers.common.isotopes.exchange import (
    cell_warnings,
    exchange_data,
    in_the_infinite_crystal,
    per_atom,
)
from drivers.common.structure import minimum, thermochemistry
from drivers.common.structure.hessian import hessian_stage
from drivers.common.structure.vibrations import Modes, internal_motions, moves_freely
from drivers.harmonic.description import describe
from drivers.harmonic.settings import HarmonicSettings
from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.basics.files import replace_text
from farm.chemistry import units
from farm.chemistry.formats.extxyz import extxyz_frame, header, spatial
from farm.report.plots import Figure, panels
from farm.runs.driver import Driver, Job
from farm.runs.live import Run
from farm.runs.results import Analysis, Stage, Value
from farm.runs.stored import Stored

_FAR = 4.5e-4  # hartree/bohr: a force beyond any program's usual threshold


class Harmonic(Driver[HarmonicSettings]):
    settings_type = HarmonicSettings
    describe = staticmethod(describe)
    for_cells = True
    extendable = ("max_steps", "max_force")

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._final = self.settings.masses_after(job)
        self._positions = job.system.positions
        self._found: minimum.Expansion | None = None

    def plan(self) -> list[Stage]:
        search = minimum.minimum_stages(self.job) if self.settings.optimize else []
        return [*search, hessian_stage(self.job)]

    def run(self, run: Run) -> None:
        job = self.job
        settings = self.settings
        if settings.optimize:
            limits = settings.max_force, settings.max_steps
            search = partial(minimum.optimise, run.engine, job, job.system.positions, *limits)
            self._positions = run.once("optimisation", search)
        x = self._positions
        expand = partial(minimum.expansion, run.engine, job.system, x, settings.displacement)
        self._found = minimum.Expansion(**run.once("Hessian", expand))
        if settings.optimize:
            frame = extxyz_frame(
                job.system.symbols, x, header(job.system.molecule), self._found.energy
            )
            replace_text(run.folder / "minimum.xyz", frame)

    def analyse(self) -> Analysis:
        if not self._found:
            return Analysis()
        job = self.job
        x = self._positions
        hessian = self._found.hessian
        is_free = moves_freely(job, hessian)
        is_periodic = job.system.cell is not None
        turns = is_free and not is_periodic
        modes = Modes.of(hessian, x, job.system.masses, is_free, is_periodic)
        real = modes.frequencies > 0
        analysis = Analysis(data=self._found._asdict() | {"positions": spatial(x, job.natural)})
        analysis.data["modes"] = modes.vectors.reshape(-1, *x.shape)

        def report(name: str, value: Floats | float, unit: str) -> None:
            size, label = units.shown(unit, job.natural)
            analysis.results[name] = Value(value / size, None, label)

        if self._final is not None and (temperature := self.settings.temperature):
            heavy = Modes.of(hessian, x, self._final, is_free, is_periodic)
            energies = [
                thermochemistry.vibrational(vibrations.frequencies[real], temperature)
                + (thermochemistry.translational(masses, temperature) if is_free else 0)
                + (thermochemistry.rotational(x, masses, temperature) if turns else 0)
                for vibrations, masses in ((modes, job.system.masses), (heavy, self._final))
            ]
            report("delta_a", energies[1] - energies[0], "kcal/mol")
            delta = analysis.results["delta_a"]
            crystal = InfiniteCrystal(job.system, x, hessian) if is_periodic else None
            analysis.results |= per_atom(job, self._final, delta)
            analysis.results |= in_the_infinite_crystal(crystal, self._final, temperature, delta)
            analysis.warnings += cell_warnings(job.system)
            analysis.data["exchange"] = exchange_data(job, temperature, self._final)
        report("energy", self._found.energy, "hartree")
        report("zero_point_energy", modes.frequencies[real].sum() / 2, "kcal/mol")
        report("frequencies", modes.frequencies, "1/cm")
        if "exchange" in analysis.data:
            report("frequencies_substituted", heavy.frequencies, "1/cm")
        if not real.all():
            values, _, unit = analysis.results["frequencies"]
            listed = ", ".join(f"{-value:.4g}i" for value in values[~real])
            analysis.warnings.append(
                explained(
                    "imaginary-frequency",
                    f"This is not a minimum: it has imaginary frequencies ({listed} {unit}). They "
                    "are listed as negative, and left out of the energies. Break the geometry's "
                    "symmetry, and optimise again.",
                )
            )
        basis = internal_motions(x, np.ones(len(x)), is_free, is_periodic)
        force = np.abs(basis @ (self._found.gradient.ravel() @ basis)).max()
        if force > _FAR:
            analysis.warnings.append(
                explained(
                    "not-stationary",
                    f"The largest force is {force:.2g} atomic units, so this is no stationary "
                    "point and its frequencies mean little.",
                )
            )
        return analysis

    @staticmethod
    def figures(run: Stored) -> Iterator[tuple[str, Figure]]:
        if not run.results["frequencies"].value:
            return
        figure, (axes,) = panels()
        figure.set_size_inches(9, 2)
        names = [name for name in run.results if name.startswith("frequencies")]
        for row, name in enumerate(names):
            axes.vlines(run.results[name].value, -row - 0.4, -row + 0.4, color=f"C{row}")
        axes.set_yticks(-np.arange(len(names)), ["initial", "substituted"][: len(names)])
        axes.set_xlabel(f"frequency ({run.results['frequencies'].unit})")
        yield "The harmonic frequencies.", figure
