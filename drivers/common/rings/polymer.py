"""A ring polymer at one lambda, as a sampler."""

import copy
import math
from typing import NamedTuple

import numpy as np

from drivers.common.rings import dynamics
from drivers.common.rings.columns import Columns
from drivers.common.rings.control_variates import Sums, add_batch, has_one_hessian
from drivers.common.rings.dynamics import Log, Motion, Ring
from drivers.common.rings.local import Curvature
from drivers.common.rings.modes import Variables, harmonic_path
from drivers.common.rings.pair_variates import Neighbourhoods
from drivers.common.rings.settings import RingSettings
from drivers.common.rings.switch import Masses
from drivers.common.sampling.sampler import Sampler
from drivers.common.statistics.blocks import Blocks, blocks_each
from drivers.common.structure.coordinates import coordinates_of
from drivers.common.structure.pairs import Pairs
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.chemistry.units import WAVENUMBER
from farm.inputs.expressions import Code
from farm.kernels.potential import Potential
from farm.runs.driver import Job
from farm.scheduling.requests import Request, Results
from farm.scheduling.turns import spare_threads

SOFTEST = 660 * WAVENUMBER
_APART = 3  # steps, between the paths that are inspected
_WORTH_SHARING = 4000  # coordinates in a path, whose forces then take a millisecond or more


class BlownUp(RunError):
    """The time step is too long for the surface."""


class State(NamedTuple):
    motion: Motion
    rng: np.random.Generator
    snapshots: list[Floats]  # with a guide, the paths that the engine is to correct
    excesses: list[float]  # of the potential that each was sampled on, over the guide
    excess: Floats  # the same now
    control_variates: Sums
    coefficients: list[list[list[Floats]]]  # of the control variates, when each snapshot was taken


def make_ring(job: Job, settings: RingSettings, beads: int, masses: Masses, wall: Code) -> Ring:
    beta = 1 / settings.temperature
    atoms, dimensions = job.system.positions.shape
    is_langevin = settings.thermostat == "langevin"
    variables = (Variables.normal if is_langevin else Variables.staging)(beads, beta)
    return Ring(
        beta=beta,
        timestep=settings.timestep,
        equilibration=settings.equilibration or 0,
        masses=masses,
        variables=variables,
        mode_masses=np.outer(masses.values.repeat(dimensions), variables.mass_factors),
        times=np.array([settings.relaxation, *(1 / variables.frequencies[1:])]),
        respa=settings.respa,
        chain_substeps=settings.chain_substeps,
        wall=wall,
        wall_width=float(settings.wall_width),
        coordinates=coordinates_of(job),
        pairs=Pairs.of(job.system).table,
        columns=Columns.of(atoms, len(job.coordinates)),
    )


class RingPolymer(Sampler):
    """Its beads start in the well of the `hessian` about `centre`, or else all at that point.

    The estimators with control variates take a sample `every` so many steps, or none if that is 0.
    """

    state: State
    latest_batch: Floats  # of those estimators, until the next step

    def __init__(
        self,
        job: Job,
        settings: RingSettings,
        ring: Ring,
        hessian: Floats | None,
        rng: np.random.Generator,
        counts_pairs: bool = False,
        centre: Floats | None = None,
        every: int = 0,
    ) -> None:
        self.ring = ring
        self.system = job.system
        self.end = settings.all_steps
        self.job = job
        centre = job.system.positions if centre is None else centre
        count, beads = ring.mode_masses.shape
        path = np.tile(centre.ravel(), (beads, 1))
        if hessian is not None:
            masses = ring.masses.values.repeat(centre.shape[1])
            softest = settings.temperature if job.natural else SOFTEST
            path = harmonic_path(centre, hessian, masses, ring.beta, beads, softest, rng)
        links = 0 if settings.thermostat == "langevin" else settings.chain_length + 1
        columns = ring.columns
        motion = Motion(
            step=np.zeros(1, dtype=np.int64),
            path=np.ascontiguousarray(path).reshape(beads, *centre.shape),
            centroids=centre.copy(),
            modes=ring.variables.from_path(path),
            velocities=rng.standard_normal((count, beads)) / np.sqrt(ring.beta * ring.mode_masses),
            chain=rng.standard_normal((links, count * beads)) / np.tile(ring.times, count),
            observed=np.zeros(4),
            samples=Blocks.empty(
                columns.weight, columns.total - columns.primitive_ti, blocks_each(settings.replicas)
            ),
            pairs=Pairs.of(job.system).histogram(settings.replicas)
            if counts_pairs
            else Blocks.empty(0),
        )
        self.pairs = Neighbourhoods.of(job.system) if every else None
        if self.pairs and has_one_hessian(job.system):
            fixed = Curvature.fixed(ring, np.zeros((count, count)) if hessian is None else hessian)
            self.pairs = self.pairs._replace(curvature=fixed)
        blocks = blocks_each(settings.replicas)
        is_periodic = job.system.cell is not None
        sums = Sums.empty(motion.path.shape, self.pairs, every, blocks, is_periodic)
        self.state = State(motion, rng, [], [], np.zeros(1), sums, [])

    @property
    def rounds(self) -> int:
        return int(self.state.motion.step[0])

    @property
    def counted(self) -> int:
        """The steps after the equilibration."""
        return max(0, self.rounds - self.ring.equilibration)

    def take_snapshot(self) -> None:
        """Keep the path for the engine. It comes last, since another thread may be waiting."""
        state = self.state
        state.excesses.append(float(state.excess[0]))
        state.coefficients.append(state.control_variates.coefficients())
        state.snapshots.append(state.motion.path.copy())

    def beads_ahead(self, potential: Potential, count: int) -> Floats:
        """At least so many beads that a copy of this ring goes on to visit."""
        motion, rng = copy.deepcopy(self.state[:2])
        log = Log.empty(motion.path.shape)
        paths = []
        for _ in range(1 + count // len(motion.path)):
            dynamics.steps(self.ring, motion, potential, _APART, rng, log)
            paths.append(motion.path.copy())
        return np.concatenate(paths)

    def progress(self) -> tuple[float, float]:
        beads = len(self.ring.times)
        return self.rounds * beads, self.end * beads

    def request(self) -> Request:
        return Request(self.state.motion.path)

    def step(self, results: Results) -> None:
        state = self.state
        dynamics.step(self.ring, state.motion, results.energies, results.gradients, state.rng)
        self._check()

    def steps(self, potential: Potential, count: int) -> int:
        sums = self.state.control_variates
        if batch := len(sums.log.steps) * sums.log.every:
            count = min(count, batch - self.rounds % batch)
        self._propagate(potential, count)
        if self.pairs and count and self.rounds % batch == 0:
            self.latest_batch = add_batch(self.ring, self.pairs, potential, sums)
        return count * len(self.ring.times)

    def _propagate(self, potential: Potential, count: int) -> None:
        """A large ring shares its beads among any idle cores, as a program does by itself."""
        motion = self.state.motion
        log = self.state.control_variates.log
        is_compiled = (self.job.guide or self.job.engine).is_compiled
        if is_compiled and motion.path.size >= _WORTH_SHARING and (spare := spare_threads()):
            for _ in range(count):
                surface = dynamics.for_the_step(potential, log, self.rounds)
                results = Results(*spare.predict(surface, motion.path))
                dynamics.add_to_log(log, self.rounds, motion.path, results.gradients)
                self.step(results)
        else:
            dynamics.steps(self.ring, motion, potential, count, self.state.rng, log)
            self._check()

    def _check(self) -> None:
        if not math.isfinite(self.state.motion.observed[dynamics.LATEST]):
            other = f", or {self.job.guide.how_to_improve}" if self.job.guide else ""
            raise BlownUp(
                f"the dynamics blew up at step {self.rounds}; shorten "
                f"{self.job.driver_name}.timestep{other}"
            )
