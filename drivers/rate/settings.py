"""The [rate] table."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from farm.chemistry import units
from farm.inputs.settings import (
    Count,
    Label,
    Settings,
    Temperatures,
    any_case,
    context_of,
    located,
)

_PREFIXES = "harmonic", "instanton", "per_path"  # of results, before a substitution's name


def _file_or_rows(value: object, info: ValidationInfo) -> object:
    if not context_of(info).natural:
        if not (path := located(value, info)).is_file():
            raise ValueError(f"there is no file {path}")
        return path
    if not isinstance(value, list):
        raise ValueError('with units = "natural", give a row for each particle, as in [[0.5]]')
    return value


def _own_names(table: dict[str, dict[str, str]]) -> dict[str, dict[str, str]]:
    for name in table:
        if name.startswith(_PREFIXES):
            raise ValueError(f"kie_{name} could be the name of another result; rename {name}")
    return table


def _share(value: object) -> float:
    if not 0 < (share := units.parse(value, "fraction")) < 1:
        raise ValueError(f"must be between 0 and 100%, not {value!r}")
    return share


Geometry = Annotated[Path | list[list[float]], BeforeValidator(_file_or_rows)]


class RateSettings(Settings):
    """A thermal rate with tunnelling, and its isotope effects. The system is the reactant."""

    product: Geometry | None = None
    """A geometry file with the reactant's atoms, in the same order. In natural units, a row for
    each particle."""
    saddle: Geometry | None = None
    """A guess of the saddle point, in the same form. Give this, the product, or both."""
    temperatures: Temperatures
    """One temperature, or a list. Each result has an entry for each. A finished run can be given
    others."""
    isotopes: Annotated[dict[Label, dict[str, str]], AfterValidator(_own_names)] = Field(
        default_factory=dict
    )
    """A table of substitutions by name, each by atom number or element: `{ D = { 6 = "D" } }`. A
    finished run can be given others."""
    method: Annotated[Literal["instanton", "rpmd", "harmonic"], any_case] = "instanton"
    """The theory. The instanton adds tunnelling to the harmonic rate. The ring-polymer rate adds
    anharmonicity and recrossing too."""
    reactants: Annotated[Literal["apart", "complex"], any_case] = "apart"
    """Whether two molecules are infinitely far apart, or are one complex with a rate per second."""
    conformers: Annotated[Literal["all", "given"], any_case] = "all"
    """Whether the rate is over all conformers of the reactant and the saddle point, or for one of
    each."""
    precision: Annotated[float, BeforeValidator(_share)] = 0.05
    """The standard error that "rpmd" samples to, by default "5%". An isotope effect gets half of
    that, or a fiftieth for a heavy atom."""
    max_steps: Annotated[Count, Field(ge=4000)] = 200_000
    """The most steps of any one ring polymer. There is at most one pair of trajectories for every
    20."""
    beads: Annotated[Count, Field(le=2048)] | None = None
    """The number of beads for "rpmd". By default they are chosen for each temperature, and the
    harmonic part is taken to infinitely many. 1 gives the classical rate."""

    @model_validator(mode="after")
    def _has_a_goal(self) -> Self:
        if self.product is None and self.saddle is None:
            raise ValueError('give the product, as in product = "product.xyz", or a saddle point')
        return self

    def _idle_keys(self) -> dict[str, str]:
        keys = () if self.method == "rpmd" else ("precision", "max_steps", "beads")
        return dict.fromkeys(keys, 'without method = "rpmd"')
