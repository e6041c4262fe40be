"""From the paths' samples to averages."""

from collections.abc import Sequence

import numpy as np

from drivers.common.rings import exact
from drivers.common.statistics.estimates import Samples, sampling_warnings
from drivers.common.structure.cluster import cluster_warnings
from drivers.common.structure.coordinates import dihedral_warnings, unit_of
from drivers.common.structure.pairs import pooled_pair_data
from drivers.pimc import sweeps
from drivers.pimc.settings import PimcSettings
from drivers.pimc.walker import PathChain
from farm.chemistry import units
from farm.runs.driver import Job
from farm.runs.results import Analysis, Value


def _acceptances(chains: Sequence[PathChain]) -> dict[str, Value]:
    tried, accepted = np.sum([chain.state.tally for chain in chains], axis=0)
    whole = Value(accepted[: sweeps.STAGING].sum() / max(1, tried[: sweeps.STAGING].sum()))
    if not tried[sweeps.STAGING]:
        return {"acceptance": whole}
    return {
        "acceptance": Value(accepted[sweeps.STAGING] / tried[sweeps.STAGING]),
        "acceptance_path": whole,
        "segment": Value(
            np.mean([sweeps.segment_of(c.rules, c.state) for c in chains]), None, "beads"
        ),
    }


def analyse(job: Job, settings: PimcSettings, chains: Sequence[PathChain]) -> Analysis:
    chains = [chain for chain in chains if chain.state.samples.counts[0]]
    if not chains:
        return Analysis()
    samples = Samples(chain.state.samples for chain in chains)
    estimate = samples.estimate()
    analysis = Analysis()
    columns = {
        "kinetic_energy": units.shown("kcal/mol", job.natural),
        "potential_energy": units.shown("hartree", job.natural),
        **{f"mean_{name}": (1.0, unit_of(job, name)) for name in job.coordinates},
    }
    steps, running = samples.history(lambda means: means)
    analysis.data["running"] = {"steps": steps}
    for index, (name, (size, unit)) in enumerate(columns.items()):
        analysis.results[name] = Value(
            estimate.value[index] / size, estimate.error[index] / size, unit
        )
        analysis.data["running"][name] = running[:, index] / size
    analysis.results |= _acceptances(chains)
    if solved := exact.solve(job, job.system.masses, settings.temperature):
        kinetic = solved.kinetic_energies.sum()
        analysis.results["kinetic_energy_exact"] = Value(kinetic, None, "natural")
    analysis.warnings += sampling_warnings({n: estimate.part(i) for i, n in enumerate(columns)})
    analysis.warnings += dihedral_warnings(job, (x for chain in chains for x in chain.state.beads))
    gaps = [chain.state.gap[0] for chain in chains]
    analysis.warnings += cluster_warnings(job.system, gaps, settings.wall is not None)
    analysis.data |= pooled_pair_data(job.system, [chain.state.pairs for chain in chains])
    return analysis
