"""Which conformers a job's molecule has, and the harmonic limits of those that can matter."""

import numpy as np

from drivers.beta.harmonic import HarmonicLimit, harmonic_limit, rough_limit
from drivers.beta.mixture import Conformer, Mixture
from drivers.beta.settings import BetaSettings
from drivers.common.conformers import search
from drivers.common.conformers.flexibility import Flexibility
from drivers.common.conformers.symmetry import Symmetry
from drivers.common.structure.coordinates import margin
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.chemistry.units import KCAL_PER_MOL
from farm.inputs.expressions import Code
from farm.runs.driver import Job
from farm.runs.live import Run
from farm.runs.results import Stage
from farm.scheduling.surfaces import Surface

# The highest minima cannot matter while their shares add up to less than this, even if vibrations
# were to lower their free energies by so much.
_NEGLIGIBLE, _BY_VIBRATIONS = 0.003, 1 * KCAL_PER_MOL
_WINDOW = 7  # kT, beyond that allowance, within which all minima are sought
_OR_GIVEN = 'write conformers = "given" in [beta] for this geometry\'s conformer alone'


class Conformers:
    """A cell, a model and a conformer that is "given" are mixtures of one."""

    def __init__(self, job: Job, settings: BetaSettings, wall: Code) -> None:
        self._job = job
        self._wall = wall
        self._is_mixed = (
            settings.conformers == "all" and not job.natural and job.system.cell is None
        )
        self._is_searched = False
        self._found: search.Found | None = None
        self._searches = 0
        self._mattering: list[int] = []  # the minima, by their places in `_found`, lowest first
        self._limits: dict[int, HarmonicLimit] = {}
        if self._is_mixed:
            self._flexibility = Flexibility(job.system)
            self._is_searched = self._flexibility.may_have_conformers
            search.check_size(self._flexibility, "beta")

    def stages(self) -> list[Stage]:
        return [search.search_stage(self._flexibility)] if self._is_searched else []

    @property
    def cost(self) -> int:
        """The engine's evaluations so far."""
        if self._job.ladder:
            return len(self._limits)
        searching = self._found.evaluations if self._found else 0
        return searching + sum(limit.cost for limit in self._limits.values())

    @property
    def geometries(self) -> list[Floats]:
        """Of those that can matter, the lowest first."""
        if not self._found:
            return [self._job.system.positions]
        return [self._found.minima[index].positions for index in self._mattering]

    def find(self, run: Run, temperature: float, allowed: float) -> None:
        """Up to this temperature. A later call goes on from the earlier ones."""
        if not self._is_searched:
            return
        before = self._found or run.once(
            "the first conformer", lambda: search.begin(run.levels[0], self._job.system)
        )
        self._flexibility = Flexibility(self._job.at(before.minima[0].positions).system)
        self._searches += 1
        window = _BY_VIBRATIONS + _WINDOW * temperature
        try:
            self._found = run.once(
                f"conformers {self._searches}",
                lambda: search.search(run.levels[0], self._flexibility, before, window, allowed),
            )
        except search.TooManyConformers as error:
            raise RunError(f"{error}; raise beta.max_evaluations, or {_OR_GIVEN}") from None
        shares = self._shares_by_energy(temperature)
        order = sorted(shares, key=lambda index: shares[index])
        bounds = np.cumsum([shares[index] for index in order]) * np.exp(
            _BY_VIBRATIONS / temperature
        )
        kept = {*np.array(order)[bounds > _NEGLIGIBLE].tolist(), order[-1]}
        minima = self._found.minima
        self._mattering = sorted(kept, key=lambda index: minima[index].energy)

    def _shares_by_energy(self, temperature: float) -> dict[int, float]:
        """Of the minima within the wall, which count once for each of their images."""
        assert self._found is not None
        symmetry = Symmetry(self._flexibility)
        minima = {
            index: minimum
            for index, minimum in enumerate(self._found.minima)
            if margin(self._wall, minimum.positions) > 0
        }
        if not minima:
            raise RunError("every minimum lies outside beta.wall")
        lowest = min(minimum.energy for minimum in minima.values())
        weights = {
            index: symmetry.count_images(x) * np.exp((lowest - energy) / temperature)
            for index, (x, energy) in minima.items()
        }
        return {index: weight / sum(weights.values()) for index, weight in weights.items()}

    def mixture(
        self, run: Run, engine: Surface, guide: Surface | None, temperatures: list[float]
    ) -> Mixture:
        """Take the Hessian of each conformer that can matter."""
        job = self._job
        conformers = []
        for index, start in zip(self._mattering or [0], self.geometries, strict=True):
            name = f"the harmonic reference {index + 1}" if index else "the harmonic reference"
            limit = harmonic_limit(run, name, job, engine, guide, self._wall, start)
            self._limits[index] = limit
            conformers.append(Conformer(limit, self._energy(run, name, limit)))
        if not (inside := [one for one in conformers if margin(self._wall, one.positions) > 0]):
            raise RunError("the nearest minimum lies outside beta.wall")
        if not (self._is_mixed and inside[0].limit.is_free):
            return Mixture(job, inside[:1], temperatures)
        if not self._found:
            flexibility = Flexibility(job.at(inside[0].positions).system)
            return Mixture(job, inside, temperatures, flexibility)
        left_out = self._shares_by_energy(max(temperatures)).keys() - self._mattering
        minor = [self._found.minima[index] for index in sorted(left_out)]
        return Mixture(job, inside, temperatures, self._flexibility, minor, self._found.lost)

    def rough_mixture(self, surface: Surface, temperatures: list[float]) -> Mixture:
        """With the job's own conformer alone, for a trial."""
        limit = rough_limit(self._job, surface, self._wall)
        flexibility = self._flexibility if self._is_mixed and limit.is_free else None
        return Mixture(self._job, [Conformer(limit, 0.0)], temperatures, flexibility)

    def relaxed_on(self, surface: Surface, mixture: Mixture, temperatures: list[float]) -> Mixture:
        """The same conformers with the same energies, and with another surface's vibrations."""
        conformers = [
            one._replace(limit=rough_limit(self._job.at(one.positions), surface, self._wall))
            for one in mixture.conformers
        ]
        return Mixture(self._job, conformers, temperatures, mixture.flexibility)

    def _energy(self, run: Run, name: str, limit: HarmonicLimit) -> float:
        """It is in the cache, and is needed only to compare conformers."""
        if not self._found:
            return 0.0
        x = limit.reference.positions[None]
        return float(run.once(f"the energy of {name}", lambda: run.engine.evaluate(x).energies[0]))
