"""Which candidates become a surface's next points."""

import numpy as np

from drivers.common.interpolation.fit import lower_degree
from drivers.common.interpolation.settings import ImlsSettings
from farm.basics.arrays import Floats
from farm.engines.imls.surface import ImlsSurface
from farm.kernels.potential import predict

_REMOTE = 3  # every so manyth point is the one furthest from the data


def choose(surface: ImlsSurface, candidates: Floats, count: int, settings: ImlsSettings) -> Floats:
    """In order of merit and apart from each other. A smaller batch is a larger one's start.

    Fits of any degree agree where the energy is flat, as it is between parting fragments, so an
    adaptive choice also takes the most remote candidates. Trajectories go there all the same.
    """
    space = surface.samples.space
    rho = space.measure(candidates)[0]
    apart = surface.samples.tree.query(rho)[0]
    merit = -np.arange(len(rho), dtype=float)
    room = np.full(len(rho), np.median(apart))
    if settings.adaptive:
        high, low = (
            predict(fit.potential(), candidates)[0] for fit in (surface, lower_degree(surface))
        )
        merit = np.nan_to_num(np.abs(high - low), nan=np.inf)
        room = 0.8 * apart
    chosen: list[int] = []
    for leniency in (1, 0.5, 0.1):
        least = np.maximum(leniency * room, settings.min_distance or 1e-3)
        while len(chosen) < count and (is_free := apart > least).any():
            is_remote = settings.adaptive and len(chosen) % _REMOTE == _REMOTE - 1
            at = int(np.where(is_free, apart if is_remote else merit, -np.inf).argmax())
            chosen.append(at)
            images = space.with_images(rho[[at]])
            apart = np.minimum(apart, np.linalg.norm(rho[:, None] - images, axis=2).min(axis=1))
    return candidates[chosen]
