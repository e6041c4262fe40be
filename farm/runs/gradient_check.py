"""Comparing a gradient with the finite difference of its energy, along one direction."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.basics.errors import InputError
from farm.chemistry.system import System
from farm.chemistry.units import ANGSTROM, EV, KCAL_PER_MOL
from farm.runs.checked import Checked
from farm.scheduling.coordinator import Coordinator, Pause
from farm.scheduling.prepared import Prepared
from farm.scheduling.requests import Request, Results
from farm.scheduling.surfaces import CompiledSurface

_OFFSET = 0.1  # bohr. At a minimum the gradient is zero, whatever its sign and unit.
_STEP, _LONG_STEP = 4e-3, 4e-2  # the longer one sees through the noise of an energy
_GROSS, _SMALL = 0.1, 0.005  # as shares of the derivative
_NOTICEABLE = 1.5e-4  # hartree/bohr, however steep the surface is
_MISTAKES = {
    -1.0: "it is the force, and needs a minus sign",
    ANGSTROM: "it is per angstrom, and not per bohr",
    1 / ANGSTROM: "it was converted between bohr and angstrom once too often",
    ANGSTROM / EV: "it is in eV/angstrom, and the energy in hartree",
    1 / EV: "it is in eV, and the energy in hartree",
    EV: "the energy is in eV, and the gradient in hartree",
    EV / ANGSTROM: "the energy is in eV, or the gradient was converted from eV/angstrom twice",
    ANGSTROM / KCAL_PER_MOL: "it is in kcal/mol/angstrom, and the energy in hartree",
}


class _Comparison(NamedTuple):
    stated: float  # the gradient along the direction
    numerical: float

    @property
    def mismatch(self) -> float:
        return abs(self.stated - self.numerical)

    @property
    def size(self) -> float:
        return max(abs(self.stated), abs(self.numerical))

    def __str__(self) -> str:
        return (
            f"along one direction it gives {self.stated:.6g}, where the energy's finite difference "
            f"gives {self.numerical:.6g}"
        )


def likely_cause(ratio: float, tolerance: float = 0.03) -> str:
    """A sentence on why a gradient may be so many times too large, if that is a usual mistake."""
    for sign in (1, -1):
        for factor, cause in _MISTAKES.items():
            if abs(ratio - sign * factor) < tolerance * abs(ratio):
                return f" Perhaps {cause}{'' if sign > 0 else ', and its sign is wrong too'}."
    return ""


def _direction(system: System) -> Floats:
    direction = np.random.default_rng(0).standard_normal(system.positions.shape)
    return np.asarray(direction / np.linalg.norm(direction))


def _first_geometries(system: System) -> Floats:
    """The centre, and a step to either side of it."""
    direction = _direction(system)
    centre = system.positions + _OFFSET * direction
    return centre + np.multiply.outer([0, -_STEP, _STEP], direction)


def _requests(engine: Prepared, positions: Floats) -> list[Request]:
    """The displaced geometries need no gradient, and only a batch of three has a centre."""
    centre = Request(positions[:-2], may_fail=True, level=engine.lowest)
    return [centre, centre._replace(positions=positions[-2:], gradients=False)]


def gradient_requests(checked: Checked) -> list[Request]:
    """What the check of the engine begins with."""
    system = checked.driver.job.system
    has_gradient = checked.engine.cheapest.traits(system.molecule).has_gradient
    return _requests(checked.engine, _first_geometries(system)) if has_gradient else []


def check_gradients(
    checked: Checked, coordinator: Coordinator, pause: Pause = lambda: None
) -> list[str]:
    """Compare each program's gradient with a finite difference. Returns any warnings."""
    system = checked.driver.job.system

    def on_workers(positions: Floats) -> Results:
        batches = [*map(coordinator.submit, _requests(checked.engine, positions))]
        here, ends = (coordinator.wait(batch, pause, is_watched=False) for batch in batches)
        return Results(np.append(here.energies, ends.energies), here.gradients)

    warnings = []
    if checked.guide and coordinator.guide:
        guide = CompiledSurface(coordinator.guide, coordinator.check_guides)
        warnings += _check(checked.guide, guide.evaluate, system)
    return warnings + _check(checked.engine.cheapest, on_workers, system)


def _check(program: Prepared, evaluate: Callable[[Floats], Results], system: System) -> list[str]:
    """Refuse a gross mismatch, and return the warning of a small one.

    It takes three evaluations at once, and two more for each doubt.
    """
    traits = program.traits(system.molecule)
    if not (program.launch and traits.has_gradient):
        return []
    role = program.role
    noise = traits.gradient_error  # that a sound gradient of this program may have
    direction = _direction(system)
    geometries = _first_geometries(system)
    centre = geometries[0]
    first = evaluate(geometries)
    gradient = first.gradients[0]

    def compared(step: float, ends: Floats | None = None) -> _Comparison:
        if ends is None:
            ends = evaluate(centre + np.multiply.outer([-step, step], direction)).energies
        return _Comparison(float(np.vdot(gradient, direction)), (ends[1] - ends[0]) / (2 * step))

    def is_sound(found: _Comparison) -> bool:
        allowed = _SMALL * found.size
        if not system.is_model:
            allowed = max(min(allowed, _NOTICEABLE), min(noise, _NOTICEABLE), 5e-4 * found.size)
        return found.mismatch <= max(allowed, 1e-7)

    found = compared(_STEP, first.energies[1:])
    if not np.isfinite(found).all():
        return [
            explained(
                "gradient-check",
                f"The {role}'s gradient was not checked, since it failed near the first geometry.",
            )
        ]
    usual = np.linalg.norm(gradient) / np.sqrt(gradient.size)  # along a random direction
    if is_sound(found) and found.size < 0.2 * usual:  # too little to judge by
        direction = gradient / np.linalg.norm(gradient)
        found = compared(_STEP)
    if is_sound(found) or is_sound(again := compared(_LONG_STEP)):
        return []
    found = min(found, again, key=lambda trial: np.nan_to_num(trial.mismatch, nan=np.inf))
    if found.mismatch > max(_GROSS * max(found.size, usual), noise):
        cause = likely_cause(found.stated / found.numerical) if found.numerical else ""
        raise InputError(
            f"{role}: its gradient is not the derivative of its energy: {found}, in atomic units."
            f"{cause} Mend that, or set farm.check_gradient = false if it is meant"
        )
    return [
        explained(
            "gradient-check",
            f"The {role}'s gradient is slightly off: {found}, in atomic units. A finer grid, "
            "tighter convergence or double precision should mend that. Until then, frequencies "
            "and dynamics carry the error.",
        )
    ]
