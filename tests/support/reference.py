"""Prints docs/reference.md from the declarations of the settings."""

import json
import re
import typing

from farm import Settings
from farm.basics import plugins
from farm.inputs.tables import FarmSettings, SlurmSettings, SystemSettings, TopLevel
from farm.report.sentences import listed

_HEAD = """# Job file reference

This page lists every key. `make docs` builds it from the declarations that validate job files.
[Job files](jobs.md) explains units, paths and `[coordinates]`.
"""
_NOUN_PHRASE = r"(The|A|An|One|Its|Their|How|What|Where|Whether) "


def _inside(annotation):
    return [annotation, *(part for arg in typing.get_args(annotation) for part in _inside(arg))]


def _default(field):
    if field.is_required():
        return " It is required."
    is_described = "quantity" in repr(field.metadata) or re.search(
        "[Bb]y default|default is", field.description
    )
    value = field.get_default(call_default_factory=True)
    if is_described or value in (None, {}, []):
        return ""
    return f" The default is `{json.dumps(value)}`."


def _entry(key, field):
    """A description names what the key is, or else says what it does, as a command."""
    text = " ".join(field.description.split())
    joint = " is " if re.match(_NOUN_PHRASE, text) else ": "
    choices = [f'`"{part}"`' for part in _inside(field.annotation) if isinstance(part, str)]
    offered = f" The choices are {listed(choices)}." if len(choices) > 1 else ""
    return f"- `{key}`{joint}{text[0].lower()}{text[1:]}{offered}{_default(field)}"


def _section(title, settings, seen, level="##"):
    """`seen` has the title under which each entry stands. A long one is not repeated."""
    lines = []
    nested = []
    repeated = {}
    for key, field in settings.model_fields.items():
        if key == "name":
            continue
        entry = _entry(key, field)
        if seen.setdefault(entry, title) == title or len(entry) < 70:
            lines.append(entry)
        else:
            repeated.setdefault(seen[entry], []).append(f"`{key}`")
        for part in _inside(field.annotation):
            if isinstance(part, type) and issubclass(part, Settings):
                nested += _section(f"{title.strip('[]')}.{key}", part, seen, "###")
    for other, keys in repeated.items():
        link = f"[{other.strip('[]')}](#{other.strip('[]').lower().replace(' ', '-')})"
        lines.append(f"- {listed(keys)} {'are' if len(keys) > 1 else 'is'} as in {link}.")
    return [f"\n{level} {title}\n", settings.__doc__.splitlines()[0], "", *lines, *nested]


def page():
    sections = {
        "Top level": TopLevel,
        "[system]": SystemSettings,
        "[farm]": FarmSettings,
        "[slurm]": SlurmSettings,
    }
    for name in sorted(plugins.available("engine")):
        sections[f"Engine {name}"] = plugins.load("engine", name)
    for name in sorted(plugins.available("driver")):
        sections[f"[{name}]"] = plugins.load("driver", name).settings_type
    seen = {}
    lines = [line for item in sections.items() for line in _section(*item, seen)]
    return _HEAD + "\n".join(lines).replace("\n\n\n", "\n\n") + "\n"


if __name__ == "__main__":
    print(page(), end="")
