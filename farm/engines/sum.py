"""The `sum` engine."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, ValidationInfo

from farm.basics.errors import InputError
from farm.engines.base import Engine, parse_engine
from farm.inputs.settings import context_of


def _term(table: object, info: ValidationInfo) -> tuple[float, Engine]:
    keys = dict(table) if isinstance(table, Mapping) else {}
    weight = keys.pop("weight", 1.0)
    if type(weight) not in (int, float) or not 0 < abs(weight) < 1e6:
        raise ValueError(f"a weight is a number other than 0, and not {weight!r}")
    try:
        return float(weight), parse_engine("term", keys, context_of(info))
    except InputError as error:
        raise ValueError(str(error)) from None


class Sum(Engine):
    """A weighted sum of any other engines."""

    for_models = True
    for_cells = True

    terms: Annotated[
        list[Annotated[Any, BeforeValidator(_term)]], Field(min_length=1, max_length=20)
    ]
    """A list of tables, `[[engine.terms]]`. Each has an engine's keys, and a `weight`, which may be
    left out if it is 1."""

    def summands(self) -> list[tuple[float, Engine]]:
        return [
            (weight * share, part)
            for weight, engine in self.terms
            for share, part in engine.summands() or [(1.0, engine)]
        ]
