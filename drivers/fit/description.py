"""The answer and the methods, in words."""

from farm.report.sentences import amount, subject
from farm.runs.results import Description
from farm.runs.stored import Stored


def describe(run: Stored) -> Description:
    results = run.results
    forces = f", and {amount(results['force_mae'])} in a force" if "force_mae" in results else ""
    points, tests = (f"{results[key].value:,}" for key in ("points", "test_points"))
    what = subject(run)
    if "compositions" in results:
        what = f"{results['compositions'].value:,} compositions, such as {what},"
    answer = (
        f"The surface of {what} has a mean absolute error of "
        f"{amount(results['energy_mae'])} in the energy{forces}, on {tests} test points."
    )
    methods = (
        f"A linear atomic cluster expansion (Drautz, 2019; Kovács et al., 2021) of "
        f"{results['terms'].value:,} terms was fitted to {points} points by Bayesian regression, "
        f"and tested on {tests}."
    )
    return Description(
        [answer, f"It was fitted to {points} points, and is in learned.h5."],
        methods,
        is_sampled=False,
    )
