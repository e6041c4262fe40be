"""A force field for one system: its terms, its parameters, and the file that holds both."""

import json
import zlib
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np

from farm.basics.arrays import Floats, Integers
from farm.basics.errors import InputError
from farm.basics.files import plain, replace_text
from farm.basics.text import read_text
from farm.engines.forcefield.kernel import ForceFieldParts, force_field
from farm.kernels.packing import packed
from farm.kernels.potential import Potential

FORMAT = 1


@dataclass(frozen=True)
class ForceFieldModel:
    """In atomic units. A field named `..._of` holds indices of parameters; 0 is always zero."""

    symbols: list[str]
    names: list[str]
    parameters: Floats
    widths: Floats  # how far a fit may move each parameter
    is_linear: Integers
    links: Integers
    coordinates: Integers
    zeros: Floats
    terms: Integers
    factors_of: Integers
    frames: Integers  # of each site: its atom, and the two others that place a lone pair
    directions: Floats  # (sites, 2, 3): the frame's weights along and across the bonds
    offsets_of: Integers  # (sites, 2)
    pairs: Integers  # two sites, and the start of their table or -1
    has_well: Integers
    wells_of: Integers  # (sites, 2): the logarithms of sigma and epsilon
    tables_of: Integers
    near: Integers
    electronegativity_of: Integers
    hardness_of: Integers  # its logarithm
    starts: Integers
    totals: Floats  # each molecule's charge

    def potential(self, values: Floats | None = None, has_charges: bool = True) -> Potential:
        p = self.parameters if values is None else values
        wells = np.exp(p[self.wells_of][self.pairs.reshape(-1, 3)[:, :2]].mean(axis=1))
        wells[:, 1] *= self.has_well
        # Within one small molecule, the whole and the isolated electrostatic energy cancel.
        totals = self.totals if has_charges and not self.near.all() else self.totals[:0]
        parts = ForceFieldParts(
            links=self.links,
            coordinates=self.coordinates,
            zeros=self.zeros,
            terms=self.terms,
            factors=p[self.factors_of],
            frames=self.frames,
            weights=(p[self.offsets_of][..., None] * self.directions).sum(axis=1),
            pairs=self.pairs,
            wells=wells,
            tables=p[self.tables_of],
            near=self.near,
            electronegativity=p[self.electronegativity_of],
            hardness=np.exp(p[self.hardness_of]),
            starts=self.starts,
            totals=totals,
        )
        return Potential.of(force_field, packed(*parts))

    @classmethod
    def of(cls, lists: dict[str, Any]) -> Self:
        kinds = {Floats: float, Integers: np.int64}
        arrays: dict[str, Any] = {
            f.name: np.array(lists[f.name], kinds[f.type]) for f in fields(cls) if f.type in kinds
        }
        return cls(**lists | arrays)

    def save(self, path: Path) -> None:
        content = json.dumps(plain(vars(self)), sort_keys=True)
        head = f'{{"format": {FORMAT}, "crc32": {zlib.crc32(content.encode())}'
        replace_text(path, f'{head},\n"force_field": {content}}}\n')

    @classmethod
    def load(cls, path: Path) -> Self:
        """The checksum matters, since the kernel trusts every index."""
        try:
            stored = json.loads(read_text(path, 500))
            if stored["format"] > FORMAT:
                raise InputError(f"{path} was written by a later pesfarm")
            content = json.dumps(stored["force_field"], sort_keys=True)
            if zlib.crc32(content.encode()) == stored["crc32"]:
                return cls.of(stored["force_field"])
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, RecursionError):
            pass
        raise InputError(f"{path} is not a force field as pesfarm saved it")
