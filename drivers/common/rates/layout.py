"""The windows and rates of a job: each window's restraint, and the columns of a sample.

A sample has the energy, the coordinates, their speeds, and the margins of the conditions.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from drivers.common.rates.barrier_top import Profile
from drivers.common.rates.dividing_surface import DividingSurface
from drivers.common.rates.settings import SurfaceRateSettings, WindowSettings
from drivers.common.sampling.restraints import Restraint, umbrella
from drivers.common.statistics.mbar import Mbar
from farm.basics.arrays import Floats, Integers
from farm.basics.errors import InputError, suggest
from farm.inputs.expressions import Op, assemble
from farm.runs.driver import Job


class Layout:
    """An ensemble is one window's chains, or the `free` ones, whose name is empty."""

    def __init__(
        self,
        job: Job,
        free: int,
        windows: Mapping[str, WindowSettings],
        rates: Mapping[str, SurfaceRateSettings],
    ) -> None:
        self.names = list(job.coordinates)
        self.rates = rates
        self._windows = windows
        self.chains = {"": free} if free else {}
        self.chains |= {name: window.chains for name, window in windows.items()}
        texts = {f"rates.{name}.only_if": rate.only_if for name, rate in rates.items()}
        texts |= {f"windows.{name}.inside": window.inside for name, window in windows.items()}
        self._conditions = {key: job.condition(key, text) for key, text in texts.items() if text}
        self.conditions = assemble(list(self._conditions.values()))
        used: dict[str, str | None] = {f"rates.{key}": rates[key].coordinate for key in rates}
        used |= {f"windows.{key}": windows[key].coordinate for key in windows}
        for key, coordinate in used.items():
            if coordinate is not None and coordinate not in job.coordinates:
                raise InputError(
                    f"{job.driver_name}.{key}.coordinate: '{coordinate}' is not in "
                    f"[coordinates]; {suggest(coordinate, self.names)}"
                )
        self.restraints = {name: self._restraint(job, name) for name in self.chains}
        self.transmitted = [name for name, rate in rates.items() if rate.transmission]

    def visited(self, job: Job) -> list[Restraint]:
        """Where a guide has to hold: in each window, and on the far side of each surface."""
        restraints = [*self.restraints.values()]
        for name in self.transmitted:
            rate = self.rates[name]
            text = f"{rate.coordinate} {'<' if rate.reactant == 'above' else '>'} {rate.surface!r}"
            restraints.append(Restraint(assemble([job.condition(f"rates.{name}", text)])))
        return restraints

    def surfaces(self) -> tuple[Integers, Floats]:
        """For each rate that has a transmission coefficient, two columns and the surface's value.

        The columns are the samples' own: the coordinate, and the condition or else -1.
        """
        rates = {name: self.rates[name] for name in self.transmitted}
        columns = [
            (1 + self.names.index(rate.coordinate), self._column(f"rates.{name}.only_if"))
            for name, rate in rates.items()
        ]
        levels = np.array([rate.surface for rate in rates.values()], dtype=float)
        return np.array(columns, dtype=np.int64).reshape(-1, 2), levels

    def _column(self, key: str) -> int:
        is_given = key in self._conditions
        return 1 + 2 * len(self.names) + [*self._conditions].index(key) if is_given else -1

    def _restraint(self, job: Job, name: str) -> Restraint:
        restraint = Restraint()
        window = self._windows.get(name)
        if window and window.inside:
            restraint = Restraint(assemble([self._conditions[f"windows.{name}.inside"]]))
        if window and window.coordinate and window.width and window.center is not None:
            expression = job.coordinates[window.coordinate]
            period = 360.0 if [operation.op for operation in expression] == [Op.DIHEDRAL] else 0.0
            shape = float(window.center), float(window.width), period
            restraint = Restraint(restraint.inside, assemble([expression]), *shape)
        return restraint

    def surface(
        self, name: str, mbar: Mbar, samples: Floats, factors: Any = 1.0, at: float | None = None
    ) -> DividingSurface:
        """That of a rate, or one that is parallel to it. The samples count with these factors."""
        rate = self.rates[name]
        rate = rate if at is None else rate.model_copy(update={"surface": at})
        holds = self.holds(samples, f"rates.{name}.only_if")
        q, speeds = self.values(samples, rate.coordinate), self.speeds(samples, rate.coordinate)
        return DividingSurface(mbar, rate, q, speeds, holds * factors)

    def barrier_top(self, name: str, mbar: Mbar, samples: Floats) -> float | None:
        """The coordinate's value at the top of a rate's profile. None if that is still rising."""
        rate = self.rates[name]
        forwards = 1 if rate.reactant == "below" else -1
        offsets = forwards * (self.values(samples, rate.coordinate) - rate.surface)
        holds = self.holds(samples, f"rates.{name}.only_if")
        top = Profile(mbar, offsets, self.speeds(samples, rate.coordinate) * holds).top()
        return None if top is None else rate.surface + forwards * top

    def values(self, samples: Floats, name: str) -> Floats:
        return samples[:, 1 + self.names.index(name)]

    def speeds(self, samples: Floats, name: str) -> Floats:
        return samples[:, 1 + len(self.names) + self.names.index(name)]

    def margins(self, samples: Floats, key: str) -> Floats:
        """Positive where a condition holds, and infinite if it is not given."""
        if key not in self._conditions:
            return np.full(len(samples), np.inf)
        return samples[:, self._column(key)]

    def holds(self, samples: Floats, key: str) -> Floats:
        return np.where(self.margins(samples, key) >= 0, 1.0, 0.0)

    def biases(self, samples: Floats) -> Floats:
        """Each ensemble's restraint, in kT: (samples, ensembles)."""
        return np.column_stack([self._bias(samples, name) for name in self.chains])

    def _bias(self, samples: Floats, name: str) -> Floats:
        bias = np.where(self.holds(samples, f"windows.{name}.inside"), 0.0, np.inf)
        if name and (coordinate := self._windows[name].coordinate):
            _, _, centre, width, period = self.restraints[name]
            bias += umbrella(self.values(samples, coordinate) - centre, width, period)
        return bias
