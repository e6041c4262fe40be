"""The rates, the isotope effects and their warnings."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import softmax

from drivers.rate.electronic import degeneracy_ratio
from drivers.rate.harmonic import HarmonicTheory
from drivers.rate.path import ReactionPath, in_words
from drivers.rate.rpmd import RingResults
from drivers.rate.settings import RateSettings
from drivers.rate.tunnelling import Landscape, Tunnelled
from farm.basics.advice import explained
from farm.basics.arrays import Floats
from farm.chemistry import units
from farm.runs.results import Analysis, Value

_PER_SECOND = 1e15 * units.FEMTOSECOND
_CUBIC_CENTIMETRE = (1e8 * units.ANGSTROM) ** 3
REFERENCE = 300  # K, in the modified Arrhenius form
_LOW = 2.0  # kT: the least barrier that separates two states
_ALIKE = 1e-3  # of the barrier, and of its width
_FREE_ROTOR = 20 * units.WAVENUMBER
_POOR, _UNDECIDED = 0.5, 0.05
_DOUBTFUL = 0.3  # the relative error of a tunnelling factor that the guide alone leaves


@dataclass
class Findings:
    """What a run has so far. The lists gain an entry for each isotopologue, or each temperature."""

    harmonic: HarmonicTheory
    path: ReactionPath
    engine: Landscape
    lost: int  # the searches for a conformer that failed
    doubtful: HarmonicTheory | None = None  # with a ladder's fits to half their points
    doubtful_engine: Landscape | None = None
    tunnelled: list[Tunnelled] = field(default_factory=list)
    splittings: dict[str, tuple[float, float] | None] = field(default_factory=dict)
    sampled: list[RingResults] = field(default_factory=list)

    def has_splitting(self, masses: Floats) -> bool:
        """Whether one path joins two wells that are alike."""
        has_one_path = not self.harmonic.is_unbound and self.harmonic.paths(masses) == 1
        return has_one_path and self._has_like_wells(masses)

    def _has_like_wells(self, masses: Floats) -> bool:
        """A molecule's saddle point shows that by its symmetry, and a model's by its two sides."""
        if self.harmonic.is_free:
            return self.harmonic.is_symmetric(masses)
        path = self.path
        first, last = np.abs(path.lengths(masses)[[0, -1]])
        is_level = np.ptp(path.energies[[0, -1]]) < _ALIKE * self.harmonic.barrier
        return bool(is_level and abs(first - last) < 10 * _ALIKE * last)


@dataclass
class _Rates:
    """A row for each isotopologue. The errors of all but the first are those of their ratios."""

    logs: Floats
    errors: Floats

    @classmethod
    def of(cls, logs: Floats, doubts: Floats) -> "_Rates":
        """Each isotopologue has rows of `doubts`, whose signs let them cancel in a ratio."""
        relative = np.concatenate([doubts[:1], doubts[1:] - doubts[0]])
        return cls(logs, np.linalg.norm(relative, axis=1))


def _ln_rates(harmonic: HarmonicTheory, temperatures: Any) -> Floats:
    masses = harmonic.reaction.masses.values()
    return np.array([[harmonic.ln_rate(each, T) for T in temperatures] for each in masses])


def _theories(found: Findings, settings: RateSettings) -> dict[str, _Rates]:
    """By the word in their results' names. The job's own method has none, once it has finished."""
    logs = _ln_rates(found.harmonic, settings.temperatures)
    doubts = (_ln_rates(found.doubtful or found.harmonic, settings.temperatures) - logs)[:, None]
    theories = {"harmonic": _Rates.of(logs, doubts)}
    if len(found.tunnelled) == len(logs):
        every = np.concatenate([doubts, [one.doubts for one in found.tunnelled]], axis=1)
        theories["instanton"] = _Rates.of(logs + [one.ln_factors for one in found.tunnelled], every)
    if len(found.sampled) == len(settings.temperatures):
        theories["rpmd"] = _Rates(*np.transpose([one.ln_rates for one in found.sampled], (1, 2, 0)))
    named = {f"_{key}": rates for key, rates in reversed(theories.items())}
    if wanted := named.pop(f"_{settings.method}", None):
        return {"": wanted} | named | {"_harmonic": theories["harmonic"]}
    return named


def _rate_unit(harmonic: HarmonicTheory) -> tuple[float, str]:
    """A rate in atomic units is to be multiplied by it."""
    if harmonic.reaction.job.natural:
        return 1.0, "natural"
    if harmonic.reaction.is_bimolecular:
        return _PER_SECOND / _CUBIC_CENTIMETRE, "cm3/molecule/s"
    return _PER_SECOND, "1/s"


def _value(logs: Floats, errors: Floats, unit: str = "") -> Value:
    return Value(np.exp(logs), np.exp(logs) * errors if errors.any() else None, unit)


def _rate_results(harmonic: HarmonicTheory, theories: dict[str, _Rates]) -> dict[str, Value]:
    size, unit = _rate_unit(harmonic)
    masses = harmonic.reaction.masses
    results = {}
    for word, rates in theories.items():
        results[f"rate{word}"] = _value(rates.logs[0] + np.log(size), rates.errors[0], unit)
        for name, logs, errors in list(zip(masses, rates.logs, rates.errors, strict=True))[1:]:
            results[f"kie{word}_{name}"] = _value(rates.logs[0] - logs, errors)
            counted = np.log(harmonic.paths(masses[""]) / harmonic.paths(masses[name]))
            if counted and not word:
                results[f"kie_per_path_{name}"] = _value(rates.logs[0] - logs - counted, errors)
    return results


def arrhenius(kelvins: Floats, logs: Floats) -> tuple[Floats, float]:
    """ln A, n and Ea / R of k = A (T / 300 K)^n exp(-Ea / RT), and the largest relative miss.

    With only two temperatures, n is 0.
    """
    curved = np.log(kelvins / REFERENCE) * (len(kelvins) > 2)
    terms = np.column_stack([np.ones(len(kelvins)), curved, -REFERENCE / kelvins])
    fit = np.linalg.lstsq(terms, logs)[0]
    return fit * [1, 1, REFERENCE], float(np.expm1(np.abs(terms @ fit - logs).max()))


def _fit_results(rate: Value, temperatures: Floats) -> dict[str, Value]:
    if len(temperatures) < 2 or rate.unit == "natural" or not np.all(rate.value > 0):
        return {}
    (ln_a, power, energy), miss = arrhenius(temperatures / units.KELVIN, np.log(rate.value))
    return {
        "arrhenius_a": Value(np.exp(ln_a), None, rate.unit),
        "arrhenius_n": Value(power),
        "arrhenius_energy": Value(energy * units.KELVIN / units.KCAL_PER_MOL, None, "kcal/mol"),
        "arrhenius_misfit": Value(round(100 * miss, 2), None, "%"),
    }


def _harmonic_results(
    found: Findings, shown: Callable[..., Value], temperatures: Floats
) -> dict[str, Value]:
    harmonic = found.harmonic
    reaction = harmonic.reaction
    parent = reaction.masses[""]
    frequency = harmonic.barrier_frequency(parent)
    results = {
        "temperatures": shown(temperatures, "K"),
        "barrier": shown(harmonic.barrier, "kcal/mol"),
        "barrier_with_zero_point": shown(harmonic.barrier_with_zero_point(parent), "kcal/mol"),
        "imaginary_frequency": shown(frequency, "1/cm"),
        "crossover_temperature": shown(frequency / (2 * np.pi), "K"),
    }
    for name, masses in reaction.masses.items():
        suffix = name and f"_{name}"
        if splitting := found.splittings.get(name):
            value, error = splitting
            results[f"splitting{suffix}"] = shown(value, "1/cm", error)
        if harmonic.is_free:
            results[f"paths{suffix}"] = Value(harmonic.paths(masses))
            results[f"symmetry_numbers{suffix}"] = Value(harmonic.symmetry_numbers(masses))
    if reaction.is_bimolecular:
        results["electronic_factor"] = Value([degeneracy_ratio(reaction, T) for T in temperatures])
    if (counts := [len(harmonic.reactants), len(harmonic.saddles)]) != [1, 1]:
        results["conformers"] = Value(counts)
    if words := in_words(reaction, found.path):
        results["reaction"] = Value(words)
    return results


def _data(found: Findings, temperatures: Floats, shown: Callable[..., Value]) -> dict[str, Any]:
    harmonic = found.harmonic
    job = harmonic.reaction.job
    masses = job.system.masses
    between = 1 / np.linspace(1 / temperatures.min(), 1 / temperatures.max(), 30)
    path = found.path
    # A ladder's path is that of its cheapest level, whose barrier is another.
    zero = path.energies[0] if job.ladder else path.energies[path.top] - harmonic.barrier
    data: dict[str, Any] = {
        "path": {
            "positions": path.positions,
            "lengths": path.lengths(masses) / (1 if job.natural else np.sqrt(units.DALTON)),
            "energies": shown(path.energies - zero, "kcal/mol").value,
        },
        "saddle": harmonic.saddles[0]._asdict() | {"masses": masses},
        "reactant": harmonic.reactants[0]._asdict(),
        "harmonic_line": {
            "temperatures": shown(between, "K").value,
            "logs": _ln_rates(harmonic, between) + np.log(_rate_unit(harmonic)[0]),
        },
        "conformers": {
            name: {
                "energies": shown(
                    np.array([one.energy - points[0].energy for one in points]), "kcal/mol"
                ).value,
                "shares": softmax(
                    harmonic.ln_conformers(masses, temperatures[0], name == "saddle")
                ),
            }
            for name, points in (("reactant", harmonic.reactants), ("saddle", harmonic.saddles))
        },
    }
    if found.tunnelled and found.tunnelled[0].coldest.size:
        first = found.tunnelled[0]
        data["instanton"] = {
            "positions": first.coldest,
            "plain": np.exp(first.ln_plain),
            "beads": first.beads,
        }
    if found.sampled:
        data["profiles"] = {str(number): one.profile for number, one in enumerate(found.sampled, 1)}
    return data


def _warnings(found: Findings, settings: RateSettings) -> Iterator[str]:
    harmonic = found.harmonic
    parent = harmonic.reaction.masses[""]
    if harmonic.barrier_with_zero_point(parent) < _LOW * max(settings.temperatures):
        yield explained(
            "low-barrier",
            f"With zero-point energy, the barrier is under {_LOW:g} kT at the highest temperature. "
            "Reactant and product are then hardly two states, and any rate is rough.",
        )
    if found.path.ends_elsewhere:
        yield explained(
            "minimum-between",
            "The path ends at another conformer than that of the product's file, so a minimum lies "
            "between them. The rate is that of reaching this minimum, the last frame of path.xyz.",
        )
    if None in found.splittings.values():
        text = "The tunnelling path between the two wells was not found, so a splitting is missing."
        yield explained("no-splitting", text)
    is_harmonic = harmonic.is_free and settings.method != "rpmd"
    if is_harmonic and (softest := harmonic.softest()) < _FREE_ROTOR:
        yield explained(
            "free-rotor",
            f"A vibration of {softest / units.WAVENUMBER:.0f} per cm is hardly harmonic, which may "
            "change the rate severalfold.",
        )
    if found.lost:
        text = f"{found.lost} of the searches for a conformer failed, so one may be missing."
        yield explained("conformers-missing", text)
    if settings.method == "instanton" and any(one.is_unstable for one in found.tunnelled):
        text = (
            "An instanton has a second unstable mode, so a better tunnelling path lies beside it."
        )
        yield explained("doubtful-instanton", text)
    if settings.method == "instanton" and any(one.is_submerged for one in found.tunnelled):
        text = "The coldest instanton starts from the reactants' complex, so that rate is too high."
        yield explained("doubtful-instanton", text)
    is_doubtful = any(np.abs(one.doubts[1]).max() > _DOUBTFUL for one in found.tunnelled)
    is_doubtful = is_doubtful and settings.method == "instanton"
    if is_doubtful or any(one.mismatch > _POOR for one in found.sampled):
        text = "The guide is too poor for the engine to correct. Give it more training points."
        yield explained("poor-guide", text)
    if any(one.undecided > _UNDECIDED for one in found.sampled):
        text = "Many trajectories linger on the barrier, as if it had a well at its top."
        yield explained("no-plateau", text)
    if not all(one.is_precise for one in found.sampled):
        text = "The precision was not reached. Raise max_steps, and run the same command."
        yield explained("precision-not-reached", text)


def analyse(found: Findings, settings: RateSettings) -> Analysis:
    job = found.harmonic.reaction.job
    temperatures = np.array(settings.temperatures)

    def shown(value: Any, unit: str, error: float | None = None) -> Value:
        size, label = units.shown(unit, job.natural)
        return Value(value / size, error and error / size, label)

    theories = _theories(found, settings)
    results = _rate_results(found.harmonic, theories)
    if "" in theories and settings.method != "harmonic":
        unlabelled = theories[""]
        results["over_harmonic"] = _value(
            unlabelled.logs[0] - theories["_harmonic"].logs[0], unlabelled.errors[0]
        )
    results |= _harmonic_results(found, shown, temperatures)
    if found.tunnelled and not found.tunnelled[0].coldest.size:
        results["tunnelling"] = Value("through a parabolic barrier")
    if found.sampled and "" in theories:
        results["transmission"] = Value(*np.transpose([one.transmission for one in found.sampled]))
        results["beads"] = Value([one.beads for one in found.sampled])
        results["windows"] = Value([one.windows for one in found.sampled])
        if job.guide:
            results["guide_mismatch"] = Value(
                max(one.mismatch for one in found.sampled), None, "kT"
            )
    results |= _fit_results(results["rate"], temperatures) if "" in theories else {}
    return Analysis(results, [*_warnings(found, settings)], _data(found, temperatures, shown))
