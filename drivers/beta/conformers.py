"""Which conformers a job's molecule has, and the harmonic limits of those that can matter."""

import networkx as nx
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
from farm.chemistry.topology import Topology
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
_RANKED = 20  # the minima of a ladder's cheapest level that the engine ranks again
_OR_GIVEN = 'write conformers = "given" in [beta] for this geometry\'s conformer alone'


def _ranked_by(engine: Surface, minima: list[search.Minimum]) -> list[search.Minimum]:
    """The lowest get the engine's energies. The others keep their rise above the very lowest."""
    energies = np.array([minimum.energy for minimum in minima])
    lowest = np.argsort(energies, kind="stable")[:_RANKED]
    positions = np.array([minimum.positions for minimum in minima])
    found = engine.evaluate(positions[lowest], gradients=False).energies
    energies += found[0] - energies[lowest[0]]
    energies[lowest] = found
    return [*map(search.Minimum, positions, energies.tolist())]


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
        self._minima: list[search.Minimum] = []  # those, with the engine's energies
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
            return len(self._limits) + min(len(self._minima), _RANKED)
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
        self._check_isomer(before.minima[0].positions)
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
        self._minima = self._found.minima
        if self._job.ladder:
            name = f"the engine's ranking of conformers {self._searches}"
            self._minima = run.once(name, lambda: _ranked_by(run.engine, self._minima))
        shares = self._shares_by_energy(temperature)
        order = sorted(shares, key=lambda index: shares[index])
        bounds = np.cumsum([shares[index] for index in order]) * np.exp(
            _BY_VIBRATIONS / temperature
        )
        kept = {*np.array(order)[bounds > _NEGLIGIBLE].tolist(), order[-1]}
        self._mattering = sorted(kept, key=lambda index: self._minima[index].energy)

    def _check_isomer(self, minimum: Floats) -> None:
        """A proton that moves on the way down makes another molecule of it."""
        if self._job.natural or self._job.system.cell is not None:
            return
        before, after = (Topology(job.system) for job in (self._job, self._job.at(minimum)))
        broken, formed = {*before.bonds} - {*after.bonds}, {*after.bonds} - {*before.bonds}
        if broken and formed and not nx.vf2pp_is_isomorphic(before.graph, after.graph, "symbol"):
            symbols = self._job.system.symbols
            lost, gained = (
                "-".join(f"{symbols[atom]}{atom + 1}" for atom in min(bonds))
                for bonds in (broken, formed)
            )
            raise RunError(
                f"the molecule is no minimum at this level of theory: as it relaxes, it breaks the "
                f"bond {lost} and forms {gained}. Give that isomer, or a solvent that holds yours"
            )

    def _shares_by_energy(self, temperature: float) -> dict[int, float]:
        """Of the minima within the wall, which count once for each of their images."""
        symmetry = Symmetry(self._flexibility)
        minima = {
            index: minimum
            for index, minimum in enumerate(self._minima)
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
        self._check_isomer(inside[0].positions)
        if not (self._is_mixed and inside[0].limit.is_free):
            return Mixture(job, inside[:1], temperatures)
        if not self._found:
            flexibility = Flexibility(job.at(inside[0].positions).system)
            return Mixture(job, inside, temperatures, flexibility)
        left_out = self._shares_by_energy(max(temperatures)).keys() - self._mattering
        # They have not been relaxed as the others have, so only their rise is comparable.
        offset = conformers[0].energy - self._minima[self._mattering[0]].energy
        left = (self._minima[index] for index in sorted(left_out))
        minor = [search.Minimum(x, energy + offset) for x, energy in left]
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
        """It is needed only to compare conformers. Without a ladder, it is in the cache."""
        if not self._found:
            return 0.0
        x = limit.reference.positions[None]

        def energy() -> float:
            return float(run.engine.evaluate(x, gradients=False).energies[0])

        return run.once(f"the energy of {name}", energy)
