"""What each conformer gives to the results, and what the wall does to them. All in permil."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from drivers.beta.outcome import Outcome
from drivers.beta.terms import Term
from farm.basics.arrays import Floats
from farm.chemistry.units import KCAL_PER_MOL

PERMIL = 1000
_ENOUGH_VISITS = 10  # independent samples, for a conformer's own value


def _within(terms: Sequence[Term], weights: Floats, region: int) -> tuple[float, float]:
    """What ln beta would gain if the runs kept to one region, and its error."""
    changes = []
    for term in terms:
        main = term.series[0]
        seen = main.by_region()
        if not seen or seen.visits[region] < _ENOUGH_VISITS or not term.site.is_single:
            return np.nan, np.nan
        changes.append(main.factors[0] * np.array(seen.kinetic.part(region)[:2]))
    values, errors = np.transpose(changes)
    return float(weights @ values), float(np.sqrt(weights**2 @ errors**2))


def wall_shift(outcome: Outcome) -> tuple[float, float]:
    """The change of the result if the wall were nearer, and its error."""
    change, error = _within(outcome.terms, outcome.weights, -1)
    return PERMIL * change, PERMIL * error


def _sampled_shares(outcomes: Sequence[Outcome]) -> tuple[Floats, Floats]:
    """From the main runs at one temperature. A conformer beyond them has its harmonic share."""
    mixture = outcomes[0].problem.mixture
    shares = mixture.shares(outcomes[0].temperature)
    errors = np.full(len(shares), np.nan)
    terms = [term for outcome in outcomes for term in outcome.terms]
    for number, (members, _) in enumerate(mixture.families):
        mains = [term.series[0] for term in terms if term.site.family == number]
        seen = [(main.counted, found.shares) for main in mains if (found := main.by_region())]
        if seen and len(members) > 1:
            counts, estimates = zip(*seen, strict=True)
            weights = shares[members].sum() * np.divide(counts, sum(counts))
            shares[members] = weights @ [estimate.value[:-1] for estimate in estimates]
            errors[members] = np.sqrt(weights**2 @ [one.error[:-1] ** 2 for one in estimates])
    return shares, errors


def _by_conformer(outcome: Outcome) -> Floats:
    """Rows of each conformer's value, its error, and its harmonic value."""
    mixture = outcome.problem.mixture
    rows = np.full((3, len(mixture.conformers)), np.nan)
    rows[2] = [outcome.harmonic_of([member]) for member in range(len(mixture.conformers))]
    for family in mixture.sampled:
        places = [at for at, term in enumerate(outcome.terms) if term.site.family == family]
        terms = [outcome.terms[at] for at in places]
        budgets = [outcome.budgets[at] for at in places]
        weights = outcome.weights[places] / outcome.weights[places].sum()
        members = mixture.families[family].members
        value = outcome.harmonic_of(members) + weights @ [one.shifts.sum() for one in budgets]
        value += outcome.dboc + outcome.exchange
        variance = weights**2 @ [np.sum(one.noise + one.systematic**2) for one in budgets]
        for region, member in enumerate(members):
            change, error = _within(terms, weights, region) if len(members) > 1 else (0.0, 0.0)
            rows[:2, member] = value + change, np.sqrt(variance + error**2)
    return np.asarray(PERMIL * rows)


def conformers(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """For data.h5, from the outcomes at one temperature. Those that cannot matter come last."""
    mixture = outcomes[0].problem.mixture
    temperature = outcomes[0].temperature
    assert mixture.flexibility and mixture.symmetry
    minor = sorted(
        zip(mixture.minor_shares(temperature), mixture.minor, strict=True),
        key=lambda pair: pair[1].energy,
    )
    minima = [(one.positions, one.energy) for one in mixture.conformers] + [one for _, one in minor]
    positions, energies = map(np.array, zip(*minima, strict=True))
    rough = [share for share, _ in minor]

    def padded(values: Floats) -> Floats:
        return np.append(values, np.full(len(minor), np.nan))

    shares, errors = _sampled_shares(outcomes)
    keys = "value", "error", "harmonic"
    return {
        "positions": positions,
        "energies": (energies - energies.min()) / KCAL_PER_MOL,
        "images": [mixture.symmetry.count_images(x) for x in positions],
        "torsion_atoms": np.array([rotor.atoms for rotor in mixture.flexibility.rotors], int) + 1,
        "torsions": np.degrees(mixture.flexibility.torsions(positions)),
        "shares": np.append(shares, rough),
        "share_errors": padded(errors),
        "harmonic_shares": padded(mixture.shares(temperature)),
        "targets": {
            outcome.target.name: dict(zip(keys, map(padded, _by_conformer(outcome)), strict=True))
            for outcome in outcomes
        },
    }
