"""Example job files. A package offers a folder of them through an entry point."""

import configparser
import fnmatch
import re
import shutil
import textwrap
from collections.abc import Iterator
from pathlib import Path

from farm.basics import plugins
from farm.basics.errors import InputError, suggest


def available() -> dict[str, Path]:
    packages = [plugins.load("example", name) for name in plugins.available("example")]
    paths = [path for package in packages for path in Path(package.__path__[0]).glob("*.toml")]
    return {path.stem: path for path in sorted(paths, key=lambda path: path.stem)}


def headline(path: Path) -> str:
    return path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")


def listing() -> Iterator[str]:
    """By the headings of each folder's contents.ini. The rest come last."""
    left = available()
    contents = configparser.ConfigParser(allow_no_value=True)
    contents.read(sorted({path.with_name("contents.ini") for path in left.values()}), "utf-8")
    headings = {heading: list(contents[heading]) for heading in contents.sections()}
    for heading, patterns in (headings | {"Also: others": ["*"]}).items():
        names = dict.fromkeys(name for one in patterns for name in fnmatch.filter(left, one))
        paths = {name: left.pop(name) for name in names}
        if paths:
            yield heading
            if heading.startswith("Also"):
                yield from (
                    f"  {line}"
                    for line in textwrap.wrap(", ".join(paths), 98, break_on_hyphens=False)
                )
            else:
                yield from (f"  {name:<24} {headline(path)}" for name, path in paths.items())
            yield ""


def _with_its_files(path: Path) -> list[str]:
    """The job file, and the files beside it or in a folder there that it names."""
    words = re.findall(r"(?:[\w-]+/)?[\w-]+\.\w+", path.read_text(encoding="utf-8"))
    return list(
        dict.fromkeys([path.name, *(word for word in words if (path.parent / word).is_file())])
    )


def copy(name: str, folder: Path) -> list[str]:
    """Copy an example, and name its files. Nothing is overwritten."""
    examples = available()
    name = name.removesuffix(".toml").lower()
    if name not in examples:
        raise InputError(f"there is no example '{name}'; {suggest(name, examples)}")
    names = _with_its_files(examples[name])
    source = examples[name].parent
    for file_name in names:
        target = folder / file_name
        if target.parent.is_file():
            raise InputError(
                f"{target.parent.name} is here already, as a file; use an empty folder"
            )
        if target.exists() and (
            target.is_dir() or target.read_bytes() != (source / file_name).read_bytes()
        ):
            raise InputError(f"{file_name} is here already, and differs; use an empty folder")
    for file_name in names:
        if not (folder / file_name).exists():
            (folder / file_name).parent.mkdir(exist_ok=True)
            shutil.copyfile(source / file_name, folder / file_name)
    return names
