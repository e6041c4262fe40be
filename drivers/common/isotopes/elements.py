"""What holds for an element as a whole, in a run of `beta` or `harmonic`."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from ase.data import atomic_numbers
from scipy.special import logsumexp, softmax

from farm.basics.arrays import Floats
from farm.report.sentences import against_temperature, listed
from farm.runs.results import Value
from farm.runs.stored import Stored

_HEAVY = 48  # from cadmium on, the size of the nucleus matters
_NOTICEABLE = 1e-3  # permil


def bulk(data: Mapping[str, Any], element: str) -> Floats:
    """Rows of the value, its error and the harmonic value, for all the element's atoms together.

    An isotope ratio of the whole substance has the mean of beta, and not that of its logarithm.
    """
    atoms = data["atoms"]
    is_counted = np.isfinite(atoms["value"][0]) & np.isin(atoms["symbols"], element)
    mean = data["targets"][f"ln_beta_{element}"]
    logs = np.array([atoms["value"], atoms["harmonic"]])[..., is_counted] / 1000
    count = is_counted.sum()
    gains = 1000 * (logsumexp(logs, axis=2) - np.log(count) - logs.mean(axis=2))
    largest_weight = count * softmax(logs[0], axis=1).max(axis=1)
    return np.array(
        [mean["value"] + gains[0], largest_weight * mean["error"], mean["harmonic"] + gains[1]]
    )


def bulk_results(data: Mapping[str, Any]) -> dict[str, Value]:
    """For each element whose sites differ."""
    results = {}
    for name, mean in data["targets"].items():
        if (element := name.removeprefix("ln_beta_")) in atomic_numbers:
            value, error, _ = bulk(data, element)
            if np.abs(value - mean["value"]).max() > _NOTICEABLE:
                results[f"bulk_{name}"] = Value(value, error if error.any() else None, "permil")
    return results


def volume_sentences(elements: Iterable[str]) -> Iterator[str]:
    if heavy := [name for name in elements if atomic_numbers.get(name, 0) >= _HEAVY]:
        yield (
            f"For {listed(heavy)} that is the vibrational part alone. It leaves out the nuclear "
            "volume effect, which may be the larger part."
        )


def element_sentences(run: Stored) -> Iterator[str]:
    for name in run.results:
        if (element := name.removeprefix("bulk_ln_beta_")) != name:
            yield (
                f"For {element} that is the mean over unlike sites. An isotope ratio of the whole "
                f"substance has {against_temperature(run, name)}."
            )
    yield from volume_sentences(name.removeprefix("ln_beta_") for name in run.results)
