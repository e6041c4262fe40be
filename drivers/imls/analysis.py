"""A surface's errors on points that it never saw, and how they depend on its weights."""

import dataclasses
from typing import Any

import numpy as np

from drivers.common.statistics.estimates import pooled_mean
from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.chemistry import units
from farm.chemistry.points import Points
from farm.engines.imls.surface import ImlsSurface
from farm.kernels.potential import Potential, predict
from farm.runs.results import Analysis, Value

_PER_LENGTH = units.KCAL_PER_MOL / units.ANGSTROM
CHAINS = 32
_SCANNED = 200  # test points


def errors_of(potential: Potential, points: Points) -> tuple[Floats, Floats]:
    """Of each energy, and the length of each gradient's. In kcal/mol and angstrom."""
    energies, gradients = predict(potential, points.positions)
    lengths = np.linalg.norm(gradients - points.gradients, axis=(1, 2))
    lengths[np.isnan(energies)] = np.nan
    return (energies - points.energies) / units.KCAL_PER_MOL, lengths / _PER_LENGTH


@np.errstate(all="ignore")
def rms(errors: Floats) -> tuple[float, float]:
    """With its error, from the scatter between the chains that took turns to give the points."""
    at = np.flatnonzero(np.isfinite(errors))
    sums, counts = (
        np.bincount(at % CHAINS, weights).astype(float) for weights in (errors[at] ** 2, None)
    )
    (square,), (error,) = pooled_mean(sums[:, None], counts)
    return float(np.sqrt(square)), float(error / (2 * np.sqrt(square)))


def scans(surface: ImlsSurface, guide: Potential | None, tests: Points) -> dict[str, Any]:
    """Figures 1 and 2 of Guo et al. (2004). The cut-off's scan is of a fixed one."""
    usual = surface.weighting
    some = tests.where(slice(_SCANNED))
    radii = usual.cutoff * np.array([0.9, 1.1, 1.3, 1.6, 2, 2.5])
    settings = {
        "epsilon": [usual._replace(epsilon=value) for value in (0.001, 0.01, 0.03, 0.1, 0.3, 1)],
        "power": [usual._replace(power=value) for value in range(1, 8)],
        "cutoff": [usual._replace(cutoff=value, neighbours=0) for value in radii],
    }
    found: dict[str, Any] = {}
    for name, weightings in settings.items():
        varied = [
            dataclasses.replace(surface, weighting=weighting).potential(guide)
            for weighting in weightings
        ]
        energy, gradient = np.array(
            [[rms(part)[0] for part in errors_of(p, some)] for p in varied]
        ).T
        found[name] = {
            "x": [getattr(weighting, name) for weighting in weightings],
            "energy": energy,
            "gradient": gradient,
        }
    rho = surface.samples.space.measure(some.positions)[0]
    tree = surface.samples.tree
    found["cutoff"]["neighbours"] = [
        tree.query_ball_point(rho, r, return_length=True).mean() for r in radii
    ]
    return found


def analyse(surface: ImlsSurface, guide: Potential | None, tests: Points, floor: float) -> Analysis:
    analysis = Analysis()
    samples = surface.samples
    if len(tests.energies):
        energies, gradients = errors_of(surface.potential(guide), tests)
        analysis.results = {
            "rms_energy": Value(*rms(energies), "kcal/mol"),
            "rms_gradient": Value(*rms(gradients), "kcal/mol/angstrom"),
            "largest_error": Value(np.nanmax(np.abs(energies), initial=0), None, "kcal/mol"),
        }
        analysis.data["test"] = {
            "energy": (tests.energies - floor) / units.KCAL_PER_MOL,
            "error": energies,
        }
        if np.any(-energies * units.KCAL_PER_MOL > (surface.span[1] - surface.span[0]) / 2):
            analysis.warnings.append(
                explained(
                    "false-valley",
                    "The surface has a false valley: a test point lies far below its true energy. "
                    "Use the variable cut-off, more neighbours, or more points. The data can also "
                    "be the cause, if the engine's SCF fell into another state at some of them.",
                )
            )
        if failed := int(np.isnan(tests.energies).sum()):
            analysis.warnings.append(
                explained(
                    "engine-failed",
                    f"The engine failed on {failed} test points, which are left out.",
                )
            )
    analysis.results |= {
        "points": Value(len(samples.energies)),
        "points_with_images": Value(len(samples.rho)),
        "terms": Value(len(surface.exponents)),
        "cutoff": Value(surface.weighting.cutoff),
        "minimum_energy": Value(floor, None, "hartree"),
    }
    analysis.data["exponents"] = surface.exponents
    return analysis
