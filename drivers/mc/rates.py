"""Transition-state rates, each at the top of its barrier."""

import numpy as np

from drivers.common.rates.dividing_surface import rate_of
from drivers.common.rates.layout import Layout
from drivers.common.rates.samples import MbarSamples, disagree, with_control_variate
from drivers.common.structure.coordinates import unit_of
from farm.basics.advice import explained
from farm.chemistry import units
from farm.runs.driver import Job
from farm.runs.results import Analysis, Value

_ROUGH = 0.3  # a rate's relative error


class Rates:
    """`guide` has the samples of long chains on that alone, if they are to sharpen the rates."""

    def __init__(
        self,
        analysis: Analysis,
        job: Job,
        temperature: float,
        layout: Layout,
        engine: MbarSamples,
        guide: MbarSamples | None,
    ) -> None:
        self._analysis = analysis
        self._job = job
        self._temperature = temperature
        self._layout = layout
        self._engine = engine
        self._guide = guide

    def add(self, name: str) -> None:
        """A transmission coefficient makes up for a surface's place, so then that stays."""
        settings = self._layout.rates[name]
        top: float | None = settings.surface
        if not settings.transmission:
            top = self._layout.barrier_top(name, *self._engine)
        rate = as_given = self._through(name, settings.surface)
        if top != settings.surface:
            rate = Value(np.nan, np.nan, rate.unit) if top is None else self._through(name, top)
        # Two standard errors either way, on the logarithm, so that it stays positive.
        interval = rate.value * np.exp(np.array([-2, 2]) * rate.error / rate.value)
        self._analysis.results |= {
            f"rate_{name}": rate,
            f"interval_{name}": Value(interval, None, rate.unit),
            f"surface_{name}": Value(top, None, unit_of(self._job, settings.coordinate)),
            f"flux_{name}": as_given,
        }
        if top is None:
            text = (
                f"The profile along {settings.coordinate} still rises where the samples end, so "
                f"rate_{name} is null. Add windows further towards the product."
            )
            self._warn(explained("no-barrier-top", text))
        elif not rate.error < _ROUGH * rate.value:
            text = (
                f"Few samples lie near the surface of rate_{name}, so it is "
                f"{'rough' if np.isfinite(rate.value) else 'null'}. Raise steps, or add a window "
                f"around {settings.coordinate} = {top:.4g} under [mc.windows.NAME]."
            )
            self._warn(explained("few-at-the-surface", text))

    def _warn(self, warning: str) -> None:
        if warning not in self._analysis.warnings:
            self._analysis.warnings.append(warning)

    def _through(self, name: str, surface: float) -> Value:
        natural = self._job.natural
        per_time, unit = (1.0, "natural") if natural else (1e15 * units.FEMTOSECOND, "1/s")
        log_flux, relative_error = self._log_flux(name, surface)
        value = np.float64(per_time * rate_of(log_flux, self._temperature))
        return Value(value, value * relative_error, unit)

    def _log_flux(self, name: str, at: float) -> tuple[float, float]:
        """The logarithm of the flux through a surface, and its standard error."""
        layout = self._layout
        engine = self._engine
        if (found := layout.surface(name, *engine, at=at).flux()) is None:
            return np.nan, np.nan
        value, error = found.log.value, engine.mbar.error(found.log.influence)
        if guide := self._guide:
            to_guide = engine.guide_factors(1 / self._temperature)
            again = layout.surface(name, *engine, to_guide, at).flux(found.reach)
            if again and (known := layout.surface(name, *guide, at=at).flux()):
                if disagree(engine.mbar, again.log, guide.mbar, known.log)[0]:
                    text = (
                        f"The chains on the guide alone contradict the others about rate_{name}, "
                        "so they were not used for it. Some are trapped or too short: add windows."
                    )
                    self._warn(explained("guide-chains-unused", text))
                value, error = with_control_variate(
                    engine.mbar, found.log, again.log, guide.mbar, known.log
                )
        return float(value[0]), float(error[0])
