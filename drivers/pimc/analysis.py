"""From the paths' samples to averages."""

from collections.abc import Sequence

import numpy as np

from drivers.common.rings import exact
from drivers.common.statistics.equilibration import block_means, unequilibrated_share, without_start
from drivers.common.statistics.estimates import Samples, sampling_warnings
from drivers.common.structure.cluster import cluster_warnings, wall_results
from drivers.common.structure.coordinates import dihedral_warnings, unit_of
from drivers.common.structure.pairs import pooled_pair_data
from drivers.pimc import sweeps
from drivers.pimc.guided import PathCorrection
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


def left_out(settings: PimcSettings, chains: Sequence[PathChain]) -> float:
    """The share of the samples that was the equilibration."""
    if settings.equilibration is not None:
        return 0.0
    blocks = [chain.state.samples for chain in chains]
    tuning = settings.tuning_sweeps / min(of_chain.counts[0] for of_chain in blocks)
    return max(min(float(tuning), 0.5), unequilibrated_share([*map(block_means, blocks)]))


def analyse(
    job: Job, settings: PimcSettings, chains: Sequence[PathChain], paths: PathCorrection | None
) -> Analysis:
    """With a guide, the engine has corrected these `paths`."""
    chains = [chain for chain in chains if chain.state.samples.counts[0]]
    if not chains:
        return Analysis()
    share = left_out(settings, chains)
    samples = Samples(without_start(chain.state.samples, share) for chain in chains)
    estimate = on_its_surface = samples.estimate()
    if paths:
        estimate = paths.reweighting(job.system).correct(estimate, lambda means: means)
    analysis = Analysis()
    columns = {
        "kinetic_energy": units.shown("kcal/mol", job.natural),
        "potential_energy": units.shown("hartree", job.natural),
        **{f"mean_{name}": (1.0, unit_of(job, name)) for name in job.coordinates},
    }
    steps, running = samples.history(lambda means: means)
    running += estimate.value - on_its_surface.value
    analysis.data["running"] = {"steps": steps}
    for index, (name, (size, unit)) in enumerate(columns.items()):
        analysis.results[name] = Value(
            estimate.value[index] / size, estimate.error[index] / size, unit
        )
        analysis.data["running"][name] = running[:, index] / size
    analysis.results |= wall_results(settings.wall) | _acceptances(chains)
    if settings.equilibration is None:
        analysis.results["equilibration"] = Value(round(share * settings.steps), None, "sweeps")
    if solved := exact.solve(job, job.system.masses, settings.temperature):
        kinetic = solved.kinetic_energies.sum()
        analysis.results["kinetic_energy_exact"] = Value(kinetic, None, "natural")
    analysis.warnings += sampling_warnings({n: estimate.part(i) for i, n in enumerate(columns)})
    analysis.warnings += dihedral_warnings(job, (x for chain in chains for x in chain.state.beads))
    gaps = [chain.state.gap[0] for chain in chains]
    analysis.warnings += cluster_warnings(job.system, gaps, bool(settings.wall))
    analysis.data |= pooled_pair_data(job.system, [chain.state.pairs for chain in chains], share)
    if paths:
        paths.add_to(analysis, job.system)
    return analysis
