"""The answer and the methods, in words."""

from farm.basics.advice import topic_of
from farm.report.sentences import amount, listed, mean_sentences, subject, table_of
from farm.runs.results import Description
from farm.runs.stored import Stored

_STARTS = {
    "normal-mode": "with each normal mode's quantum energy at a random phase (Czakó et al., 2010)",
    "classical": "from the classical canonical ensemble",
    "microcanonical": "from the microcanonical ensemble, without rotation (Guo et al., 2004)",
}


def _course_of_the_decay(run: Stored) -> list[str]:
    """An earlier release stored no intervals, and a young run has no data.h5 yet."""
    is_curved = any(topic_of(warning) == "not-exponential" for warning in run.warnings)
    if not (is_curved and "interval_ends" in run.results):
        return []
    ends = run.results["interval_ends"]
    parts = [
        f"{amount(run.results['rate_by_interval'], index)} up to {end:.2g} {ends.unit}"
        for index, end in enumerate(ends.value)
    ]
    if run.results["rate"].value is None:
        return [f"{subject(run)} reacts at no single rate. It has {listed(parts)}."]
    if "decay" not in run.data:
        return []
    start = run.data["decay"]["fit_from"][0]
    return [f"That is the mean from {start:.2g} {ends.unit} on. In turn it is {listed(parts)}."]


def describe(run: Stored) -> Description:
    table = table_of(run)
    results = run.results
    answers = []
    energies = table.get("energy", [])
    energies = energies if isinstance(energies, list) else [energies]

    def by_energy(name: str) -> str:
        if len(energies) < 2:
            return amount(results[name])
        return listed(
            [f"{amount(results[name], at)} at {energy}" for at, energy in enumerate(energies)]
        )

    if "rate" in results:
        at = f" at {energies[0]}" if len(energies) == 1 else ""
        answers.append(f"The rate at which {subject(run)} reacts is {by_energy('rate')}{at}.")
        if len(energies) < 2 and (course := _course_of_the_decay(run)):
            answers = course if results["rate"].value is None else answers + course
    if "stop_when" in table:
        answers.append(
            f"The share that met '{table['stop_when']}' within {table['duration']} is "
            f"{by_energy('reacted')}."
        )
    answers += mean_sentences(run, by_energy)
    if not answers:
        energy = amount(results["total_energy"])
        answers.append(f"The trajectories of {subject(run)} have {energy} above the minimum.")
    start = _STARTS[table.get("initial", "normal-mode").strip().lower()]
    each = f" at each of {len(energies)} energies" if len(energies) > 1 else ""
    methods = (
        f"{int(table['trajectories']):,} classical trajectories of {subject(run)} were started"
        f"{each} {start}, and followed for up to {table['duration']} in steps of "
        f"{table['timestep']}."
    )
    if "flips" in results and results["flips"].value:
        methods += " A mode's momentum was reversed where it would have lost its zero-point energy."
    if "rate" in results:
        methods += " The first-order rate was fitted to their lifetimes by maximum likelihood."
    if "refinements" in results:
        methods += (
            " They ran on a guide, and again on one of half the points. The error bars include "
            "what that changed beyond chance."
        )
    elif "guide" in run.summary["job"]:
        methods += " The results are those of a guide, whose own error no error bar includes."
    return Description(answers, methods)
