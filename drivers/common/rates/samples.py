"""All chains' samples with their MBAR weights, and the guide as a control variate."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from drivers.common.rates.layout import Layout
from drivers.common.statistics.mbar import Average, Mbar
from farm.basics.arrays import Floats

_CHANCE = 4.0  # standard errors


class Sampled(Protocol):
    """A chain, or any other sampler that records what a `Layout` describes."""

    @property
    def series(self) -> Floats:
        """A row for each sample."""

    def frames_near(self, surface: int) -> tuple[Floats, float]:
        """The rows that `keep_if_near` has kept, and the distance within which it lost none."""


Chain = TypeVar("Chain")
Ensembles = Mapping[str, Sequence[Sampled]]  # by the name of their window


def every_chain(ensembles: Mapping[str, Sequence[Chain]]) -> list[Chain]:
    return [chain for chains in ensembles.values() for chain in chains]


def has_samples(ensembles: Ensembles) -> bool:
    return bool(ensembles) and all(len(chain.series) for chain in every_chain(ensembles))


class MbarSamples(NamedTuple):
    """The rows of every chain's series, one chain after the other, and their weights."""

    mbar: Mbar
    samples: Floats

    @classmethod
    def of(cls, layout: Layout, ensembles: Ensembles) -> "MbarSamples":
        samples = np.concatenate([one.series for one in every_chain(ensembles)])
        lengths = [[len(one.series) for one in ensemble] for ensemble in ensembles.values()]
        return cls(Mbar(lengths, layout.biases(samples)), samples)

    def guide_factors(self, beta: float) -> Floats:
        """The factors that reweight the engine's samples to the guide's distribution."""
        exponents = beta * (self.samples[:, 0] - self.samples[:, -1])
        factors = np.exp(exponents - exponents.max())
        return np.asarray(factors / (self.mbar.weights @ factors))


def disagree(engine: Mbar, reweighted: Average, guide: Mbar, known: Average) -> Any:
    """Whether two estimates of the guide's own values differ by more than chance allows."""
    error = np.hypot(engine.error(reweighted.influence), guide.error(known.influence))
    return np.abs(reweighted.value - known.value) > _CHANCE * error


def with_control_variate(
    engine: Mbar, found: Average, reweighted: Average, guide: Mbar, known: Average
) -> tuple[Floats, Floats]:
    """Values and errors of what the engine's chains have `found`, with the guide as a control.

    The guide's value of the same quantity is estimated twice: `reweighted` from those same samples,
    and `known` from its own long chains. The difference has a mean of zero, and nearly the same
    noise as `found`. So much of it is subtracted as makes the error least: all for a good guide,
    and none for a useless one.
    """
    plus, minus = (engine.error(found.influence + k * reweighted.influence) ** 2 for k in (1, -1))
    guide_variance = guide.error(known.influence) ** 2
    share = np.clip(
        (plus - minus) / 4 / (engine.error(reweighted.influence) ** 2 + guide_variance), 0, 1
    )
    is_usable = np.isfinite(share + reweighted.value + known.value)
    is_usable &= ~disagree(engine, reweighted, guide, known)
    share, shift, guide_variance, noise = (
        np.where(is_usable, part, 0.0)
        for part in (share, reweighted.value - known.value, guide_variance, reweighted.influence)
    )
    variance = engine.error(found.influence - share * noise) ** 2 + share**2 * guide_variance
    return found.value - share * shift, np.sqrt(variance)
