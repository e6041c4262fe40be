"""The `xtb` engine."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from farm.basics.papers import cite
from farm.chemistry import units
from farm.engines.base import Engine, Options, Program

_HOTTEST = 0.1  # hartree, or 31,600 K


def _hartree(value: Any) -> Any:
    if isinstance(value, str):
        return units.parse(value, "temperature")
    if isinstance(value, int | float) and value > _HOTTEST:
        raise ValueError(
            f"tblite takes a bare temperature in hartree, so {value} is "
            f'{value / units.KELVIN:.2g} K; write it as "{value} K"'
        )
    return value


def _with_temperatures(options: dict[str, Any]) -> dict[str, Any]:
    for key in options.keys() & {"temperature", "annealing"}:
        value = options[key]  # annealing is a temperature, or a list that begins with one
        is_list = isinstance(value, list) and value
        options = options | {key: [_hartree(value[0]), *value[1:]] if is_list else _hartree(value)}
    return options


def _xtb_method(value: object) -> object:
    return value.lower().removesuffix("-xtb") if isinstance(value, str) else value


class Xtb(Engine):
    """Extended tight binding with tblite."""

    for_cells = True
    can_use_gpus = False
    citations = cite("bannwarth2021")

    method: Annotated[Literal["gfn2", "gfn1", "ipea1"], BeforeValidator(_xtb_method)] = "gfn2"
    """The parametrisation."""
    options: Annotated[Options, AfterValidator(_with_temperatures)] = Field(default_factory=dict)
    """A table of tblite's settings, as in `{ accuracy = 1.0, temperature = "1000 K" }`. The
    accuracy is 0.01 by default."""

    @property
    def takes_any_molecule(self) -> bool:
        return True

    def program(self) -> Program:
        return Program(
            "farm.child.programs.xtb:XtbCalculator",
            {"method": self.method, "options": self.options},
        )
