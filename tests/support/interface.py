"""The public interface, as data. `python -m support.interface` prints a release's record of it."""

import inspect
import json
import re
import tempfile
import typing
from importlib.metadata import entry_points
from pathlib import Path

import click

import drivers
import farm
from farm import cli
from farm.inputs import tables


def _plain(value):
    return json.loads(json.dumps(value, default=lambda other: type(other).__name__))


def _parameters(function):
    return [
        {"name": own.name, "kind": own.kind.name}
        | ({} if own.default is own.empty else {"default": _plain(own.default)})
        for own in inspect.signature(function).parameters.values()
    ]


def _is_ours(value):
    return (getattr(value, "__module__", None) or "").partition(".")[0] in ("farm", "drivers")


def _members(label, kind, instance=None):
    """Methods with their parameters, and other attributes with none."""
    names = {name for base in kind.__mro__ if _is_ours(base) for name in vars(base)}
    names |= {*getattr(instance, "__dict__", ())}
    for name in sorted(names):
        if name == "__call__" or not name.startswith(("_", "model_")):
            member = getattr(kind, name, None)
            is_method = inspect.isfunction(member) or inspect.ismethod(member)
            yield f"{label}.{name}", _parameters(member) if is_method else []


def _handed_out():
    """The objects that users are given, and never make themselves."""
    found = {}

    class Probe(farm.Driver):
        def run(self, run):
            found.update(run=run, job=self.job, system=self.job.system)

        def analyse(self):
            return farm.Analysis()

    job = {"units": "natural", "engine": {"name": "harmonic"}, "farm": {"report": False}}
    job |= {"system": {"masses": [1.0], "positions": [[0.0]]}, "probe": {}}
    with tempfile.TemporaryDirectory() as folder:
        found["stored"] = farm.run(job, folder, driver=Probe)
    with farm.Farm(found["system"], {"name": "harmonic"}) as workers:
        found["results"] = workers.evaluate([[[0.0]]])
        found["future"] = workers.submit([[0.0]])
        found["result"] = found["future"].result()
    return found


def names():
    found = {}
    for package in (farm, drivers):
        for name in package.__all__:
            value, label = getattr(package, name), f"{package.__name__}.{name}"
            is_class = isinstance(value, type)
            is_plain = is_class and issubclass(value, farm.Settings | Exception)
            found[label] = [] if is_plain else _parameters(value)
            found |= _members(label, value) if is_class else {}
    for label, instance in _handed_out().items():
        found |= _members(f"<{label}>", type(instance), instance)
    return found


def flags(command=cli.pesfarm, label="pesfarm"):
    found = {label: [own.name for own in command.params if isinstance(own, click.Argument)]}
    for own in command.params:
        for flag in own.opts if isinstance(own, click.Option) else ():
            found[f"{label} {flag}"] = sorted(getattr(own.type, "choices", ()))
    if isinstance(command, click.Group):
        for name in command.list_commands(None):
            found |= flags(command.get_command(None, name), f"{label} {name}")
    return found


def _inside(annotation):
    return [annotation, *(part for arg in typing.get_args(annotation) for part in _inside(arg))]


def _keys(label, settings):
    for key, field in settings.model_fields.items():
        parts = _inside(field.annotation)
        about = {"choices": sorted(part for part in parts if isinstance(part, str))}
        if not field.is_required():
            about["default"] = _plain(field.get_default(call_default_factory=True))
        yield f"{label}.{key}", about
        for part in parts:
            if isinstance(part, type) and issubclass(part, farm.Settings):
                yield from _keys(f"{label}.{key}", part)


def keys():
    kinds = {"top": tables.TopLevel, "system": tables.SystemSettings}
    kinds |= {"farm": tables.FarmSettings, "slurm": tables.SlurmSettings}
    kinds |= {f"engine {p.name}": p.load() for p in entry_points(group="pesfarm.engines")}
    kinds |= {p.name: p.load().settings_type for p in entry_points(group="pesfarm.drivers")}
    return {key: about for label, kind in kinds.items() for key, about in _keys(label, kind)}


if __name__ == "__main__":
    shown = re.findall(r"\w+", (Path(farm.__file__).parents[1] / "docs/python.md").read_text())
    promised = {name: about for name, about in names().items() if name.split(".")[-1] in shown}
    parts = {"names": promised, "flags": flags(), "keys": keys()}
    lines = [json.dumps([part, *row]) for part in parts for row in sorted(parts[part].items())]
    print("\n".join(lines))
