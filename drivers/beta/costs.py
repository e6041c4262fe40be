"""What a job will cost, and how it shares out the engine's evaluations before it begins."""

import math

import numpy as np

from drivers.beta.engine_shift import FOR_EACH_PATH
from drivers.beta.settings import BetaSettings
from drivers.beta.sites import Site
from drivers.common.guides import audit
from drivers.common.isotopes.reference import usual_beads
from drivers.common.structure.hessian import hessian_stage
from farm.basics.errors import InputError
from farm.chemistry.units import WAVENUMBER
from farm.runs.driver import Job

# The fewest steps of the equilibration, of a main series and of the others.
EQUILIBRATION, MAIN_STEPS, CONTROL_STEPS = 900, 3000, 1500
FIRST_PATHS, FEWEST_PATHS = 16, 4  # of each term, for the engine to correct
OPTIMISATION = 25  # steps on the engine, from the guide's minimum
FIRST_CHECKS = 5  # evaluations, for the spin state and the gradient
_USUAL_EVALUATIONS = 10_000
_FEWEST_TRAINING = 20
_MOST_FOR_CONFORMERS = 2.5  # times the usual training points


class Costs:
    def __init__(self, job: Job, settings: BetaSettings, sites: list[Site]) -> None:
        self._job = job
        self._settings = settings
        self.limit = settings.max_evaluations or (_USUAL_EVALUATIONS if job.guide else math.inf)
        self.fastest = (3800 if "H" in job.system.symbols else 2400) * WAVENUMBER  # a first guess
        # The ring polymers of all main series, and the evaluations for one path of each.
        self._rings = len(settings.temperatures) * sum(2 - site.is_single for site in sites)
        self.of_paths = FOR_EACH_PATH * self._rings

    def first_beads(self, temperature: float) -> int:
        return self._settings.beads or usual_beads(self.fastest, temperature)

    def first_round(self) -> int:
        """The evaluations of the surface that the rings move on."""
        beads = np.mean([*map(self.first_beads, self._settings.temperatures)])
        steps = 4 * EQUILIBRATION + MAIN_STEPS + 3 * CONTROL_STEPS
        return int(steps * beads * self._rings)

    @property
    def for_searching(self) -> float:
        """The evaluations that the search for conformers may take."""
        return (_USUAL_EVALUATIONS if self._job.ladder else self.limit) / 2

    @property
    def reserve(self) -> int:
        """For the first checks. With a ladder, for one more path of each ring at the engine."""
        return 2 * self.of_paths if self._job.ladder else FIRST_CHECKS

    @property
    def _least_for_paths(self) -> int:
        return self.reserve + FEWEST_PATHS * self.of_paths

    @property
    def for_the_ladder(self) -> float:
        """The engine's energies for learning its difference from the level below."""
        return max(_FEWEST_TRAINING, 0.6 * (self.limit - self._least_for_paths))

    def training_points(self, conformers: int = 1, spent: int = 0) -> int:
        """A guide that fits itself leaves a part of the evaluations for all that follows."""
        if not (guide := self._job.guide):
            return 0
        wanted = int(getattr(guide, "training_points", 0)) * guide.needs_fit
        if "guide.training_points" in self._job.left_out:  # each conformer has more to learn
            wanted = round(wanted * min(math.sqrt(conformers), _MOST_FOR_CONFORMERS))
        if self._job.ladder:  # then the points are those of the cheapest level
            self._require(_FEWEST_TRAINING + conformers + self._least_for_paths)
            return wanted
        others = spent + FIRST_CHECKS + audit.USUAL_COST + FEWEST_PATHS * self.of_paths
        others += conformers * (OPTIMISATION + hessian_stage(self._job).evaluations)
        self._require(others + min(wanted, _FEWEST_TRAINING))
        return int(min(wanted, max(_FEWEST_TRAINING, 0.7 * (self.limit - others))))

    def _require(self, evaluations: int) -> None:
        if self.limit < evaluations:
            raise InputError(f"beta.max_evaluations: this job needs at least {evaluations:,}")
