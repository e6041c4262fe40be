"""The `pyscf` engine."""

from typing import Self

from pydantic import Field, model_validator

from farm.basics.papers import cite
from farm.engines.ab_initio import AbInitio
from farm.engines.base import Options, Program
from farm.engines.methods import Method, check_unambiguous


class PySCF(AbInitio):
    """HF, DFT, double hybrids, MP2 and coupled cluster with PySCF."""

    citations = cite("sun2020")

    options: Options = Field(default_factory=dict)
    """A table of attributes of the SCF object, as in `{ grids.level = 5 }`. `mol` holds the
    molecule's."""

    @model_validator(mode="after")
    def _has_one_meaning(self) -> Self:
        check_unambiguous(str(self.options.get("xc", "")))
        return self

    def program(self) -> Program:
        options = dict(self.options)
        memory = {"max_memory": options.pop("max_memory")} if "max_memory" in options else {}
        setup = self._setup() | {"options": options | memory}
        if isinstance(functional := options.get("xc"), str):  # it takes the method's place
            setup["functional"] = Method.of(functional)._asdict()
        return Program(
            "farm.child.programs.pyscf.calculator:PySCFCalculator",
            self._physics(False) | {"options": options},
            setup=setup,
        )
