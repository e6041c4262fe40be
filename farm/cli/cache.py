"""The `cache` commands."""

from pathlib import Path

import click

from farm.basics.errors import InputError, RunError
from farm.cli.options import PATH

_folder = click.argument("folder", metavar="CACHE", type=PATH)


@click.group()
def cache() -> None:
    """Inspect, check, merge or export result caches.

    CACHE is a cache folder, or a run folder that holds one.
    """


@cache.command()
@_folder
def stats(folder: Path) -> None:
    """Count the results, by engine and molecule."""
    from ase.formula import Formula

    from farm.cache import tools
    from farm.chemistry.units import duration_text
    from farm.cli.display import show_table

    folder = tools.locate(folder)
    rows = []
    groups = tools.groups(folder)
    for group in groups:
        about = group.description
        settings = [f"{key}={value}" for key, value in about.get("options", {}).items() if value]
        settings += [f"{name}@{digest[:6]}" for name, digest in group.files.items()]
        engine = " ".join([about.get("version") or about.get("engine", "unknown"), *settings])
        state = f" ({about['charge']}, {about['multiplicity']})" if about else ""
        molecule = Formula.from_list(about.get("symbols", [])).format("hill") + state
        counts = (f"{group.results:,}", f"{group.gradients:,}", duration_text(group.seconds))
        rows.append((str(group.number), molecule, engine, *counts))
    show_table(rows, ("group", "molecule", "engine", "results", "gradients", "took"))
    for group in groups:
        if not group.is_sound:
            print(f"Group {group.number} {tools.UNSOUND}. It is never served.")
    sizes = [path.stat().st_size for path in folder.glob("results-*")]
    total = sum(group.results for group in groups)
    print(f"{total:,} results in {len(sizes)} files, {sum(sizes) / 1e6:.1f} MB")


@cache.command()
@_folder
def verify(folder: Path) -> None:
    """Check every record's checksum. Exits with 1 if any is damaged."""
    from farm.cache import tools

    found = tools.verify(tools.locate(folder))
    print(f"{found.results:,} sound results.")
    if found.unfinished:
        print(f"{found.unfinished} logs end inside a record, as after a kill. That does no harm.")
    if found.damaged:
        where = ", ".join(f"{size:,} bytes of {name}" for name, size in found.damaged.items())
        raise RunError(
            f"damaged: {where}. Those results will be computed again. "
            "`pesfarm cache merge NEW CACHE` makes a clean copy"
        )


@cache.command()
@click.argument("target", type=PATH)
@click.argument("sources", metavar="CACHE...", type=PATH, nargs=-1, required=True)
def merge(target: Path, sources: tuple[Path, ...]) -> None:
    """Add other caches' results to the cache TARGET, which may be new."""
    from farm.cache import tools
    from farm.runs.record import RECORD

    target = target / "cache" if (target / RECORD).exists() else target
    print(f"Added {tools.merge(target, [*map(tools.locate, sources)]):,} results to {target}.")


@cache.command()
@_folder
@click.argument("target", metavar="FILE.extxyz", type=PATH)
@click.option("--group", type=int, metavar="N", help="Which of the groups that `stats` lists.")
def export(folder: Path, target: Path, group: int | None) -> None:
    """Write geometries, energies and forces as extended XYZ, in ASE's units."""
    from farm.cache import tools

    if target.exists():
        raise InputError(f"{target} exists already; remove it, or choose another name")
    print(f"Wrote {tools.export(tools.locate(folder), target, group):,} frames to {target}.")
