"""From the ring polymers' samples to free energies, with their errors and warnings."""

from typing import Any

import numpy as np

from drivers.common.isotopes.crystal import InfiniteCrystal
from drivers.common.isotopes.exchange import (
    cell_warnings,
    exchange_data,
    in_the_infinite_crystal,
    per_atom,
)
from drivers.common.rings import dynamics, exact
from drivers.common.rings.columns import NAMES
from drivers.common.rings.correction import failure_warnings
from drivers.common.rings.liquids import liquid_warnings
from drivers.common.rings.polymer import RingPolymer
from drivers.common.rings.reweighting import FEWEST
from drivers.common.rings.switch import SWITCHES, quadrature, quadrature_warnings
from drivers.common.statistics.estimates import Estimate, sampling_warnings
from drivers.common.structure.cluster import cluster_warnings, wall_results
from drivers.common.structure.coordinates import dihedral_warnings, unit_of
from drivers.common.structure.pairs import pooled_pair_data
from drivers.pimd.points import Corrections, Point
from drivers.pimd.settings import PimdSettings
from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.chemistry import units
from farm.runs.driver import Job
from farm.runs.results import Analysis, Value

# In kT for each degree of freedom: what the conserved quantity may wander by, and gain in each
# thermostat time. Water at 0.5 fs gains 1e-5; at 1.5 fs it gains 0.03, and delta_a is 0.6% off.
_WANDER, _HEATING = 0.15, 0.002
# The fourth order's share of the quantum effect. What is still missing is about its square.
_UNCONVERGED = 0.15
_VIRIAL, _VIRIAL_TI = NAMES.index("virial"), NAMES.index("virial_ti")
_SECOND, _FOURTH = 0, 1  # the orders, for a quantity that has one estimator of each


class _PimdAnalysis:
    """`grid` holds the points by bead count, then by lambda."""

    def __init__(
        self,
        job: Job,
        settings: PimdSettings,
        final: Floats | None,
        grid: list[list[Point]],
        crystal: InfiniteCrystal | None,
    ) -> None:
        self.crystal = crystal
        self.job = job
        self.settings = settings
        self.final = final
        self.grid = grid
        self.size, self.unit = units.shown("kcal/mol", job.natural)
        self.weights = quadrature(settings.lambdas)
        self.points = [point for row in grid for point in row]
        self.has_control_variates = all(point.has_control_variates for point in self.points)
        found = [[point.estimates(self.has_control_variates) for point in row] for row in grid]
        # Each field is an array (bead counts, lambdas, quantities).
        self.table = {
            name: Estimate(*np.moveaxis(np.array([[p[name] for p in row] for row in found]), 2, 0))
            for name in found[0][0]
        }

    def integral(self, name: str) -> tuple[Floats, Floats]:
        """The integral over lambda, sum_i w_i f(lambda_i), and its error, for each bead count.

        The points are independent runs, so their errors add in squares.
        """
        value, error = (field / self.size for field in self.table[name][:2])
        return self.weights @ value, np.sqrt(self.weights**2 @ error**2)

    def at_points(self, name: str, which: Any, size: float, unit: str) -> Value:
        """For the largest bead count: a number, or a list with an entry for each lambda."""
        value, error = (field[-1][:, which] / size for field in self.table[name][:2])
        return Value(value, error, unit) if len(value) > 1 else Value(value[0], error[0], unit)

    def free_energies(self, table: str, estimator: int, name: str) -> dict[str, Value]:
        """By one estimator of fourth order: in all, for each bead count, and for each atom."""
        value, error = (field[:, estimator] for field in self.integral(table))
        results = {name: Value(value[-1], error[-1], self.unit)}
        if len(self.grid) > 1:
            results[f"{name}_by_beads"] = Value(value, error, self.unit)
        value, error = self.integral(f"{table}_by_atom")
        return results | {f"{name}_by_atom": Value(value[-1], error[-1], self.unit)}

    def substitution_results(self, final: Floats) -> dict[str, Value]:
        """`delta_a` is that of the most precise estimator of fourth order."""
        candidates = [self.free_energies("derivative", _VIRIAL_TI, "delta_a")]
        value, error = self.integral("derivative")
        named = {
            f"delta_a_{name}": Value(value[-1, index], error[-1, index], self.unit)
            for index, name in enumerate(NAMES)
        }
        if self.has_control_variates:
            candidates.append(self.free_energies("quiet_derivative", _FOURTH, "delta_a"))
            named |= self.free_energies("quiet_derivative", _FOURTH, "delta_a_quiet")
            value, error = (field[-1, _SECOND] for field in self.integral("quiet_derivative"))
            named["delta_a_quiet_virial"] = Value(value, error, self.unit)
        best = min(candidates, key=lambda results: results["delta_a"].error)
        energy = self.size, self.unit
        return {
            "delta_a": best["delta_a"],
            **per_atom(self.job, final, best["delta_a"]),
            **in_the_infinite_crystal(
                self.crystal, final, self.settings.temperature, best["delta_a"]
            ),
            **best,
            **named,
            "second_derivative": self.at_points("second_derivative", _SECOND, *energy),
            "second_derivative_ti": self.at_points("second_derivative", _FOURTH, *energy),
        }

    def results(self) -> dict[str, Value]:
        energy = (self.size, self.unit)
        job = self.job
        results = {} if self.final is None else self.substitution_results(self.final)
        if self.has_control_variates:
            kinetic = self.at_points("quiet_kinetic_energy", _FOURTH, *energy)
            results["kinetic_energy_quiet"] = kinetic
        results["kinetic_energy"] = self.at_points("kinetic_energy", _VIRIAL, *energy)
        results["kinetic_energy_ti"] = self.at_points("kinetic_energy", _VIRIAL_TI, *energy)
        hartree = units.shown("hartree", job.natural)
        results["potential_energy"] = self.at_points("potential_energy", 0, *hartree)
        for index, name in enumerate(job.coordinates):
            results[f"mean_{name}"] = self.at_points("coordinates", index, 1, unit_of(job, name))
        results |= wall_results(self.settings.wall)
        if self.settings.equilibration is None:
            share = max(point.left_out for point in self.points)
            results["equilibration"] = Value(round(share * self.settings.steps), None, "steps")
        fewest = min(point.samples.effective_weights() for point in self.grid[-1])
        results["effective_samples"] = Value(round(fewest))
        drift = max(point.conserved_drift() for point in self.points)
        results["conserved_drift"] = Value(drift, None, "kT per degree of freedom")
        if reweighted := [point.reweighting for point in self.grid[-1] if point.reweighting]:
            effective = min(point.effective for point in reweighted)
            mismatch = max(point.mismatch for point in reweighted)
            results["effective_corrections"] = Value(round(effective))
            results["guide_mismatch"] = Value(mismatch, None, "kT")
            if "delta_a_quiet" in results:
                error = results["delta_a_quiet"].error * self.size
                results["unguided_evaluations"] = Value(self.unguided_evaluations(error))
        return results

    def unguided_evaluations(self, error: float) -> int | None:
        """What `delta_a` would take without a guide to reach this error, judged by its noise."""
        top = self.grid[-1]
        errors = np.array([point.samples.estimate(point.derivatives).error[-1] for point in top])
        beads = sum(point.samples.count for point in top) * self.settings.beads[-1]
        count = beads * (self.weights**2 @ errors**2) / error**2
        return int(float(f"{count:.2g}")) if np.isfinite(count) else None

    def bead_warnings(self) -> list[str]:
        name = "kinetic_energy" if self.final is None else "derivative"
        if self.final is None and self.settings.beads[-1] == 1:  # classical on purpose
            return []
        classical = self.weights @ [point.classical()[name] for point in self.grid[-1]]
        value, error = (part[-1] * self.size for part in self.integral(name))
        correction = abs(value[_VIRIAL_TI] - value[_VIRIAL])
        quantum = abs(value[_VIRIAL_TI] - classical)
        if not correction > _UNCONVERGED * (quantum + 2 * error[_VIRIAL_TI]):
            return []
        return [
            explained(
                "too-few-beads",
                "Too few beads: the second and fourth orders differ by "
                f"{correction / quantum:.0%} of the quantum effect, so even the fourth is "
                "probably off by more than 2% of it. No error bar includes that. Use more beads, "
                "or scan them with a list.",
            )
        ]

    def instead_of_reweighting(self, point: Point) -> str:
        """Advice for when the fourth order's weights have too few effective samples.

        That order adds V_TI to the kinetic energy of a soft mode, and 3/2 of it to a stiff one's.
        """
        share = (
            1.5 * point.fourth_order_energy() / point.samples.estimate(point.totals).value[_VIRIAL]
        )
        if self.job.system.cell is None or share > 2 * _UNCONVERGED:
            return "Use more beads, or more steps."
        return (
            "The cell is too large for it. kinetic_energy and delta_a_virial need no reweighting, "
            f"but are about {share:.1%} too small, by an "
            "amount that falls as the square of the beads. Use more beads, or a smaller cell."
        )

    def warnings(self) -> list[str]:
        settings = self.settings
        points = self.points
        watched = {"kinetic_energy": ("kinetic_energy", _VIRIAL)}
        if self.final is not None:
            watched = {"delta_a_virial": ("derivative", _VIRIAL)}
        watched["potential_energy"] = ("potential_energy", 0)
        watched |= {name: ("coordinates", i) for i, name in enumerate(self.job.coordinates)}
        estimates = {
            label: self.table[name].part(np.s_[-1, :, index])
            for label, (name, index) in watched.items()
        }
        steps = min(point.samples.count for point in points) / settings.replicas
        spans = steps * settings.timestep / settings.relaxation
        warnings = sampling_warnings(estimates, is_brief=spans < 10) + self.bead_warnings()
        polymers = (replica for point in points for replica in point.replicas)
        warnings += liquid_warnings(polymers, "Raise steps to extend it.")
        if self.final is not None:
            warnings += quadrature_warnings(settings.switch, settings.lambdas)
            warnings += cell_warnings(self.job.system)
        for beads, row in zip(settings.beads, self.grid, strict=True):
            effective, count = min((p.samples.effective_weights(), p.samples.count) for p in row)
            is_classical = self.final is None and settings.beads == [1]
            if effective < max(100, count / 100) and not is_classical:
                warnings.append(
                    explained(
                        "fourth-order-weights",
                        f"With {beads} beads, the fourth-order reweighting has few effective "
                        f"samples ({effective:.0f} of {count:,}), so those estimators and their "
                        f"error bars are unreliable. {self.instead_of_reweighting(row[0])}",
                    )
                )
        if max(point.conserved_drift() for point in points) > _WANDER + _HEATING * spans:
            warnings.append(
                explained(
                    "energy-drift",
                    "The conserved quantity drifts fast enough to heat the system. Shorten the "
                    "time step, or check that the engine's gradient is that of its energy.",
                )
            )
        of_guide: set[str] = set()
        for point in points:
            if point.reweighting:
                of_guide.update(point.reweighting.warnings(point.is_partial, len(settings.lambdas)))
        warnings += sorted(of_guide)[:2]
        motions = [replica.state.motion for point in points for replica in point.replicas]
        warnings += dihedral_warnings(self.job, (x for motion in motions for x in motion.path))
        gaps = [motion.observed[dynamics.GAP] for motion in motions]
        return warnings + cluster_warnings(self.job.system, gaps, bool(settings.wall))

    def data(self) -> dict[str, Any]:
        settings = self.settings
        top = self.grid[-1]
        data: dict[str, Any] = {"beads": settings.beads, "lambdas": settings.lambdas}
        data["estimators"] = list(NAMES)
        for name, estimate in self.table.items():
            size = 1.0 if name == "coordinates" else self.size
            data[name] = {"value": estimate.value / size, "error": estimate.error / size}
        data["kinetic_energy_by_atom"] = {
            key: array.reshape(*array.shape[:2], len(NAMES), -1)
            for key, array in data["kinetic_energy_by_atom"].items()
        }
        data["correlation_steps"] = {
            "potential_energy": [
                p.samples.correlation_times()[p.ring.columns.potential] for p in top
            ]
        }
        runs = [p.history(p.totals if self.final is None else p.derivatives) for p in top]
        steps = min((times for times, _ in runs), key=lambda times: times[-1])
        curves = [[np.interp(steps, times, curve) for curve in values.T] for times, values in runs]
        data["running"] = {
            "steps": steps,
            "value": np.tensordot(self.weights, curves, 1) / self.size,
        }
        ring = top[0].ring
        steps, change = top[0].samples.history(lambda m: m[:, ring.columns.conserved], False)
        data["conserved"] = {"steps": steps, "value": change * ring.beta / ring.mode_masses.size}
        if self.final is not None:
            data["exchange"] = exchange_data(self.job, settings.temperature, self.final)
        histograms = [replica.state.motion.pairs for replica in top[0].replicas]
        return data | pooled_pair_data(self.job.system, histograms, top[0].left_out)


def _add_exact(analysis: Analysis, job: Job, settings: PimdSettings, final: Floats | None) -> None:
    """For a model system, add the results of diagonalising its Hamiltonian."""
    initial = job.system.masses
    points = sorted({*settings.lambdas, *np.linspace(0, 1, 9).tolist()})
    path = [
        SWITCHES[settings.switch](initial, initial if final is None else final, p) for p in points
    ]
    solved = [
        solution for p in path if (solution := exact.solve(job, p.values, settings.temperature))
    ]
    if len(solved) < len(path):
        return
    if final is None:
        kinetic = solved[0].kinetic_energies.sum()
        analysis.results["kinetic_energy_exact"] = Value(kinetic, None, "natural")
        return
    change = solved[-1].free_energies.sum() - solved[0].free_energies.sum()
    analysis.results["delta_a_exact"] = Value(change, None, "natural")
    derivatives = [
        -solution.kinetic_energies @ masses.log_derivatives
        for solution, masses in zip(solved, path, strict=True)
    ]
    analysis.data["exact"] = {"lambdas": points, "derivative": derivatives}


def analyse(
    job: Job,
    settings: PimdSettings,
    final: Floats | None,
    walkers: list[list[list[RingPolymer]]],
    corrections: Corrections,
    crystal: InfiniteCrystal | None,
) -> Analysis:
    finds_equilibration = settings.equilibration is None
    grid = [
        [Point(replicas, corrections, finds_equilibration) for replicas in row] for row in walkers
    ]
    if not grid or not all(point.samples.count for row in grid for point in row):
        return Analysis()
    if any(point.reweighting and point.reweighting.count < FEWEST for row in grid for point in row):
        return Analysis()  # the guide's own numbers must not pass for the engine's
    analyst = _PimdAnalysis(job, settings, final, grid, crystal)
    analysis = Analysis(analyst.results(), analyst.warnings(), analyst.data())
    analysis.warnings += failure_warnings(list(corrections.values()))
    _add_exact(analysis, job, settings, final)
    return analysis
