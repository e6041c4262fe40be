"""Ring polymers that move on a guide, and what the engine's evaluations make of their paths."""

import functools

import numpy as np

from drivers.common.isotopes.reference import Reference
from drivers.common.rings import dynamics
from drivers.common.rings.correction import RingCorrection
from drivers.common.rings.dynamics import Ring
from drivers.common.rings.modes import mode_forces
from drivers.common.rings.polymer import RingPolymer
from drivers.common.rings.snapshots import Corrected
from drivers.common.sampling.sampler import Observer
from drivers.common.structure.hessian import hessian
from drivers.pimd.settings import PimdSettings
from farm.basics.arrays import Floats
from farm.chemistry.units import KCAL_PER_MOL
from farm.kernels.potential import Potential
from farm.runs.driver import Job
from farm.runs.results import Value
from farm.scheduling.requests import Request, Results
from farm.scheduling.surfaces import Surface


def snapshot_taker(settings: PimdSettings) -> Observer:
    """It keeps a path every `correct_every` steps, once the equilibration is over."""
    if settings.equilibration is None:  # the first path is not yet in equilibrium
        first = settings.correct_every // 2
        first += -first % settings.outer_steps if settings.guided == "contract" else 0
    else:
        first = settings.equilibration + -settings.equilibration % settings.correct_every
    return Observer(RingPolymer.take_snapshot, settings.correct_every, first)


def correction_of(polymer: RingPolymer, guide: Potential, beads: int | None) -> RingCorrection:
    """Its columns are the plain estimators, and then any that have control variates."""
    with_variates = polymer.state.control_variates.samples.sums.shape[1] + 2 if polymer.pairs else 0
    return RingCorrection(
        [polymer], guide, beads, _estimators, plain_width(polymer.ring) + with_variates
    )


def plain_width(ring: Ring) -> int:
    return ring.columns.total + 2


def _estimators(polymer: RingPolymer, path: int, corrected: Corrected) -> Floats:
    state = polymer.state
    parts = [corrected.plain_rows(state.excesses[path])]
    if polymer.pairs:
        parts.append(corrected.control_variate_rows(polymer.pairs, state.coefficients[path]))
    return np.hstack(parts)


@functools.cache
def contraction(beads: int, fewer: int) -> Floats:
    """The matrix that keeps a ring's slowest modes (Markland and Manolopoulos, 2008)."""
    from scipy.signal import resample

    return np.asarray(resample(np.eye(beads), fewer))


class ContractedRing(RingPolymer):
    """It runs on the engine less the guide, which acts on a smaller ring as an impulse.

    Between two impulses, it makes a few steps on the guide.
    """

    def __init__(
        self,
        job: Job,
        settings: PimdSettings,
        ring: Ring,
        hessian: Floats | None,
        rng: np.random.Generator,
        guide: Potential,
    ) -> None:
        super().__init__(job, settings, ring, hessian, rng)
        self.end += -self.end % settings.outer_steps
        self._outer_steps = settings.outer_steps
        self._guide = guide
        self._matrix = contraction(len(ring.times), settings.contracted_beads)

    def request(self) -> Request:
        return Request(np.einsum("jk,kad->jad", self._matrix, self.state.motion.path))

    def tell(self, results: Results) -> None:
        ring = self.ring
        motion = self.state.motion
        excess = np.mean(results.energies)
        motion.observed[dynamics.HEAT] += excess - self.state.excess[0]
        self.state.excess[0] = excess
        fewer, beads = self._matrix.shape
        spread = np.einsum("jk,jad->kad", self._matrix * beads / fewer, results.gradients)
        on_beads = np.ascontiguousarray(spread.reshape(beads, -1))
        forces = mode_forces(ring.variables, on_beads, np.zeros(on_beads.shape[1]))
        impulse_time = self._outer_steps * ring.timestep
        dynamics.kick(motion.velocities, forces, ring.mode_masses, impulse_time)
        until = self.rounds + self._outer_steps
        while self.rounds < until:
            self.advance(self._guide, until - self.rounds)


def harmonic_results(
    job: Job, temperature: float, final: Floats, guide: Surface
) -> dict[str, Value]:
    """What the `harmonic` driver would give on the guide, if that has a minimum nearby."""
    from drivers.common.structure import minimum  # late, since ASE's optimisers are slow to import

    try:
        x = minimum.optimise(guide, job, job.system.positions)
    except minimum.NoMinimum:
        return {}
    initial = job.system.masses
    reference = Reference(x, hessian(guide, job.system, x), True, job.system.cell is not None)
    ln_beta = reference.ln_beta(initial, final, np.array([temperature]))[0]
    delta = -temperature * (ln_beta + 1.5 * np.log(final / initial).sum()) / KCAL_PER_MOL
    return {} if reference.imaginary else {"delta_a_harmonic": Value(delta, None, "kcal/mol")}
