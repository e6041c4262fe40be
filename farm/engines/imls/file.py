"""surface.h5. docs/formats.md describes it."""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from farm.basics.arrays import Floats
from farm.basics.errors import InputError
from farm.basics.hdf5 import read_data, write_data
from farm.engines.imls.space import Space
from farm.engines.imls.surface import Samples, Surface, Weighting

KIND = "pesfarm IMLS surface"


class Saved(NamedTuple):
    surface: Surface
    energies: Floats  # the engine's own, like the next
    gradients: Floats
    about: dict[str, Any]  # the molecule, the engine, the guide and the measured errors
    guide_file: bytes


def _checksum(content: Mapping[str, Any]) -> int:
    total = 0
    for name in sorted(content.keys() - {"crc32"}):
        value = content[name]
        total = zlib.crc32(value.encode() if isinstance(value, str) else value.tobytes(), total)
    return total


def save(path: Path, saved: Saved) -> None:
    samples = saved.surface.samples
    content = {
        "kind": KIND,
        "about": json.dumps(saved.about),
        "positions": samples.positions,
        "energies": saved.energies,
        "gradients": saved.gradients,
        "fitted_energies": samples.energies,
        "fitted_gradients": samples.gradients,
        **samples.space._asdict(),
        "exponents": saved.surface.exponents,
        "weighting": np.array(saved.surface.weighting, dtype=float),
        "span": np.array(saved.surface.span),
        "guide_file": np.frombuffer(saved.guide_file, np.uint8),
    }
    write_data(path, content | {"crc32": _checksum(content)})


def load(path: Path) -> Saved:
    if not path.is_file():
        raise InputError(f"there is no surface {path}; an [imls] job writes one")
    content = read_data(path)
    try:
        is_sound = content["kind"] == KIND and _checksum(content) == content["crc32"]
    except (KeyError, AttributeError, ValueError):
        is_sound = False
    if not is_sound:
        raise InputError(f"{path} is not a surface, or is damaged")
    space = Space(*(content[name] for name in Space._fields))
    samples = Samples(
        space, *(content[key] for key in ("positions", "fitted_energies", "fitted_gradients"))
    )
    surface = Surface(
        samples, content["exponents"], Weighting(*content["weighting"]), tuple(content["span"])
    )
    about, guide_file = json.loads(content["about"]), content["guide_file"].tobytes()
    return Saved(surface, content["energies"], content["gradients"], about, guide_file)
