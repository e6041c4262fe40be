"""The minimum of a surface, and its expansion there."""

from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator
from ase.optimize import BFGS

from drivers.common.structure.hessian import DISPLACEMENT, hessian, hessian_stage
from drivers.common.structure.vibrations import internal_motions, moves_freely
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.chemistry.system import System
from farm.runs.driver import Job
from farm.runs.results import Stage
from farm.scheduling.surfaces import Surface

MAX_FORCE = 1e-5  # hartree/bohr
_SOFTEST = 0.004  # hartree/bohr^2: no mode is trusted to be softer when steps are chosen
_FLAT = 1e-4  # hartree/bohr^2: a curvature that is no more negative than this may be noise
_OFF_THE_SADDLE = 0.4  # bohr
SADDLES = 3  # the most that a search passes through


class NoMinimum(RunError):
    """`positions` is where the optimisation had got to, and `force` the largest there."""

    def __init__(self, steps: int, positions: Floats, force: float) -> None:
        super().__init__(
            f"the optimisation did not converge in {steps} steps: the largest force is still "
            f"{force:.2g} atomic units. Start nearer the minimum, or allow more force"
        )
        self.positions = positions
        self.force = force


def minimum_stages(job: Job) -> list[Stage]:
    return [hessian_stage(job, "first Hessian"), Stage("optimisation (a guess)", 1, 1, 15)]


class _Scaled(Calculator):
    """The surface in coordinates that make the first Hessian a unit matrix, for ASE's BFGS.

    Soft intermolecular modes then converge in as few steps as stiff bonds.
    """

    implemented_properties = ["energy", "forces"]  # noqa: RUF012

    def __init__(self, surface: Surface, start: Floats, curvature: Floats, basis: Floats) -> None:
        Calculator.__init__(self)
        stiffness, vectors = np.linalg.eigh(basis.T @ curvature @ basis)
        softest = _SOFTEST * max(1.0, np.abs(stiffness).max(initial=0))
        self.to_cartesian = basis @ vectors / np.sqrt(np.maximum(np.abs(stiffness), softest))
        self._surface = surface
        self._start = start
        self._basis = basis
        self._orbitals: dict[int, bytes] = {}
        self.positions = start
        self.largest_force = 0.0

    def calculate(
        self, atoms: Any = None, properties: Any = None, system_changes: Any = ()
    ) -> None:
        Calculator.calculate(self, atoms, properties, system_changes)
        count = self.to_cartesian.shape[1]
        shift = self.to_cartesian @ atoms.positions.ravel()[:count]
        self.positions = self._start + shift.reshape(self._start.shape)
        results = self._surface.evaluate(self.positions[None], orbitals=self._orbitals)
        gradient = results.gradients.ravel()
        forces = np.zeros(atoms.positions.shape)
        forces.ravel()[:count] = -gradient @ self.to_cartesian
        self.largest_force = np.abs(self._basis @ (gradient @ self._basis)).max()
        self.results = {"energy": results.energies[0], "forces": forces}


class Expansion(NamedTuple):
    """The surface about a point, to second order."""

    energy: float
    gradient: Floats
    hessian: Floats


def expansion(
    surface: Surface, system: System, positions: Floats, displacement: float = DISPLACEMENT
) -> dict[str, Any]:
    """The fields of an `Expansion`, for the checkpoint."""
    centre = surface.evaluate(positions[None])
    curvature = hessian(surface, system, positions, displacement)
    return Expansion(centre.energies[0], centre.gradients[0], curvature)._asdict()


def optimise(
    surface: Surface,
    job: Job,
    start: Floats,
    max_force: float = MAX_FORCE,
    max_steps: int = 300,
    curvature: Floats | None = None,
) -> Floats:
    """The nearest stationary point downhill. A symmetric start keeps its symmetry.

    `curvature` is the Hessian at the start, if one is at hand.
    """
    curvature = hessian(surface, job.system, start) if curvature is None else curvature
    is_free = moves_freely(job, curvature)
    is_periodic = job.system.cell is not None
    basis = internal_motions(start, np.ones(len(start)), is_free, is_periodic)
    scaled = _Scaled(surface, start, curvature, basis)
    if not scaled.to_cartesian.size:
        return start
    points = Atoms(positions=np.zeros((-(-scaled.to_cartesian.shape[1] // 3), 3)))
    points.calc = scaled
    longest = 0.3 if job.natural else 0.03  # the root of an energy
    optimiser: Any = BFGS(points, logfile=None, alpha=1.0, maxstep=longest)
    for _ in optimiser.irun(fmax=0.0, steps=max_steps):
        if scaled.largest_force < max_force:
            return scaled.positions
    raise NoMinimum(max_steps, scaled.positions, scaled.largest_force)


def off_the_saddle(job: Job, x: Floats, curvature: Floats) -> Floats | None:
    """A step along the imaginary mode, which a symmetric start cannot take. None at a minimum."""
    basis = internal_motions(x, np.ones(len(x)), moves_freely(job, curvature))
    stiffness, vectors = np.linalg.eigh(basis.T @ curvature @ basis)
    if job.system.cell is not None or not stiffness.min(initial=0) < -_FLAT:
        return None
    mode = basis @ vectors[:, 0]
    sign = np.sign(mode @ np.random.default_rng(0).standard_normal(len(mode)))
    return np.asarray(x + _OFF_THE_SADDLE * sign * mode.reshape(x.shape))
