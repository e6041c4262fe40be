"""The answer and the methods, in words."""

from farm.report.sentences import amount, subject
from farm.runs.results import Description
from farm.runs.stored import Stored


def describe(run: Stored) -> Description:
    energies = run.results["energies"]
    known = [(energy, index) for index, energy in enumerate(energies.value) if energy is not None]
    if len(energies.value) == 1:
        return Description([f"The energy of {subject(run)} is {amount(energies, 0)}."])
    molecules = run.summary["molecules"] or 1
    what = subject(run) if molecules == 1 else f"{molecules:,} different systems"
    answers = [f"{len(known):,} of the {len(energies.value):,} frames of {what} have an energy."]
    if known:
        lowest = min(known)[1]
        answers.append(f"The lowest is that of frame {lowest + 1}: {amount(energies, lowest)}.")
    return Description(answers)
