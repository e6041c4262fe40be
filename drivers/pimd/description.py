"""The answer and the methods, in words."""

from drivers.common.isotopes.exchange import substitution_sentences
from farm.basics.errors import counted
from farm.report.sentences import (
    amount,
    at_temperature,
    length_of,
    mean_sentences,
    subject,
    table_of,
    wall_sentences,
)
from farm.runs.results import Description
from farm.runs.stored import Stored


def _methods(run: Stored) -> str:
    table = table_of(run)
    beads = table["beads"]
    points = table.get("lambdas", 1)
    is_langevin = table.get("thermostat", "langevin").strip().lower() == "langevin"
    thermostat = (
        "a Langevin thermostat (Ceriotti et al., 2010)" if is_langevin else "Nosé-Hoover chains"
    )
    text = (
        f"Path-integral molecular dynamics of {subject(run)} was run "
        f"{at_temperature(table['temperature'])}, with "
        f"{counted(int(max(beads) if isinstance(beads, list) else beads), 'bead')} and "
        f"{thermostat}, for {length_of(run, 'step')}. The time step was {table['timestep']}."
    )
    if "delta_a" in run.results:
        count = len(points) if isinstance(points, list) else points
        text += (
            f" The free energy of the substitution was integrated over the mass from "
            f"{counted(count, 'point')} (Marsalek et al., 2014), with the fourth-order correction "
            "of Takahashi and Imada (1984)."
        )
    name, headline = next(iter(run.results.items()))
    if name.endswith("_quiet") or headline == run.results.get("delta_a_quiet"):
        text += " The virial estimator's noise was reduced with harmonic control variates."
    if "guide" in run.summary["job"]:
        text += " The paths moved on a guide, and some were reweighted to correct its averages."
    return text


def describe(run: Stored) -> Description:
    if "delta_a" in run.results:
        answers = substitution_sentences(run, next(iter(run.results.values())))
    else:
        table = table_of(run)
        # With one bead the run is classical on purpose, and the fourth order would spoil that.
        keys = [] if table["beads"] in (1, [1]) else ["kinetic_energy_quiet", "kinetic_energy_ti"]
        kinetic = next(run.results[key] for key in [*keys, "kinetic_energy"] if key in run.results)
        answers = [
            f"The kinetic energy of {subject(run)} {at_temperature(table['temperature'])} is "
            f"{amount(kinetic)}."
        ]
    return Description(answers + mean_sentences(run) + wall_sentences(run), _methods(run))
