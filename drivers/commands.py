"""Commands that the drivers add to `pesfarm`."""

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
    from farm import load
    from farm.cli.display import show_table, show_warnings
    from farm.report.wording import number_text

    analysis = method.fractionation(
        load(first), load(second), element=element, atoms=atoms, mixed_levels=mixed_levels
    )
    results = analysis.results
    if temperatures := results.pop("temperatures", None):
        rows = [
            [f"{temperature:g}"]
            + [number_text(v.value[i], v.error and v.error[i]) for v in results.values()]
            for i, temperature in enumerate(temperatures.value)
        ]
        show_table(rows, [f"temperature ({temperatures.unit})", *results])
    else:
        show_table([(name, number_text(v.value, v.error), v.unit) for name, v in results.items()])
    show_warnings(analysis.warnings)
