"""Commands that the drivers add to `pesfarm`."""

from itertools import repeat

import click


@click.command()
@click.argument("first", metavar="RUN1")
@click.argument("second", metavar="RUN2")
@click.option("--element", help="For runs of beta that both substitute several elements.")
@click.option(
    "--atoms",
    type=(click.IntRange(0), click.IntRange(0)),
    help="For runs of beta: a site's number in each run, or 0 for the mean over its element.",
)
@click.option("--mixed-levels", is_flag=True, help="Allow runs of beta on different engines.")
def fractionation(
    first: str, second: str, element: str | None, atoms: tuple[int, int] | None, mixed_levels: bool
) -> None:
    """Give the isotope fractionation factor between two finished runs."""
    from drivers.common.isotopes import fractionation as method
    from drivers.common.isotopes.levels import UNKNOWN, level_names
    from farm import load
    from farm.cli.display import show_table, show_warnings
    from farm.report.wording import number_text

    runs = load(first), load(second)
    analysis = method.fractionation(*runs, element=element, atoms=atoms, mixed_levels=mixed_levels)
    results = analysis.results
    if temperatures := results.pop("temperatures", None):
        by_level = results.pop("1000_ln_alpha_by_level", None)
        heads = [f"{temperature:g}" for temperature in temperatures.value]
        columns = [[*map(number_text, v.value, v.error or repeat(None))] for v in results.values()]
        show_table(
            [*zip(heads, *columns, strict=True)], [f"temperature ({temperatures.unit})", *results]
        )
        if by_level:
            print()
            rows = zip(level_names(runs[0]), by_level.value, by_level.error, strict=True)
            show_table(
                [[name, *map(number_text, values, errors)] for name, values, errors in rows],
                ["1000_ln_alpha at the level", *(f"{head} K" for head in heads)],
            )
        if "level_error" not in results and temperatures.unit == "K":
            print(UNKNOWN)
    else:
        show_table([(name, number_text(v.value, v.error), v.unit) for name, v in results.items()])
    show_warnings(analysis.warnings)
