"""The answer and the methods, in words."""

from farm.report.sentences import (
    amount,
    at_temperature,
    count_of,
    length_of,
    mean_sentences,
    subject,
    table_of,
    wall_sentences,
)
from farm.runs.results import Description
from farm.runs.stored import Stored


def describe(run: Stored) -> Description:
    table = table_of(run)
    where = f"of {subject(run)} {at_temperature(table['temperature'])}"
    kinetic = f"The kinetic energy {where} is {amount(run.results['kinetic_energy'])}."
    staging = " and staging moves (Sprik et al., 1985; Czakó et al., 2010)"
    methods = (
        f"Path-integral Monte Carlo {where} used {count_of(run, 'beads', 'bead')}"
        f"{staging if table['beads'] > 1 else ''}, in {count_of(run, 'chains', 'chain', 1)} of "
        f"{length_of(run, 'sweep')}."
    )
    if "guide_mismatch" in run.results:
        methods += " The paths moved on a guide, and some were reweighted to correct its averages."
    elif "guide" in run.summary["job"]:
        methods += " The results are those of a guide."
    return Description([kinetic, *mean_sentences(run), *wall_sentences(run)], methods)
