"""Engines that run a user's own code: a Python function, or any ASE calculator."""

import dataclasses
import re
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, PrivateAttr, StrictBool, ValidationInfo, model_validator

from farm.basics.errors import InputError, suggest
from farm.basics.papers import cite
from farm.engines.base import Engine, Options, Program
from farm.inputs.settings import ExistingFile, context_of


def _reference(text: str) -> str:
    if not re.fullmatch(r"(.+\.py|[\w.]+):\w+", text):
        raise ValueError(f'write it as "file.py:name" or "module:name", not {text!r}')
    return text


class _Custom(Engine):
    for_cells = True
    takes_launcher = True

    files: list[ExistingFile] = Field(default_factory=list)
    """A list of the files that compiled code or other programs read. Python's own reads are
    noticed."""
    options: Options = Field(default_factory=dict)
    """A table of keyword arguments. One that repeats an entry of `files` is passed as a full path,
    and `{launcher}` in a text becomes the command that starts a worker's MPI ranks."""
    _folder: Path = PrivateAttr()

    @model_validator(mode="after")
    def _remember_folder(self, info: ValidationInfo) -> Self:
        self._folder = context_of(info).folder
        return self

    def _program(self, calculator: str, key: str, reference: str) -> Program:
        def located(value: Any) -> Any:
            is_listed = isinstance(value, str) and self._folder / value in self.files
            return str(self._folder / value) if is_listed else value

        where, _, name = reference.rpartition(":")
        return Program(
            f"farm.child.programs.{calculator}",
            {key: name if where.endswith(".py") else reference, "options": self.options},
            setup={
                "reference": reference,
                "folder": str(self._folder),
                "files": [str(path) for path in self.files],
                "options": {key: located(value) for key, value in self.options.items()},
            },
        )


class Python(_Custom):
    """A Python function `f(symbols, positions, **options)`, in atomic units.

    For a periodic system it is also given `cell`, whose rows are the lattice vectors.
    """

    for_models = True

    function: Annotated[str, AfterValidator(_reference)]
    """The function, as "file.py:name" or "module:name". It returns (energy, gradient), or the
    energy alone."""
    batch: StrictBool = False
    """Give it positions of shape (geometries, atoms, 3). It then returns arrays with a row for
    each."""

    def program(self) -> Program:
        program = self._program("custom:Function", "function", self.function)
        return dataclasses.replace(program, setup=program.setup | {"batch": self.batch})


class Ase(_Custom):
    """Any ASE calculator."""

    takes_moments = True
    citations = cite("larsen2017")

    calculator: str
    """A name that ASE knows, such as "emt", or a class or function as "module:name". In its
    `options`, `{charge}`, `{multiplicity}` and `{unpaired}` become the system's."""
    knows_state: StrictBool = False
    """Declare that the calculator is made for this system's charge and spin, as a potential that
    was trained on one ion is. Otherwise one whose energy does not depend on them is refused."""

    def program(self) -> Program:
        reference = self.calculator
        if ":" not in reference:
            reference = _registered(reference)
        program = self._program("ase:AseCalculator", "calculator", reference)
        trust = {"knows_state": True} if self.knows_state else {}
        return dataclasses.replace(program, options=program.options | trust)


def _registered(name: str) -> str:
    from ase.calculators.calculator import get_calculator_class
    from ase.calculators.names import names

    try:
        kind = get_calculator_class(name.lower())
    except (ImportError, AttributeError) as error:
        hint = f"it needs more: {error}" if name.lower() in names else suggest(name, names)
        raise InputError(f"engine.calculator: ASE cannot load '{name}'; {hint}") from None
    return f"{kind.__module__}:{kind.__name__}"
