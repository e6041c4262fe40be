"""Initial conditions. A start is an array of the positions and the velocities."""

import itertools
from collections.abc import Callable

import numpy as np

from drivers.common.sampling.ensembles import Draw, Ensemble
from drivers.common.structure.rigid import remove_rotation, turned
from drivers.qct.minima import Minima, align
from drivers.qct.molecules import Molecules, minima_of
from drivers.qct.settings import QctSettings
from farm.basics.arrays import Floats
from farm.scheduling.surfaces import Surface

_MATCHED = 1e-4  # of the energy


def thermal_quanta(frequencies: Floats, temperature: float) -> Floats:
    """The Bose-Einstein occupation of each mode, 1 / (exp(w / kT) - 1)."""
    if not temperature:
        return np.zeros(len(frequencies))
    return np.exp(-frequencies / temperature) / -np.expm1(-frequencies / temperature)


def chosen_quanta(settings: QctSettings, modes: int) -> Floats:
    return np.array([settings.quanta.get(str(mode + 1), 0.0) for mode in range(modes)], dtype=float)


def mode_energies(settings: QctSettings, frequencies: Floats) -> Floats:
    quanta = thermal_quanta(frequencies, settings.temperature)
    return frequencies * (0.5 + quanta + chosen_quanta(settings, len(frequencies)))


def _kinetic(velocities: Floats, masses: Floats) -> Floats:
    return np.asarray(np.sum(masses[:, None] * velocities**2, axis=(-2, -1)) / 2)


def _from_modes(minima: Minima, energies: Floats, phases: Floats, scale: float) -> Floats:
    # Both halves of a linear molecule's bend are in phase, or it would spin about the axis.
    phases = np.where(minima.is_twin, np.roll(phases, 1), phases)
    speeds = scale * np.sqrt(2 * energies)
    amounts = [speeds * np.cos(phases) / minima.frequencies, -speeds * np.sin(phases)]
    start: Floats = np.einsum("sk,kad->sad", amounts, minima.directions[0], order="C")
    start[0] += minima.positions[0]
    if minima.is_free:
        remove_rotation(start[0], start[1], minima.masses)
    return start


def _reshaped(start: Floats, molecule: Minima, vibrating: Floats) -> Floats:
    """A molecule that lies and moves as a whole like `start`, but vibrates like `vibrating`."""
    quaternion = np.array([1.0, 0.0, 0.0, 0.0])
    masses = molecule.masses
    centres = (masses @ start / masses.sum())[:, None]
    x, v = start - centres
    align(molecule, x, quaternion)
    rotation = np.array([turned(quaternion, 1.0, tuple(axis)) for axis in np.eye(3)])
    new = vibrating @ rotation
    vibration = v.copy()
    remove_rotation(x, vibration, masses)
    return np.asarray(new + centres + [0 * v, v - vibration])


def by_modes(
    settings: QctSettings, minima: Minima, molecules: Molecules, share: float
) -> Callable[[Floats, float], Floats]:
    """A function from the modes' phases and a scale to a start, with this share of their energies.

    Along the cluster's straight modes a molecule stretches as it turns. So where the molecules'
    own modes are followed, each is given its vibrations anew.
    """
    energies = share * mode_energies(settings, minima.frequencies)

    def start_at(phases: Floats, scale: float) -> Floats:
        start = _from_modes(minima, energies, phases, scale)
        spare = phases[::-1]
        for part, (first, last) in enumerate(itertools.pairwise(molecules.firsts)):
            molecule = minima_of(molecules, part)
            atoms = molecules.atoms[first[0] : last[0]]
            levels = share * mode_energies(settings, molecule.frequencies)
            vibrating = _from_modes(molecule, levels, spare[first[1] : last[1]], scale)
            start[:, atoms] = _reshaped(np.ascontiguousarray(start[:, atoms]), molecule, vibrating)
        if len(molecules.atoms):
            remove_rotation(start[0], start[1], minima.masses)
        return start

    return start_at


@np.errstate(invalid="ignore")  # an early guide may dip below its minimum
def normal_mode_starts(
    surface: Surface,
    start_at: Callable[[Floats, float], Floats],
    phases: Floats,
    masses: Floats,
    energy: float,
    floor: float | None,
) -> Floats:
    """One start for each row of phases.

    Given the minimum's energy as `floor`, each is scaled until it lies truly `energy` above that.
    """
    scales = np.ones(len(phases))
    starts = np.array([start_at(phase, 1) for phase in phases])
    left = np.arange(len(phases))
    powers = np.full(len(phases), 2.0)
    before = np.full(len(phases), np.nan)
    for _ in range(30):
        if floor is None or not len(left):
            break
        found = surface.evaluate(starts[left, 0], gradients=False, may_fail=True).energies
        excess = np.log((found - floor + _kinetic(starts[left, 1], masses)) / energy)
        # The secant method on the logarithms: the last step expected to remove `before`.
        power = powers[left] * (1 - excess / before[left])
        powers[left] = np.clip(np.nan_to_num(power, nan=2.0), 1, 8)
        before[left] = excess
        left = left[np.abs(excess) > _MATCHED]
        scales[left] *= np.exp(-before[left] / powers[left])
        for index in left:
            starts[index] = start_at(phases[index], scales[index])
    return starts


def sampled_start(ensemble: Ensemble, draw: Draw, rng: np.random.Generator) -> Floats:
    """Maxwell's velocities, or random ones of no spin that make up the total energy."""
    x = draw.state.x
    masses = ensemble.masses
    v = rng.standard_normal(x.shape) / np.sqrt(masses[:, None])
    if ensemble.is_free:
        v -= masses @ v / masses.sum()
    if ensemble.moves.beta:
        return np.array([x, v / np.sqrt(ensemble.moves.beta)])
    if ensemble.is_free:
        remove_rotation(x, v, masses)
    return np.array(
        [x, v * np.sqrt((ensemble.energy - draw.state.energy[0]) / _kinetic(v, masses))]
    )
