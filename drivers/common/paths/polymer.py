"""A ring polymer at one lambda, as a walker."""

import math
from typing import NamedTuple

import numpy as np

from drivers.common.paths import dynamics
from drivers.common.paths.columns import Columns
from drivers.common.paths.dynamics import Motion, Ring
from drivers.common.paths.local import Curvature
from drivers.common.paths.modes import Variables, harmonic_path
from drivers.common.paths.quiet import Sums, add_batch, has_one_hessian
from drivers.common.paths.settings import RingSettings
from drivers.common.paths.switch import Masses
from drivers.common.paths.variates import Neighbourhoods
from drivers.common.sampling.trajectory import until_frame, write_frame
from drivers.common.statistics.blocks import Blocks, blocks_each
from drivers.common.structure.coordinates import coordinates_of
from drivers.common.structure.pairs import Pairs
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.basics.tape import Tape
from farm.chemistry.units import WAVENUMBER
from farm.engines.base import CompiledEngine
from farm.engines.forcefield.engine import ForceField
from farm.inputs.expressions import Code
from farm.kernels.potential import Potential
from farm.runs.driver import Job
from farm.scheduling.requests import Request, Results
from farm.scheduling.turns import spare_threads
from farm.scheduling.walkers import CompiledWalker

SOFTEST = 660 * WAVENUMBER
_WORTH_SHARING = 4000  # coordinates in a path, whose forces then take a millisecond or more


class State(NamedTuple):
    motion: Motion
    rng: np.random.Generator
    snapshots: list[Floats]  # with a guide, the paths that the engine is to correct
    excesses: list[float]  # of the potential that each was sampled on, over the guide
    excess: Floats  # the same now
    quiet: Sums
    coefficients: list[list[list[Floats]]]  # of the control variates, when each snapshot was taken


def make_ring(job: Job, settings: RingSettings, beads: int, masses: Masses, wall: Code) -> Ring:
    beta, (atoms, dimensions) = 1 / settings.temperature, job.system.positions.shape
    is_langevin = settings.thermostat == "langevin"
    variables = (Variables.normal if is_langevin else Variables.staging)(beads, beta)
    return Ring(
        beta=beta,
        timestep=settings.timestep,
        equilibration=settings.equilibration,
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


class RingPolymer(CompiledWalker):
    state: State

    def __init__(
        self,
        job: Job,
        settings: RingSettings,
        ring: Ring,
        hessian: Floats | None,
        rng: np.random.Generator,
        counts_pairs: bool = False,
        tape: Tape | None = None,
        centre: Floats | None = None,
        quiet_every: int = 0,
    ) -> None:
        self.ring, self._job, self._settings, self._tape = ring, job, settings, tape
        self.system, self._end = job.system, settings.equilibration + settings.steps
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
            ledger=np.zeros(4),
            samples=Blocks.empty(
                columns.weight, columns.total - columns.primitive_ti, blocks_each(settings.replicas)
            ),
            pairs=Pairs.of(job.system).histogram(settings.replicas)
            if counts_pairs
            else Blocks.empty(0),
        )
        self.pairs = Neighbourhoods.of(job.system) if quiet_every else None
        if self.pairs and has_one_hessian(job.system):
            fixed = Curvature.fixed(ring, np.zeros((count, count)) if hessian is None else hessian)
            self.pairs = self.pairs._replace(curvature=fixed)
        blocks, is_periodic = blocks_each(settings.replicas), job.system.cell is not None
        sums = Sums.empty(motion.path.shape, self.pairs, quiet_every, blocks, is_periodic)
        self.state = State(motion, rng, [], [], np.zeros(1), sums, [])

    @property
    def step(self) -> int:
        return int(self.state.motion.step[0])

    @property
    def counted(self) -> int:
        """The steps after the equilibration."""
        return max(0, self.step - self.ring.equilibration)

    def take_snapshot(self) -> None:
        """Keep the path for the engine to correct."""
        state = self.state
        state.coefficients.extend([[]] * (len(state.snapshots) - len(state.coefficients)))
        state.snapshots.append(state.motion.path.copy())
        state.excesses.append(float(state.excess[0]))
        state.coefficients.append(state.quiet.coefficients())

    def progress(self) -> tuple[float, float]:
        beads = len(self.ring.times)
        return self.step * beads, self._end * beads

    def ask(self) -> Request | None:
        return Request(self.state.motion.path) if self.step < self._end else None

    def tell(self, results: Results) -> None:
        self._write_frame()
        motion, rng = self.state[:2]
        dynamics.step(self.ring, motion, results.energies, results.gradients, rng)
        self._check()

    def advance(self, potential: Potential, rounds: int) -> int:
        rounds = min(rounds, self._end - self.step)
        rounds = until_frame(self.step, self._settings.trajectory_every, rounds)
        self._write_frame()
        log = self.state.quiet.log
        if batch := len(log.steps) * log.every:
            rounds = min(rounds, batch - self.step % batch)
        self._steps(potential, rounds)
        # A run that began without these estimators may have logged only part of a batch.
        if self.pairs and rounds and self.step % batch == 0 and log.steps[0] >= 0:
            add_batch(self.ring, self.pairs, potential, self.state.quiet)
        return rounds * len(self.ring.times)

    def _steps(self, potential: Potential, count: int) -> None:
        """A large ring shares its beads among any idle cores, which changes no result."""
        (motion, rng), log = self.state[:2], self.state.quiet.log
        is_compiled = isinstance(self._job.guide or self._job.engine, CompiledEngine)
        if is_compiled and motion.path.size >= _WORTH_SHARING and (spare := spare_threads()):
            for _ in range(count):
                energies, gradients = spare.predict(potential, motion.path)
                dynamics.add_to_log(log, self.step, motion.path, gradients)
                dynamics.step(self.ring, motion, energies, gradients, rng)
                self._check()
        else:
            dynamics.steps(self.ring, motion, potential, count, rng, log)
            self._check()

    def _check(self) -> None:
        if not math.isfinite(self.state.motion.ledger[dynamics.LATEST]):
            other = ", or improve the guide" if self._job.guide else ""
            if isinstance(self._job.guide, ForceField):
                other = ', or write name = "learned" in [guide]: a force field can have holes'
            raise RunError(
                f"the dynamics blew up at step {self.step}; shorten "
                f"{self._job.driver_name}.timestep{other}"
            )

    def _write_frame(self) -> None:
        if self._tape and self.step % self._settings.trajectory_every == 0:
            path = self.state.motion.path
            shown = path if self._settings.trajectory == "beads" else path.mean(axis=0)
            write_frame(self._tape, self._job.system, shown, self.step)
