"""Tables of a job file, declared once for validation, messages and the reference page."""

import contextlib
import keyword
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo
from pydantic_core import PydanticCustomError

from farm.basics.errors import InputError, suggest
from farm.chemistry import units


@dataclass(frozen=True)
class Context:
    """What gives meaning to a value: the folder for its paths, and the job's units."""

    folder: Path
    natural: bool = False


class Settings(pydantic.BaseModel):
    """The base of every table. Describe each key in a docstring below it."""

    model_config = pydantic.ConfigDict(
        frozen=True, allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True
    )

    # Keys that have no effect without another key or a table, which begins the text. A job that
    # switches that other key off means to, and so is warned only if it has left it out.
    keys_that_need: ClassVar[Mapping[str, str]] = {}

    def _idle_keys(self) -> Mapping[str, str]:
        """Keys that the values of others leave idle, each with an end for "It has no effect"."""
        return {}

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, Mapping) else ():
            if key not in cls.model_fields:
                hint = suggest(str(key), cls.model_fields)
                raise PydanticCustomError(
                    "unknown_key", "unknown key; {hint}", {"key": str(key), "hint": hint}
                )
        return table

    @classmethod
    def parse(cls, name: str, table: object, context: Context) -> Self:
        """Validate the table called `name`, or raise an error that names each wrong key."""
        try:
            return cls.model_validate(table, context=context)
        except pydantic.ValidationError as error:
            lines = [_explain(cls, name, problem) for problem in error.errors()]
            raise InputError("\n".join(dict.fromkeys(lines))) from None


def _explain(settings: type[Settings], table: str, problem: Any) -> str:
    path = [table, *(str(part) for part in problem["loc"] if not isinstance(part, int))]
    path = [part for part in path if part != "[key]"]
    kind = problem["type"]
    details = problem.get("ctx", {})
    message = problem["msg"].removeprefix("Value error, ")
    if kind == "unknown_key":
        path.append(details["key"])
    elif kind == "missing":
        field = settings.model_fields.get(path[-1])
        message = f"this key is required. {field.description if field else ''}".strip()
    elif kind == "literal_error":
        choices = re.findall(r"'([^']*)'", details["expected"])
        message = f"{problem['input']!r} is no choice; {suggest(str(problem['input']), choices)}"
    elif kind in ("model_type", "dict_type"):
        message = f"expected a table, not {problem['input']!r}"
    elif kind != "value_error":
        message = f"{message.replace('Input should', 'should')}, not {problem['input']!r}"
    return f"{'.'.join(filter(None, path))}: {message}"


@contextlib.contextmanager
def blaming(key: str) -> Iterator[None]:
    """A ValueError in this block is the fault of that key of the job file."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{key}: {error}") from None


def context_of(info: ValidationInfo) -> Context:
    return info.context if isinstance(info.context, Context) else Context(Path.cwd())


def quantity(dimension: str, *, may_be_zero: bool = False) -> BeforeValidator:
    """Annotate a float as a positive value with a unit, such as `quantity("energy")`."""

    def convert(value: object, info: ValidationInfo) -> float:
        number = units.parse(value, dimension, context_of(info).natural)
        if number < 0 or not (number or may_be_zero):
            raise ValueError(f"must be positive, not {value!r}")
        return number

    return BeforeValidator(convert)


def _whole(value: object) -> object:
    if isinstance(value, bool | str):
        raise ValueError(f"expected a whole number without quotes, not {value!r}")
    return value


def label(name: str) -> str:
    """A name that becomes part of a result's, or of a file's."""
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) or keyword.iskeyword(name):
        raise ValueError("choose a name of letters, digits and underscores, such as r_oo")
    return name


def located(value: object, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or not str(value) or "\0" in str(value):
        raise ValueError(f"expected a path in quotes, not {value!r}")
    return (context_of(info).folder / Path(value).expanduser()).absolute()


def _distinct(temperatures: list[float]) -> list[float]:
    if len(set(temperatures)) < len(temperatures):
        raise ValueError("a temperature is listed twice")
    return temperatures


def _existing(path: Path) -> Path:
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    return path


def _path_or_switch(value: object, info: ValidationInfo) -> Path | bool:
    return value if isinstance(value, bool) else located(value, info)


any_case = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
one_or_more = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])

Whole = Annotated[int, BeforeValidator(_whole)]
Count = Annotated[Whole, Field(ge=1, le=10**15)]
CountOrZero = Annotated[Whole, Field(ge=0, le=10**15)]
Number = Annotated[float, Field(strict=True)]
Label = Annotated[str, AfterValidator(label)]
Positive = Annotated[float, Field(gt=0, strict=True)]
Name = Annotated[str, any_case]
Location = Annotated[Path, BeforeValidator(located)]
ExistingFile = Annotated[Location, AfterValidator(_existing)]
LocationOrSwitch = Annotated[Path | bool, BeforeValidator(_path_or_switch)]
Temperature = Annotated[float, quantity("temperature")]
Temperatures = Annotated[
    list[Temperature], Field(min_length=1, max_length=50), one_or_more, AfterValidator(_distinct)
]
Time = Annotated[float, quantity("time")]
Energy = Annotated[float, quantity("energy")]
Length = Annotated[float, quantity("length")]
Force = Annotated[float, quantity("force")]
Duration = Annotated[float, quantity("duration")]
