"""What the [mc] table means for the chains: their restraints, and the columns of their samples."""

import numpy as np

from drivers.common.sampling.moves import Moves, Restraint, umbrella
from drivers.common.structure.coordinates import coordinates_of, wall_of
from drivers.common.structure.pairs import Pairs
from drivers.mc.chain import Rules
from drivers.mc.settings import McSettings
from farm.basics.arrays import Floats
from farm.basics.errors import InputError, suggest
from farm.chemistry.topology import Topology
from farm.inputs.expressions import Op, assemble
from farm.kernels.potential import Potential
from farm.runs.driver import Job


class Layout:
    """An ensemble is the free chains, whose name is empty, or one window's."""

    def __init__(self, job: Job, settings: McSettings) -> None:
        self.names = list(job.coordinates)
        self._settings = settings
        self.chains = {"": settings.chains} if settings.chains else {}
        self.chains |= {name: window.chains for name, window in settings.windows.items()}
        texts = {f"rates.{name}.only_if": rate.only_if for name, rate in settings.rates.items()}
        texts |= {f"windows.{name}.inside": own.inside for name, own in settings.windows.items()}
        self._conditions = {key: job.condition(key, text) for key, text in texts.items() if text}
        for table in ("rates", "windows"):
            for name, own in getattr(settings, table).items():
                if own.coordinate is not None and own.coordinate not in job.coordinates:
                    raise InputError(
                        f"mc.{table}.{name}.coordinate: '{own.coordinate}' is not in "
                        f"[coordinates]; {suggest(own.coordinate, self.names)}"
                    )
        self.restraints = {name: self._restraint(job, name) for name in self.chains}
        wall = wall_of(job, settings.wall)
        moves = Moves.of(Topology(job.system), 1 / settings.temperature, wall, settings.moves)
        if not moves.weights.any():
            raise InputError("mc.moves: none of these kinds of move applies to this system")
        self.rules = Rules(
            key=0,
            moves=moves,
            guide=Potential(0, np.zeros(1)),
            guide_steps=settings.guide_steps,
            plain_fraction=float(settings.plain_fraction if job.guide else 1),
            groups=settings.groups,
            is_tuning=False,
            keep_every=1,
            masses=job.system.masses,
            coordinates=coordinates_of(job),
            conditions=assemble(list(self._conditions.values())),
            pairs=Pairs.of(job.system).table,
        )

    def _restraint(self, job: Job, name: str) -> Restraint:
        restraint, window = Restraint(), self._settings.windows.get(name)
        if window and window.inside:
            restraint = Restraint(assemble([self._conditions[f"windows.{name}.inside"]]))
        if window and window.coordinate and window.width and window.center is not None:
            expression = job.coordinates[window.coordinate]
            period = 360.0 if [own.op for own in expression] == [Op.DIHEDRAL] else 0.0
            shape = float(window.center), float(window.width), period
            restraint = Restraint(restraint.inside, assemble([expression]), *shape)
        return restraint

    def values(self, samples: Floats, name: str) -> Floats:
        return samples[:, 1 + self.names.index(name)]

    def speeds(self, samples: Floats, name: str) -> Floats:
        return samples[:, 1 + len(self.names) + self.names.index(name)]

    def margins(self, samples: Floats, key: str) -> Floats:
        """Positive where a condition holds, and infinite if it is not given."""
        if key not in self._conditions:
            return np.full(len(samples), np.inf)
        return samples[:, 1 + 2 * len(self.names) + [*self._conditions].index(key)]

    def holds(self, samples: Floats, key: str) -> Floats:
        return np.where(self.margins(samples, key) >= 0, 1.0, 0.0)

    def bias(self, samples: Floats, name: str) -> Floats:
        """An ensemble's restraint, in kT."""
        bias = np.where(self.holds(samples, f"windows.{name}.inside"), 0.0, np.inf)
        if name and (coordinate := self._settings.windows[name].coordinate):
            _, _, centre, width, period = self.restraints[name]
            bias += umbrella(self.values(samples, coordinate) - centre, width, period)
        return bias
