"""Example job files. A package offers a folder of them through an entry point."""

import re
import shutil
from pathlib import Path

from farm.basics import plugins
from farm.basics.errors import InputError, suggest


def available() -> dict[str, Path]:
    packages = [plugins.load("example", name) for name in plugins.available("example")]
    paths = [path for package in packages for path in Path(package.__path__[0]).glob("*.toml")]
    return {path.stem: path for path in sorted(paths, key=lambda path: path.stem)}


def headline(path: Path) -> str:
    return path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")


def _with_its_files(path: Path) -> list[Path]:
    """The job file, and the files beside it that it names."""
    words = re.findall(r"[\w-]+\.\w+", path.read_text(encoding="utf-8"))
    named = [path.with_name(word) for word in words if path.with_name(word).is_file()]
    return list(dict.fromkeys([path, *named]))


def copy(name: str, folder: Path) -> list[str]:
    """Copy an example, and name its files. Nothing is overwritten."""
    examples, name = available(), name.removesuffix(".toml").lower()
    if name not in examples:
        raise InputError(f"there is no example '{name}'; {suggest(name, examples)}")
    sources = _with_its_files(examples[name])
    for source in sources:
        target = folder / source.name
        if target.exists() and (target.is_dir() or target.read_bytes() != source.read_bytes()):
            raise InputError(f"{source.name} is here already, and differs; use an empty folder")
    for source in sources:
        if not (folder / source.name).exists():
            shutil.copyfile(source, folder / source.name)
    return [source.name for source in sources]
