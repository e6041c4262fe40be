"""What the [mc] table means for the chains' moves."""

from typing import Any

import numpy as np

from drivers.common.rates.layout import Layout
from drivers.common.sampling.metropolis import HYBRID_WEIGHTS, evaluations_per_move
from drivers.common.sampling.moves import DYNAMICS, WEIGHTS, Moves
from drivers.common.structure.cluster import usual_wall
from drivers.common.structure.coordinates import wall_of
from drivers.common.structure.pairs import Pairs
from drivers.mc.chain import ChainSetup
from drivers.mc.settings import McSettings
from farm.basics.errors import InputError
from farm.chemistry.topology import Topology
from farm.inputs.expressions import assemble
from farm.kernels.potential import Potential
from farm.runs.driver import Job

_USUAL_MOVES = 2000  # for each proposal
_COSTLY_GRADIENTS = 200  # the same, on a costly guide


def defaults(job: Job, settings: McSettings) -> dict[str, Any]:
    found: dict[str, Any] = {"follow_bonds": not (job.guide or job.engine).has_fixed_bonds}
    found["wall"] = "" if settings.rates or settings.windows else usual_wall(job.system)
    if not (job.guide and job.guide.is_costly):
        return found | {"moves": WEIGHTS, "guide_steps": _USUAL_MOVES}
    weights = Moves.of(
        Topology(job.system), 0.0, assemble([]), settings.moves or HYBRID_WEIGHTS
    ).weights
    each = evaluations_per_move(weights) if weights.any() else 1
    return found | {"moves": HYBRID_WEIGHTS, "guide_steps": round(_COSTLY_GRADIENTS / each)}


def chain_setup(job: Job, settings: McSettings, layout: Layout) -> ChainSetup:
    assert settings.moves is not None and settings.guide_steps
    if settings.guide_only_steps and not job.guide:
        raise InputError("mc.guide_only_steps: the job has no [guide]")
    wall = wall_of(job, settings.wall)
    beta = 1 / settings.temperature
    moves = Moves.of(Topology(job.system), beta, wall, settings.moves, bool(settings.follow_bonds))
    if len(moves.weights) > DYNAMICS and not job.guide:
        raise InputError("mc.moves.dynamics: that move runs on a guide; add a [guide]")
    has_plain_steps = settings.plain_fraction or not job.guide
    if not (moves.weights[:DYNAMICS] if has_plain_steps else moves.weights).any():
        raise InputError("mc.moves: none of these kinds of move applies to this system")
    return ChainSetup(
        key=0,
        moves=moves,
        guide=Potential(0, np.zeros(1)),
        guide_steps=settings.guide_steps,
        plain_fraction=float(settings.plain_fraction if job.guide else 1),
        groups=settings.groups,
        tuning=0,
        takes_samples=True,
        keep_every=1,
        masses=job.system.masses,
        coordinates=assemble(list(job.coordinates.values())),  # as windows and rates read them
        conditions=layout.conditions,
        pairs=Pairs.of(job.system).table,
        records_guide=settings.guide_only_steps > 0,
        surfaces=layout.surfaces(),
    )
