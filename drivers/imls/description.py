"""The answer and the methods, in words."""

from farm.report.sentences import amount, subject, table_of
from farm.runs.results import Description
from farm.runs.stored import Stored


def describe(run: Stored) -> Description:
    results = run.results
    table = table_of(run)
    if "points" not in results:
        error = amount(results["error_on_last_batch"])
        return Description([f"The surface is still growing. It missed its last points by {error}."])
    accuracy = "was not tested, so its error is not known"
    if "rms_energy" in results:
        accuracy = (
            f"has an rms error of {amount(results['rms_energy'])} in the energy, and "
            f"{amount(results['rms_gradient'])} in the gradient"
        )
    answers = [
        f"The surface of {subject(run)} {accuracy}.",
        f"It was fitted to {results['points'].value:,} points, and is in surface.h5.",
    ]
    methods = (
        f"An interpolating moving least-squares surface (Guo et al., 2004) of "
        f"{results['terms'].value} terms was fitted to the energies"
        f"{' and gradients' if table.get('gradients') else ''} of {results['points'].value:,} "
        f"points, which were sampled up to {table['max_energy']} above the minimum."
    )
    if "guide" in run.summary["job"]:
        methods += " What was fitted is their difference from a guide."
    return Description(answers, methods, is_sampled=False)
