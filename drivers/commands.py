"""Commands that the drivers add to `pesfarm`."""

import click


@click.command()
@click.argument("first", metavar="RUN1")
@click.argument("second", metavar="RUN2")
def fractionation(first: str, second: str) -> None:
    """Give the isotope fractionation factor between two finished runs."""
    from drivers.common.isotopes import fractionation as method
    from farm import load
    from farm.cli.display import show_table, show_warnings
    from farm.report.wording import number_text

    analysis = method.fractionation(load(first), load(second))
    show_table(
        [(name, number_text(v.value, v.error), v.unit) for name, v in analysis.results.items()]
    )
    show_warnings(analysis.warnings)
