"""What all of a job's path integrals share: the molecule, its conformers, and its masses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drivers.beta.mixture import Labels, Mixture
from drivers.beta.settings import BetaSettings
from drivers.beta.sites import Site, ThirdIsotope
from drivers.common.guides.excess import EngineLessGuide
from drivers.common.isotopes.nuclear_spin import RotatingMolecule
from farm.basics.arrays import Floats
from farm.inputs.expressions import Code
from farm.kernels.potential import Potential
from farm.runs.driver import Job


@dataclass(frozen=True)
class Problem:
    """What the terms at some temperatures share."""

    job: Job
    settings: BetaSettings
    temperatures: list[float]
    final: Floats
    wall: Code
    mixture: Mixture
    guide: Potential | None = None
    excess: EngineLessGuide | None = None
    by_level: Sequence[Mixture] = ()  # on the guide of each level of a ladder, and of the engine
    dboc: Floats | None = None  # each atom's coefficient, less the free atom's
    rotor: RotatingMolecule | None = None  # if identical nuclei may be exchanged

    def masses(self, *atoms: int | None) -> Floats:
        """With these atoms substituted."""
        is_heavy = np.isin(range(len(self.final)), [atom for atom in atoms if atom is not None])
        return np.where(is_heavy, self.final, self.job.system.masses)

    def finals(self, third: ThirdIsotope | None) -> list[tuple[float, Floats]]:
        """A result is the sum of ln beta for these final masses, times their weights."""
        if not third:
            return [(1.0, self.final)]
        return [(-third.slope, self.final), (1.0, np.full(len(self.final), third.mass))]

    def switches(self, site: Site) -> list[tuple[float, Floats, Floats]]:
        """For each of a site's ring polymers, its weight and its masses at both ends."""
        light = self.masses()
        if site.partner is not None:
            other = self.masses(site.partner), self.masses(site.partner, *site.heavy)
            return [(-1.0, light, self.masses(*site.heavy)), (1.0, *other)]
        is_heavy = np.isin(range(len(light)), site.heavy)
        return [
            (w, light, np.where(is_heavy, final, light)) for w, final in self.finals(site.third)
        ]

    def harmonic(
        self,
        labels: Labels,
        temperature: float,
        members: Sequence[int] = (),
        third: ThirdIsotope | None = None,
    ) -> float:
        """Of the whole mixture, or of these conformers. In a cell, of the cell as it is."""
        return sum(
            weight * self.mixture.ln_beta(final, labels, temperature, members)
            for weight, final in self.finals(third)
        )
