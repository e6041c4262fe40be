"""The transmission coefficient, by reactive flux: eqs. 3 and 4 of Iftimie et al. (2000).

    kappa(t) = <theta(q(t)) dq/dt delta(q)> / <theta(dq/dt) dq/dt delta(q)>

The starts are the chains' own samples, from a slab about the surface so thin that the flux is the
same throughout. Each is picked by its share of the flux, and run with a velocity v across the
surface and with -v. kappa is then the share of the first that lie ahead, less that of the second.
"""

from typing import NamedTuple

import numpy as np

from drivers.common.guides.growth import Guide
from drivers.common.rates.layout import Layout
from drivers.common.rates.observing import DISTANCE, SAMPLE, WHEN
from drivers.common.rates.samples import Ensembles, MbarSamples, every_chain
from drivers.common.rates.trajectories import FluxSetup, FluxTrajectory
from drivers.common.statistics.estimates import pooled_mean
from drivers.common.structure.coordinates import differentiate
from farm.basics.advice import explained
from farm.basics.arrays import Floats, Integers
from farm.basics.digests import short_digest
from farm.basics.errors import InputError
from farm.chemistry import units
from farm.inputs.expressions import Code, assemble
from farm.runs.driver import Job
from farm.runs.live import Run
from farm.runs.results import Analysis, Stage, Value

_GROUPS = 40  # of successive frames, whose scatter gives the error bar
_FEW = 15  # different frames
_DRIFT = 0.05  # of kappa, over the last third of the time
_FREE = 0.3  # a trajectory whose speed along the coordinate has changed by less has felt no force


class _Starts(NamedTuple):
    """One entry for each pair of trajectories."""

    x: Floats
    v: Floats
    speeds: Floats  # dq/dt
    groups: Integers


def _pick(weights: Floats, count: int, rng: np.random.Generator) -> Integers:
    """Systematic resampling: each entry comes as nearly as often as its weight says, in order."""
    totals = np.cumsum(weights)
    marks = totals[-1] * (np.arange(count) + rng.random()) / count
    return np.asarray(np.searchsorted(totals, marks))


class Transmission:
    """The trajectories of one rate."""

    def __init__(self, job: Job, layout: Layout, name: str, temperature: float, wall: Code) -> None:
        self._job = job
        self._layout = layout
        self._name = name
        self._temperature = temperature
        self._rate = layout.rates[name]
        settings = self._rate.transmission
        assert settings is not None
        if settings.on == "guide" and not job.guide:
            raise InputError(
                f"{job.driver_name}.rates.{name}.transmission.on: the job has no [guide]"
            )
        if settings.on == "engine" and job.ladder:
            raise InputError(
                f"{job.driver_name}.rates.{name}.transmission.on: with a ladder the engine gives "
                'no gradients, so write "guide"'
            )
        is_faithful = job.guide is not None and job.guide.is_faithful
        self.is_on_guide = settings.on == "guide" if settings.on else is_faithful
        self.stage = Stage(
            f"transmission {name}", -(-settings.trajectories // 2) * 2, 1, settings.steps
        )
        coordinate = assemble([job.coordinates[self._rate.coordinate]])
        self._setup = FluxSetup.of(
            settings.timestep, settings.steps, job.system.masses, coordinate, wall
        )
        self._starts: _Starts | None = None
        self._trajectories: list[FluxTrajectory] = []

    def _slab(self, ensembles: Ensembles) -> tuple[Floats, Floats] | None:
        """The frames near the surface, chain by chain and step by step, and their fluxes."""
        layout = self._layout
        mbar, samples = MbarSamples.of(self._layout, ensembles)
        if (flux := layout.surface(self._name, mbar, samples).flux()) is None:
            return None
        index = layout.transmitted.index(self._name)
        kept, reaches = zip(
            *(one.frames_near(index) for one in every_chain(ensembles)), strict=True
        )
        reach = min(flux.flat, *reaches)
        rows = np.concatenate(
            [of_chain[np.argsort(of_chain[:, WHEN], kind="stable")] for of_chain in kept]
        )
        if not len(rows := rows[rows[:, DISTANCE] < reach, SAMPLE:]):
            return None
        near, frames = np.split(rows, [samples.shape[1]], axis=1)
        weights = mbar.relative_weights(layout.biases(near))
        shape = -1, *self._job.system.positions.shape
        return frames.reshape(shape), weights * layout.speeds(near, self._rate.coordinate)

    def _draw(self, frames: Floats, fluxes: Floats) -> _Starts:
        """Maxwell's velocities, but for the component across the surface, which is Rayleigh's."""
        rng = self._job.rng(5, self._layout.transmitted.index(self._name))
        x = frames[_pick(fluxes, self.stage.walkers // 2, rng)]
        roots = np.sqrt(self._setup.masses)[:, None]
        normals = np.array([differentiate(self._setup.coordinate, start)[0] for start in x]) / roots
        lengths = np.linalg.norm(normals, axis=(1, 2))
        normals /= lengths[:, None, None]
        scaled = rng.standard_normal(x.shape)
        across = rng.rayleigh(size=len(x))
        scaled += (across - np.einsum("pak,pak->p", scaled, normals))[:, None, None] * normals
        numbers = np.cumsum(np.diff(x, axis=0, prepend=x[:1]).any(axis=(1, 2)))  # of the frames
        groups = np.searchsorted(numbers, numbers) * _GROUPS // len(x)
        speed = np.sqrt(self._temperature)
        return _Starts(x, speed * scaled / roots, speed * across * lengths, groups)

    def run(self, run: Run, guide: Guide, ensembles: Ensembles) -> None:
        if (slab := self._slab(ensembles)) is None:
            return
        self._starts = starts = self._draw(*slab)
        pairs = zip(starts.x, starts.v, strict=True)
        self._trajectories = [
            FluxTrajectory(self._setup, x, sign * v) for x, v in pairs for sign in (1, -1)
        ]
        # Longer chains give other starts, and a finished run may be given other trajectories.
        setup = self._setup
        digest = short_digest(
            np.append(starts.v, [setup.timestep, setup.marks[-1], self.is_on_guide])
        )
        name = f"{self.stage.name} ({short_digest(starts.x)}, {digest})"
        if self.is_on_guide:
            guide.walk_and_check(run, name, self._trajectories)
        else:
            run.walk(name, self._trajectories)

    @np.errstate(all="ignore")
    def add_to(self, analysis: Analysis) -> None:
        name = self._name
        results = analysis.results
        where = "guide" if self.is_on_guide else "engine"
        is_finished = self._trajectories and all(one.is_finished() for one in self._trajectories)
        kappa, error = self._plateau(analysis) if is_finished else (np.nan, np.nan)
        rate, rate_error, unit = results[f"rate_{name}"]
        results[f"transmission_{name}"] = Value(kappa, error, f"on the {where}")
        combined = np.hypot(kappa * rate_error, error * rate)
        results[f"corrected_rate_{name}"] = Value(kappa * rate, combined, unit)

    def _plateau(self, analysis: Analysis) -> tuple[float, float]:
        """kappa at the end, with its error. Adds the whole curve, and any warnings."""
        assert self._starts is not None
        name = self._name
        times = self._setup.marks * self._setup.timestep
        series = [trajectory.state.values for trajectory in self._trajectories]
        values = np.reshape(series, (-1, 2, len(times)))
        is_whole = np.isfinite(values).all(axis=(1, 2))
        if lost := int(np.sum(~is_whole)):
            analysis.warnings.append(
                explained(
                    "engine-failed",
                    f"The engine failed in {lost} of the {len(values)} pairs of trajectories of "
                    f"transmission_{name}. They are left out, which may bias it.",
                )
            )
        moved = (values - values[:, :, :1])[is_whole]
        curves = np.subtract(moved[:, 0] > 0, moved[:, 1] > 0, dtype=float)
        curves[:, 0] = 1.0
        change = curves[:, -1] - curves[:, 2 * len(times) // 3]
        members = self._starts.groups[is_whole] == np.unique(self._starts.groups[is_whole])[:, None]
        means, errors = pooled_mean(
            members @ np.column_stack([curves, change]), members.sum(axis=1)
        )
        # Pairs that all end alike have no scatter, though the next one may end otherwise.
        errors[1:-1] = np.maximum(errors[1:-1], 1 / (len(curves) + 1))
        *_, kappa, drift = means
        *_, error, drift_error = errors
        size, unit = (1.0, "natural") if self._job.natural else (units.FEMTOSECOND, "fs")
        curve = {"time": times / size, "unit": unit, "value": means[:-1], "error": errors[:-1]}
        analysis.data.setdefault("transmission", {})[name] = curve
        flown = moved[:, :, -1] / (np.outer(self._starts.speeds[is_whole], [1, -1]) * times[-1])
        is_free = np.mean(np.abs(flown - 1) < _FREE) > 0.6
        if is_free or abs(drift) > max(2 * drift_error, _DRIFT * abs(kappa)):
            why = f"it changed by {drift:+.2f} over the last third of the time"
            analysis.warnings.append(
                explained(
                    "no-plateau",
                    f"transmission_{name} has no plateau: "
                    f"{'the trajectories have hardly left the surface' if is_free else why}. "
                    "Lengthen its duration. If it still falls, the product does not last.",
                )
            )
        if (frames := len(np.unique(self._starts.x, axis=0))) < min(_FEW, len(values)):
            analysis.warnings.append(
                explained(
                    "few-at-the-surface",
                    f"Only {frames} frames lie on the surface of transmission_{name}, so it is "
                    "rough. Raise steps, or add a narrow window there.",
                )
            )
        return float(kappa), float(error)
