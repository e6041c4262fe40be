"""The averages at one bead count and one lambda."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from drivers.common.rings import control_variates, dynamics
from drivers.common.rings.columns import kinetic_energies, second_derivatives
from drivers.common.rings.correction import RingCorrection
from drivers.common.rings.polymer import RingPolymer
from drivers.common.rings.reweighting import EXACT, FEWEST, PLAIN, WITH_VARIATES, Reweighting
from drivers.common.statistics.equilibration import block_means, unequilibrated_share, without_start
from drivers.common.statistics.estimates import Estimate, OfMeans, Samples
from drivers.pimd.guided import plain_width
from farm.basics.arrays import Floats

Corrections = Mapping[RingPolymer, RingCorrection]  # empty without a guide
_FEWEST_SAMPLES = 32  # of the estimators with control variates


class Point:
    """The replicas at one bead count and one lambda. It may have to find their equilibration."""

    def __init__(
        self, replicas: Sequence[RingPolymer], corrections: Corrections, finds_equilibration: bool
    ) -> None:
        self.replicas = replicas
        self.ring = replicas[0].ring
        self.left_out = share = self._unequilibrated_share() if finds_equilibration else 0.0
        states = [replica.state for replica in replicas]
        self.samples = Samples(without_start(state.motion.samples, share) for state in states)
        self._with_variates = Samples(
            without_start(state.control_variates.samples, share) for state in states
        )
        self._paths = [
            rows[min(math.ceil(share * len(rows) - 0.5), max(0, len(rows) - FEWEST)) :]
            for rows in (corrections[replica].rows for replica in replicas if corrections)
        ]
        self.is_partial = any(
            corrections[replica].is_partial for replica in replicas if corrections
        )
        self.reweighting = self._reweighting(
            self.ring.columns.weight, slice(plain_width(self.ring)), PLAIN
        )

    def _unequilibrated_share(self) -> float:
        """It is judged by the kinetic energy, the potential energy and the coordinates."""
        columns = self.ring.columns
        series = []
        for replica in self.replicas:
            means = block_means(replica.state.motion.samples)
            kinetic = means[:, columns.virial : columns.coordinates].sum(axis=1)
            others = means[:, [columns.potential, *range(columns.coordinates, columns.weight)]]
            series.append(np.column_stack([kinetic, others]))
        return unequilibrated_share(series)

    def _reweighting(self, first: int, columns: slice, if_partial: float) -> Reweighting | None:
        rows = [paths[..., columns] for paths in self._paths]
        product = if_partial if self.is_partial else EXACT
        return Reweighting(first, rows, self.replicas[0].system, product) if rows else None

    @property
    def has_control_variates(self) -> bool:
        """Whether their samples, which come in batches, cover most of the run."""
        if not self.replicas[0].pairs or self._with_variates.count < _FEWEST_SAMPLES:
            return False
        every = self.replicas[0].state.control_variates.log.every
        return 2 * self._with_variates.count * every >= self.samples.count

    def _estimates_with_control_variates(self) -> dict[str, Estimate]:
        """Each at second and at fourth order, or for each atom at fourth."""
        rates = self.ring.masses.log_derivatives
        kinetic = control_variates.kinetic_energies
        functions: dict[str, OfMeans] = {
            "quiet_derivative": lambda means: -kinetic(means) @ rates,
            "quiet_derivative_by_atom": lambda means: -kinetic(means)[:, 1] * rates + 0.0,
            "quiet_kinetic_energy": lambda means: kinetic(means).sum(axis=2),
            "quiet_kinetic_energy_by_atom": lambda means: kinetic(means)[:, 1],
        }
        columns = slice(plain_width(self.ring), None)
        reweighting = self._reweighting(len(rates), columns, WITH_VARIATES)
        return self._estimates(self._with_variates, reweighting, functions)

    def _kinetic(self, means: Floats) -> Floats:
        return kinetic_energies(self.ring.columns, means)

    def derivatives(self, means: Floats) -> Floats:
        """dA/dlambda = -sum over atoms of K m' / m, by each estimator of K (eq. 5)."""
        return -self._kinetic(means) @ self.ring.masses.log_derivatives

    def totals(self, means: Floats) -> Floats:
        """The kinetic energy of all atoms, by each estimator."""
        return np.asarray(self._kinetic(means).sum(axis=2))

    def estimates(self, with_control_variates: bool) -> dict[str, Estimate]:
        """Every average with its error, corrected to the engine if there is a guide."""
        ring = self.ring
        columns = self.ring.columns
        freedom = ring.mode_masses.size // len(ring.masses.values)
        functions: dict[str, OfMeans] = {
            "derivative": self.derivatives,
            "derivative_by_atom": lambda m: (
                -self._kinetic(m)[:, -1] * ring.masses.log_derivatives + 0.0
            ),
            "second_derivative": lambda m: second_derivatives(
                columns, ring.masses, ring.beta, freedom, m
            ),
            "kinetic_energy": self.totals,
            "kinetic_energy_by_atom": lambda m: self._kinetic(m).reshape(len(m), -1),
            "potential_energy": lambda m: m[:, [columns.potential]],
            "coordinates": lambda m: m[:, columns.coordinates : columns.weight],
        }
        plain = self._estimates(self.samples, self.reweighting, functions)
        return plain | (self._estimates_with_control_variates() if with_control_variates else {})

    def history(self, function: OfMeans) -> tuple[Floats, Floats]:
        """With a guide, its running average, moved by the final correction."""
        steps, values = self.samples.history(function)
        return steps, values + (self.reweighting.correction(function)[0] if self.reweighting else 0)

    def fourth_order_energy(self) -> float:
        """The least V_TI of any path. In a large cell, that is close to its mean."""
        highest = max(replica.state.motion.samples.weights[0] for replica in self.replicas)
        return float(-highest / self.ring.beta)

    def conserved_drift(self) -> float:
        """The conserved quantity's largest change, in kT for each degree of freedom."""
        observed = [
            r.state.motion.observed for r in self.replicas if r.state.motion.samples.counts[0]
        ]
        change = max(
            abs(of_ring[dynamics.LATEST] - of_ring[dynamics.REFERENCE]) for of_ring in observed
        )
        return float(change * self.ring.beta / self.ring.mode_masses.size)

    def _estimates(
        self, samples: Samples, reweighting: Reweighting | None, functions: Mapping[str, OfMeans]
    ) -> dict[str, Estimate]:
        found = {name: samples.estimate(function) for name, function in functions.items()}
        if not reweighting:
            return found
        return {
            name: reweighting.correct(estimate, functions[name], self._quantum(name, estimate))
            for name, estimate in found.items()
        }

    def classical(self) -> dict[str, Any]:
        """The kinetic energies and the derivatives that classical nuclei would have."""
        rates = self.ring.masses.log_derivatives
        each = self.replicas[0].system.positions.shape[1] / (2 * self.ring.beta)
        return {
            "derivative": -each * rates.sum(),
            "derivative_by_atom": -each * rates,
            "kinetic_energy": each * len(rates),
            "kinetic_energy_by_atom": each,
        }

    def _quantum(self, name: str, estimate: Estimate) -> Floats:
        """The part of an estimate beyond that. Other quantities have none."""
        classical = self.classical().get(name.removeprefix("quiet_"), estimate.value)
        return np.asarray(estimate.value - classical)
