"""Prints docs/reference.md from the declarations of the settings."""

import json
import typing

from farm import Settings
from farm.basics import plugins
from farm.inputs.tables import FarmSettings, SlurmSettings, SystemSettings, TopLevel

_HEAD = """# Job file reference

`make docs` builds this page from the declarations that validate job files.
[Job files](jobs.md) explains units, paths and `[coordinates]`.
"""


def _default(field):
    if field.is_required():
        return "required"
    has_unit = "quantity" in repr(field.metadata) or "By default" in field.description
    value = field.get_default(call_default_factory=True)
    return "" if has_unit or value in (None, {}, []) else f"`{json.dumps(value)}`"


def _inside(annotation):
    return [annotation, *(part for arg in typing.get_args(annotation) for part in _inside(arg))]


def _section(title, settings, level="##"):
    lines = [f"\n{level} {title}\n", settings.__doc__.splitlines()[0], ""]
    rows, nested = [], []
    for key, field in settings.model_fields.items():
        parts = _inside(field.annotation)
        choices = ", ".join(f'`"{part}"`' for part in parts if isinstance(part, str))
        meaning = " ".join(field.description.split()) + f" One of {choices}." * bool(choices)
        rows += [f"| `{key}` | {_default(field)} | {meaning} |"] * (key != "name")
        for part in parts:
            if isinstance(part, type) and issubclass(part, Settings):
                nested += _section(f"{title.strip('[]')}.{key}", part, "###")
    return lines + ["| Key | Default | Meaning |", "|---|---|---|"] * bool(rows) + rows + nested


def page():
    lines = _section("Top level", TopLevel)
    for name, table in (
        ("system", SystemSettings),
        ("farm", FarmSettings),
        ("slurm", SlurmSettings),
    ):
        lines += _section(f"[{name}]", table)
    for name in sorted(plugins.available("engine")):
        lines += _section(f"Engine {name}", plugins.load("engine", name))
    for name in sorted(plugins.available("driver")):
        lines += _section(f"[{name}]", plugins.load("driver", name).settings_type)
    return _HEAD + "\n".join(lines).replace("\n\n\n", "\n\n") + "\n"


if __name__ == "__main__":
    print(page(), end="")
