"""A ring polymer at one lambda, as a walker."""

import math
from typing import NamedTuple

import numpy as np

from drivers.common.sampling.trajectory import until_frame, write_frame
from drivers.common.statistics.blocks import Blocks, blocks_each
from drivers.common.structure.coordinates import coordinates_of
from drivers.common.structure.pairs import Pairs
from drivers.pimd import dynamics
from drivers.pimd.dynamics import Motion, Ring
from drivers.pimd.estimators import Columns
from drivers.pimd.modes import Variables, harmonic_path
from drivers.pimd.settings import PimdSettings
from drivers.pimd.switch import Masses
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.chemistry.units import WAVENUMBER
from farm.engines.forcefield.engine import ForceField
from farm.inputs.expressions import Code
from farm.kernels.potential import Potential
from farm.runs.driver import Job
from farm.runs.tape import Tape
from farm.scheduling.requests import Request, Results
from farm.scheduling.walkers import CompiledWalker

SOFTEST = 660 * WAVENUMBER


class State(NamedTuple):
    motion: Motion
    rng: np.random.Generator
    snapshots: list[Floats]  # with a guide, the paths that the engine is to correct
    excesses: list[float]  # of the potential that each was sampled on, over the guide
    excess: Floats  # the same now


def make_ring(job: Job, settings: PimdSettings, beads: int, masses: Masses, wall: Code) -> Ring:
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
        settings: PimdSettings,
        ring: Ring,
        hessian: Floats | None,
        rng: np.random.Generator,
        counts_pairs: bool = False,
        tape: Tape | None = None,
        centre: Floats | None = None,
    ) -> None:
        self.ring, self._job, self._settings, self._tape = ring, job, settings, tape
        self._end = settings.equilibration + settings.steps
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
        self.state = State(motion, rng, [], [], np.zeros(1))

    @property
    def step(self) -> int:
        return int(self.state.motion.step[0])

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
        dynamics.steps(self.ring, self.state.motion, potential, rounds, self.state.rng)
        self._check()
        return rounds * len(self.ring.times)

    def _check(self) -> None:
        if not math.isfinite(self.state.motion.ledger[dynamics.LATEST]):
            other = ", or improve the guide" if self._job.guide else ""
            if isinstance(self._job.guide, ForceField):
                other = ', or write name = "learned" in [guide]: a force field can have holes'
            raise RunError(
                f"the dynamics blew up at step {self.step}; shorten pimd.timestep{other}"
            )

    def _write_frame(self) -> None:
        if self._tape and self.step % self._settings.trajectory_every == 0:
            path = self.state.motion.path
            shown = path if self._settings.trajectory == "beads" else path.mean(axis=0)
            write_frame(self._tape, self._job.system, shown, self.step)
