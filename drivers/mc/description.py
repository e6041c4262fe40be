"""The answer and the methods, in words."""

from farm.basics.errors import counted
from farm.report.sentences import (
    amount,
    at_temperature,
    length_of,
    listed,
    mean_sentences,
    subject,
    table_of,
    wall_sentences,
)
from farm.runs.results import Description
from farm.runs.stored import Stored

# By a transmission coefficient's unit, where its trajectories ran.
_SURFACES = {"on the engine": "on the potential itself", "on the guide": "on the guide"}


def _rate(run: Stored, name: str, where: str) -> list[str]:
    results = run.results
    plain = amount(results[f"rate_{name}"])
    if (corrected := results.get(f"corrected_rate_{name}")) and corrected.value is not None:
        kappa = results[f"transmission_{name}"]  # its unit is "on the guide" or "on the engine"
        return [
            f"The rate '{name}' {where} is {amount(corrected)}.",
            f"That is {plain} by transition-state theory, times a transmission coefficient of "
            f"{amount(kappa._replace(unit=''))} from trajectories {kappa.unit}.",
        ]
    sentences = [f"The transition-state rate '{name}' {where} is {plain}."]
    given = table_of(run)["rates"][name]
    if (top := results.get(f"surface_{name}")) and top.value not in (None, given["surface"]):
        sentences.append(
            f"It is taken at the barrier's top, where {given['coordinate']} is "
            f"{f'{top.value:.3g} {top.unit}'.strip()}, and not at {given['surface']:g}."
        )
    return sentences


def describe(run: Stored) -> Description:
    table = table_of(run)
    results = run.results
    where = f"of {subject(run)} {at_temperature(table['temperature'])}"
    rates = table.get("rates", {})
    answers = [
        sentence
        for name in rates
        if f"rate_{name}" in results
        for sentence in _rate(run, name, where)
    ]
    answers += mean_sentences(run)
    if "potential_energy" in results:
        answers.append(
            f"The mean potential energy {where} is {amount(results['potential_energy'])}."
        )
    answers += wall_sentences(run)
    is_nested = "guide" in run.summary["job"] and table.get("plain_fraction") != 1
    kind = "nested" if is_nested else "Metropolis"
    methods = (
        f"The classical distribution {where} was sampled by {kind} Monte Carlo (Iftimie et al., "
        f"2000), in chains of {length_of(run, 'step')}."
    )
    if windows := table.get("windows"):
        methods += (
            f" Chains in {counted(len(windows), 'window')} were joined by the multistate Bennett "
            "acceptance ratio (Shirts and Chodera, 2008)."
        )
    if rates:
        methods += " Rates are those of classical transition-state theory."
    kappas = {name: results.get(f"transmission_{name}") for name in rates}
    for unit, surface in _SURFACES.items():
        if names := [
            f"'{name}'"
            for name, kappa in kappas.items()
            if kappa and kappa.value is not None and kappa.unit == unit
        ]:
            methods += (
                f" For {listed(names)}, that was corrected by the reactive flux (Chandler, 1978) "
                f"of trajectories {surface}."
            )
    return Description(answers, methods)
