"""The frames that a guide is fitted to: beside the path, its instantons and its windows."""

import contextlib
from functools import partial

import numpy as np

from drivers.common.guides.learner import Explorer, Round
from drivers.common.guides.rings import beads_of
from drivers.common.guides.sampling import in_pieces
from drivers.common.rings.modes import harmonic_path
from drivers.common.rings.polymer import SOFTEST
from drivers.common.rings.switch import linear
from drivers.rate.band import model_hessian
from drivers.rate.harmonic import HarmonicTheory
from drivers.rate.path import ReactionPath
from drivers.rate.tunnelling import Landscape, Tunnelling
from drivers.rate.windows import Umbrellas
from farm.basics.arrays import Floats
from farm.basics.errors import RunError
from farm.runs.live import Run

_TRUSTED = 3  # the first round whose guide is searched for instantons
_WIDTHS = 0.15, 0.8  # of a displacement, as shares of the zero-point motion
_BEADS, _LEGS = 8, 60  # of a ring in a window. A leg is ten steps
_HOTTER = 1.3
_BEYOND = 3  # windows from the top towards the product, where the summit may turn out to be


def _displaced(
    harmonic: HarmonicTheory, centre: Floats, temperature: float, rng: np.random.Generator
) -> Floats:
    job = harmonic.reaction.job
    masses = job.system.masses.repeat(centre.shape[1])
    bead = harmonic_path(
        centre, model_hessian(job, centre), masses, 1 / temperature, 32, SOFTEST, rng
    )[0]
    return np.asarray(centre + rng.uniform(*_WIDTHS) * (bead.reshape(centre.shape) - centre))


def _tunnelling_paths(
    harmonic: HarmonicTheory,
    path: ReactionPath,
    engine: Landscape,
    run: Run,
    request: Round,
    temperature: float,
) -> list[Floats]:
    """They cut the path's corner. An early guide may have none."""
    masses = np.min([*harmonic.reaction.masses.values()], axis=0)
    tunnelling = Tunnelling(harmonic, masses, engine)
    found = []
    with contextlib.suppress(RunError):
        guide = engine.on(run.surface(request.guide), harmonic)
        found.append(tunnelling.rough_beads(guide, temperature))
        if engine.well and harmonic.is_symmetric(masses):
            kink = tunnelling.kink(guide, path, is_rough=True).positions
            found.append(kink[np.linalg.norm(np.gradient(kink, axis=0), axis=(1, 2)) > 0.01])
    return [beads for beads in found if len(beads)]


def _in_windows(umbrellas: Umbrellas, run: Run, request: Round, count: int) -> Floats:
    """The top and the reactant get the most, since the engine is compared with the guide there."""
    windows = umbrellas.first_windows() + umbrellas.first_windows(to_the_product=True)[1:_BEYOND]
    windows += 2 * [umbrellas.top, umbrellas.reactant]
    masses = umbrellas.job.system.masses

    def frames(number: int) -> Floats:
        rng = umbrellas.job.rng(0, request.number, number, 1)
        begin = partial(umbrellas.polymer, windows[number], linear(masses, masses, 0), rng)
        return np.array([*beads_of(begin, request.guide, _LEGS, 1 + count // len(windows))])

    return in_pieces(run, request, frames, len(windows))


def path_explorer(
    harmonic: HarmonicTheory,
    path: ReactionPath,
    engine: Landscape,
    temperatures: list[float],
    has_windows: bool,
) -> Explorer:
    job = harmonic.reaction.job
    coldest, hottest = min(temperatures), max(temperatures)
    # Nothing far below the reactant matters, and the two stationary points matter most.
    along = path.positions[path.energies > path.energies[0] - 0.3 * harmonic.barrier]
    points = np.array([point.positions for point in (engine.top, engine.well) if point])

    def sample(run: Run, request: Round) -> Floats:
        rng = job.rng(0, request.number, 0, 0, 4)
        groups = [along, along, points]
        if request.number >= _TRUSTED:
            groups += 2 * _tunnelling_paths(harmonic, path, engine, run, request, coldest)
        count = request.frames // (3 if has_windows else 1)
        centres = [rng.choice(groups[number % len(groups)]) for number in range(count)]
        frames = np.array([_displaced(harmonic, centre, hottest, rng) for centre in centres])
        if not has_windows:
            return frames
        temperature = _HOTTER * hottest if request.number % 2 else coldest
        beads = min(Umbrellas(harmonic, path, temperature, None).beads // 2, 2 * _BEADS)
        umbrellas = Umbrellas(harmonic, path, temperature, max(beads, _BEADS))
        return np.concatenate([frames, _in_windows(umbrellas, run, request, 2 * count)])

    return sample
