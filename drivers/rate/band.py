"""A guess of the saddle point, from a string of images between reactant and product.

The images begin with interpolated distances (Smidstrup et al., 2014). Each step relaxes them across
the string, all in one batch, and then spaces them evenly again (E et al., 2007).
"""

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.optimize import minimize
from scipy.spatial.distance import pdist, squareform

from drivers.rate.reaction import aligned
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.chemistry.elements import covalent_radius
from farm.runs.driver import Job
from farm.scheduling.surfaces import Surface

IMAGES, USUAL_STEPS = 9, 15  # between the two ends
_MOST_STEPS = 50
_LONGEST_STEP = 0.15  # bohr
_SETTLED = 0.004  # of the barrier: the change of the highest energy in one step
_TETHER = 0.002  # to the straight line between the ends
_SHAKE = 0.05  # bohr, so that the images of a straight molecule can bend
# The model's stiffness of a bond, its fall for each bohr, the share of it across the bond, and that
# of an atom by itself. All in atomic units.
_BOND, _FALL, _ACROSS, _ALONE = 0.45, 2.0, 0.15, 0.01


def model_hessian(job: Job, x: Floats) -> Floats:
    """Springs between all atoms, which weaken with their distance."""
    radii = np.array([*map(covalent_radius, job.system.symbols)])
    apart = x[:, None] - x
    distances = np.linalg.norm(apart, axis=2) + 1e3 * np.eye(len(x))
    springs = _BOND * np.exp(-_FALL * np.maximum(distances - radii - radii[:, None], -0.3))
    along = apart / distances[..., None]
    blocks = -springs[..., None, None] * (
        along[..., None] * along[..., None, :] + _ACROSS * np.eye(3)
    )
    blocks[np.diag_indices(len(x))] = -blocks.sum(axis=1)
    return np.asarray(blocks.swapaxes(1, 2).reshape(x.size, -1) + _ALONE * np.eye(x.size))


def _with_distances(start: Floats, straight: Floats, distances: Floats) -> Floats:
    """The geometry near `start` that has nearly these distances. The short ones count most."""

    def misfit(flat: Floats) -> tuple[float, Floats]:
        x = flat.reshape(start.shape)
        now = pdist(x) + 1e-9
        misses = np.log(now / distances)
        weights = 10 / distances**2
        pulls = squareform(2 * weights * misses / now**2)
        gradient = pulls.sum(axis=1)[:, None] * x - pulls @ x + 2 * _TETHER * (x - straight)
        return weights @ misses**2 + _TETHER * np.sum((x - straight) ** 2), gradient.ravel()

    return np.asarray(minimize(misfit, start.ravel(), jac=True).x.reshape(start.shape))


def _interpolated(start: Floats, end: Floats, is_free: bool) -> Floats:
    if not is_free:
        return np.linspace(start, end, IMAGES + 2)
    end = aligned(end, start, np.ones(len(end)))
    rng = np.random.default_rng(0)
    images = [start]
    for share in np.linspace(0, 1, 3 * IMAGES)[1:-1]:
        distances = (1 - share) * pdist(start) + share * pdist(end)
        shaken = images[-1] + rng.normal(0, _SHAKE, start.shape)
        images.append(_with_distances(shaken, start + share * (end - start), distances))
    return np.array([*images, end])


def _evenly_spaced(images: Floats, is_free: bool) -> Floats:
    images = images.copy()
    for at in range(1, len(images)) if is_free else ():
        images[at] = aligned(images[at], images[at - 1], np.ones(images.shape[1]))
    lengths = np.cumsum([0, *np.linalg.norm(np.diff(images, axis=0), axis=(1, 2)) + 1e-9])
    line = make_interp_spline(lengths, images, k=1)
    return np.asarray(line(np.linspace(0, lengths[-1], IMAGES + 2)))


def _tangent(images: Floats, energies: Floats, at: int) -> Floats:
    """Towards the higher neighbour, which keeps the string from kinking."""
    before, here, after = energies[at - 1 : at + 2]
    first, last = at - (not before < here < after), at + (not before > here > after)
    return np.asarray((images[last] - images[first]).ravel())


def highest_image(
    surface: Surface, job: Job, start: Floats, end: Floats, stiffness: float | None
) -> tuple[Floats, Floats]:
    """With the string's direction there. Only a system in a field needs a `stiffness`."""
    is_free = stiffness is None
    images = _interpolated(start, end, is_free)
    ends = surface.evaluate(images[[0, -1]]).energies
    tops = []
    for _ in range(_MOST_STEPS):
        images = _evenly_spaced(images, is_free)
        found = surface.evaluate(images[1:-1])
        energies = np.array([ends[0], *found.energies, ends[1]])
        top = 1 + int(found.energies.argmax())
        tops.append(energies[top] - ends.min())
        if len(tops) > 3 and np.ptp(tops[-3:]) < 2 * _SETTLED * abs(tops[-1]):
            break
        tangents = [_tangent(images, energies, at) for at in range(1, IMAGES + 1)]
        for x, gradient, tangent in zip(images[1:-1], found.gradients, tangents, strict=True):
            matrix = stiffness * np.eye(x.size) if stiffness else model_hessian(job, x)
            down, along = np.linalg.solve(matrix, np.transpose([-gradient.ravel(), tangent])).T
            step = down - along * (tangent @ down) / (tangent @ along)
            x += step.reshape(x.shape) / max(1.0, np.abs(step).max() / _LONGEST_STEP)
    if energies[top] < ends.max():
        raise RunError(
            "there is no barrier between the reactant and the product, so they have no rate. If "
            "you know of a low one, give its geometry in rate.saddle"
        )
    return images[top], images[top + 1] - images[top - 1]
