"""surface.h5. docs/formats.md describes it."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from farm.basics.arrays import Floats
from farm.basics.errors import InputError
from farm.basics.hdf5 import read_checked, write_checked
from farm.engines.imls.space import Space
from farm.engines.imls.surface import FitPoints, ImlsSurface, Weighting

FILE = "surface.h5"
KIND = "pesfarm IMLS surface"


class SurfaceFile(NamedTuple):
    surface: ImlsSurface
    energies: Floats  # the engine's own, like the next
    gradients: Floats
    about: dict[str, Any]  # the molecule, the engine, the guide and the measured errors
    guide_file: bytes


def save(path: Path, saved: SurfaceFile) -> None:
    samples = saved.surface.samples
    content = {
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
    write_checked(path, KIND, content)


def load(path: Path) -> SurfaceFile:
    if not path.is_file():
        raise InputError(f"there is no surface {path}; an [imls] job writes one")
    content = read_checked(path, KIND)
    space = Space(*(content[name] for name in Space._fields))
    samples = FitPoints(
        space, *(content[key] for key in ("positions", "fitted_energies", "fitted_gradients"))
    )
    surface = ImlsSurface(
        samples, content["exponents"], Weighting(*content["weighting"]), tuple(content["span"])
    )
    about = json.loads(content["about"])
    guide_file = content["guide_file"].tobytes()
    return SurfaceFile(surface, content["energies"], content["gradients"], about, guide_file)
