"""What each warning means. The report, `pesfarm explain` and the manual's page all come from here.

The texts are Markdown, with links as that page has them.
"""

import re
from typing import NamedTuple

TRUST = ("No", "Not yet", "In part", "Yes")  # the answers, from the worst to the best


class Entry(NamedTuple):
    meaning: str
    trust: str  # whether the result can be trusted. It begins with one of TRUST
    remedy: str

    @property
    def level(self) -> str:
        return re.split("[.,]", self.trust)[0]


SECTIONS: dict[str, dict[str, Entry]] = {}

SECTIONS["Sampling"] = {
    "short-run": Entry(
        meaning="The run has too few independent samples for its error bars. Successive steps are "
        "correlated, so a run is worth only its length over twice its correlation time, "
        "and an error bar from under 100 such samples is itself uncertain by 20% or more. "
        "A [liquid](cells.md#isotope-effects) brings this warning whenever it has run "
        "for under 100 ps, since so short a run cannot see its own correlation time.",
        trust="Not yet. The value is not biased, but its error bar may be too small.",
        remedy="Raise `steps`, or in `beta` `max_steps` or `max_evaluations`, and run the same "
        "command. The run goes on from where it is.",
    ),
    "drifting": Entry(
        meaning="The start of the run differs from its second half by over five standard errors. "
        "The system had not reached equilibrium by the end of the given `equilibration`, or else "
        "by the middle of the run. Or it has since moved to another conformer or phase.",
        trust="No. The mean depends on where the run began.",
        remedy="Raise `steps`, and run the same command. If the job gives an `equilibration`, "
        "leave that out, and use a new `--out`.",
    ),
    "cluster-broke-up": Entry(
        meaning="Two parts of the system came far apart, so the averages mix the bound cluster "
        "with its fragments. A free cluster always evaporates in the end.",
        trust="No, unless you meant it to dissociate.",
        remedy='Add a `wall` that names every part, such as `wall = "gap() < 4"`. In '
        "`qct`, end such trajectories with `stop_when`.",
    ),
    "energy-drift": Entry(
        meaning="A quantity that the dynamics should conserve has changed. The time step is too "
        "long for the fastest vibration, or the surface is rough, or the gradient is not "
        "that of the energy.",
        trust="No.",
        remedy="Halve `timestep`. If that does not help, tighten the engine's convergence, or "
        "give a fitted surface more points.",
    ),
}

SECTIONS["Path integrals and isotopes"] = {
    "precision-not-reached": Entry(
        meaning="`beta` stopped before every result had the precision that you asked for. The "
        "message and `stopped_by` name the cause.",
        trust="Not yet. The values hold within the wider error bars that are given.",
        remedy="Raise `max_evaluations` or `max_steps`, and run the same command. For the other "
        "causes, change the setting that the message names, and use a new `--out`.",
    ),
    "too-few-beads": Entry(
        meaning="The ring polymers have too few beads for the stiffest vibration at this "
        "temperature. The second-order and fourth-order estimators, which must agree in "
        "the end, differ by over 15% of the quantum effect.",
        trust="No. No error bar includes this error.",
        remedy="Double `beads`, or give a list to see the convergence. Bonds to hydrogen need "
        "about 32 at 300 K.",
    ),
    "fourth-order-weights": Entry(
        meaning="The fourth-order estimators reweight each path, and a few paths carry most of "
        "the weight. That happens with few beads, or with many atoms.",
        trust="In part. The second-order results, `delta_a_virial` and `kinetic_energy`, are "
        "sound but for their own error from the beads. In a cell, the message estimates "
        "that.",
        remedy="Use more `beads`. `beta` chooses enough by itself.",
    ),
    "lambda-points": Entry(
        meaning="The points along the change of mass do not give the integral over it: they leave "
        "out a part of the range, or are too few for the linear switch.",
        trust="No.",
        remedy="Leave out `switch` and `lambdas`, which takes the midpoint of the default "
        "switch, or set `lambdas = 3`.",
    ),
    "few-corrections": Entry(
        meaning="The engine has corrected the guide on only a few paths, so the error of that "
        "correction is poorly known.",
        trust="Not yet. The value is not biased, but its error bar is rough.",
        remedy="Raise `steps` in `pimd`, or `max_evaluations` in `beta`, and run the same command.",
    ),
    "poor-guide": Entry(
        meaning="The guide's error in the energy of a path, `guide_mismatch`, is too large for "
        "the engine to correct. The limit is 1 kT if the engine evaluates every bead, and "
        "0.5 kT if only a few.",
        trust="No.",
        remedy="Raise `training_points`, and use a new `--out`. Name the first run's folder in "
        "the guide's `start`, so that its points are not paid for again. If another "
        "warning names a fault of the engine, mend that instead.",
    ),
    "small-cell": Entry(
        meaning="The cell is so small that it lacks most of the crystal's phonons, and a "
        "substituted atom feels its own images.",
        trust="Not yet. `delta_a` is that of the cell, and `delta_a_infinite_crystal` is rough.",
        remedy="Give a `supercell` in `[system]`, and enlarge it until the error bar of "
        "`delta_a_infinite_crystal` is small enough for you.",
    ),
    "no-minimum": Entry(
        meaning="`beta` found no minimum near the starting geometry. That is common for a liquid.",
        trust="In part. The path-integral values are right, but the harmonic ones, and the "
        "curve between the temperatures, mean little.",
        remedy="Start from a minimum.",
    ),
    "conformers-missing": Entry(
        meaning="Some of the geometries from which conformers were sought led to no minimum, "
        "because the engine failed on the way or its forces are noisy.",
        trust="In part. The result lacks any conformer that only those searches would have found.",
        remedy="Mend the cause that `run.log` shows, or converge the engine more tightly. Compare "
        "the report's list of conformers with those that you know of.",
    ),
    "imaginary-frequency": Entry(
        meaning="The optimisation ended on a saddle point, which a symmetric start cannot leave.",
        trust="No, unless you wanted that saddle point. The imaginary modes are left out of the "
        "energies.",
        remedy="Move the atoms a little along the imaginary mode, which is in `data.h5`, and run "
        "again.",
    ),
    "not-stationary": Entry(
        meaning="The forces do not vanish at the geometry whose frequencies were computed.",
        trust="No.",
        remedy="Set `optimize = true`, or give a geometry that was optimised with the same engine.",
    ),
    "geometric-mean": Entry(
        meaning="A run of `pimd` or `harmonic` substituted several atoms at once, so the "
        "fractionation factor is their mean, with the clumping of heavy isotopes mixed "
        "in.",
        trust="In part. It is not quite the factor for a trace isotope.",
        remedy='Substitute one atom, as in `substitute = { 2 = "D" }`, or use `beta`.',
    ),
    "nuclear-volume": Entry(
        meaning="From cadmium on, isotopes also differ by the size of their nuclei, which only a "
        "relativistic calculation sees.",
        trust="In part. The factor is the vibrational part alone.",
        remedy="Add the nuclear volume effect from another source.",
    ),
    "unlike-runs": Entry(
        meaning="The two runs of a fractionation factor differ in their engine or their method. "
        "The factor is a small difference of large numbers, whose systematic errors then "
        "do not cancel.",
        trust="No.",
        remedy="Repeat one run with the settings of the other.",
    ),
}

SECTIONS["Monte Carlo and rates"] = {
    "low-barrier": Entry(
        meaning="With its zero-point energy, the saddle point is hardly above the reactant. The "
        "molecule then passes to and fro within a few vibrations, and every theory of a rate "
        "assumes that it does not.",
        trust="In part. The numbers are what the theories give, but no experiment may see a rate.",
        remedy="Check the barrier at a better level of theory, since cheap ones are often too low. "
        "If it holds, use `pimd` for the distribution across the barrier.",
    ),
    "minimum-between": Entry(
        meaning="The saddle point leads to the product's bonds, but not to the torsions that its "
        "file has. It takes at least one more step to get there.",
        trust="In part. The rate is right for the product in any conformer. That of the given "
        "conformer may be far lower, if the torsion's barrier is high.",
        remedy="If you need that conformer, give the second step a job of its own.",
    ),
    "doubtful-instanton": Entry(
        meaning="The tunnelling path that was followed from the saddle point is not the one that "
        "sets the rate. It may have split into two better ones, or it may start in a complex that "
        "two reactants reach only at a high pressure.",
        trust="No, at the lowest temperatures. The harmonic results hold.",
        remedy='Leave out the lowest temperatures, or write `method = "rpmd"`.',
    ),
    "free-rotor": Entry(
        meaning="The reactant or the saddle point has a vibration under 20 per cm. That is usually "
        "a group that turns freely, whose entropy harmonic theory overstates.",
        trust="In part. The error cancels if both have that motion, and in an isotope effect.",
        remedy='Write `method = "rpmd"`, and compare.',
    ),
    "no-splitting": Entry(
        meaning="The search for the tunnelling path between two like wells did not converge.",
        trust="In part. The rates do not depend on it.",
        remedy="Give the guide more `training_points`.",
    ),
    "low-acceptance": Entry(
        meaning="The engine accepts under 20% of the guide's proposals.",
        trust="Yes. The chain is exact however poor the guide is, but it wastes energies.",
        remedy="Give the guide more `training_points`, lower `guide_steps`, or use a `learned` "
        "guide.",
    ),
    "stuck-chain": Entry(
        meaning="A chain rejected 100 steps or more in a row. It has met a geometry that the "
        "guide thinks far less likely than the engine does.",
        trust="Not yet. That geometry has too much weight, and the error bars may be too small.",
        remedy="Improve the guide, or set `plain_fraction = 0.2`. Without a guide, give the "
        "chain a long `equilibration`, in which its moves are tuned.",
    ),
    "dihedral-jumps": Entry(
        meaning="A dihedral came near the angle at which it jumps by 360°, which the message "
        "names. Its mean then has no meaning. Or a dividing surface along it is not the only way "
        "out of the reactant.",
        trust="In part. Other results are sound.",
        remedy="Use `abs(dihedral(...))`, or limit the rate to one side with `only_if`.",
    ),
    "few-at-the-surface": Entry(
        meaning="Few samples lie near a rate's dividing surface.",
        trust="Not yet. The rate or its transmission coefficient is rough, or missing.",
        remedy="Add a window whose `center` is the dividing surface, or raise `steps`.",
    ),
    "no-barrier-top": Entry(
        meaning="The free-energy profile still rises where the samples end, so the barrier's top "
        "lies further on. The flux through any surface before it would be far above the rate.",
        trust="Not yet. The rate is missing. `flux_NAME` is an upper bound to it.",
        remedy="Add windows until the profile falls again, and use a new `--out`. If it never "
        "does, there is no product along this coordinate.",
    ),
    "no-plateau": Entry(
        meaning="The reactive flux was still changing at the end of the trajectories, or they had "
        "hardly left the dividing surface.",
        trust="Not yet. The corrected rate is an upper bound.",
        remedy="Lengthen the transmission's `duration`, or move the surface to the top of the "
        "barrier. If the flux keeps falling, the product of an isolated molecule does not "
        "last, and it has no rate constant.",
    ),
    "windows-disagree": Entry(
        meaning="Two windows that overlap give different distributions where they do. A chain is "
        "trapped behind a barrier in some other coordinate.",
        trust="No.",
        remedy="Set `chains = 0`, and cover the whole range with narrow windows. If that does "
        "not help, the reaction coordinate misses a slow motion.",
    ),
    "windows-too-few": Entry(
        meaning="The windows leave out a region in which the system is likely to be, such as the "
        "bottom of the reactant's well.",
        trust="No. A rate may be far too large.",
        remedy="Add windows there, or free chains with `chains`.",
    ),
    "guide-chains-unused": Entry(
        meaning="The long chains on the guide alone, which should sharpen a rate, contradict each "
        "other or the engine's chains. They were left out.",
        trust="In part. The result comes from the engine's chains alone, but those may be "
        "trapped too.",
        remedy="Raise `guide_only_steps`, or set `chains = 0` and use narrow windows throughout.",
    ),
}

SECTIONS["Trajectories"] = {
    "few-reactions": Entry(
        meaning="Fewer than 30 trajectories reacted within the time over which the rate is fitted.",
        trust="Not yet.",
        remedy="Raise `trajectories` or `duration`, and run the same command. The relative error "
        "is one over the root of the number of reactions.",
    ),
    "few-drifted": Entry(
        meaning="Under 5% of the trajectories gained or lost over 3% of their energy. They met a "
        "rough place on the surface, for which the time step is too long.",
        trust="In part. A rate may be off by about their share.",
        remedy="Halve `timestep`. On an IMLS surface, try a `learned` one, which is smoother.",
    ),
    "starts-off-energy": Entry(
        meaning="A normal-mode start is scaled until its true energy is the sum of the modes' "
        "energies. For some starts no scale was found that comes within 0.1%. The surface "
        "probably jumps there, as it does where an SCF changes state.",
        trust="In part. Those trajectories ran at another energy, so judge by their share and "
        "by how far they miss.",
        remedy="Look for the jump in the first frames, with `trajectory_every = 1`. Try "
        "`broken_symmetry = true` if a bond is stretched far, or fewer `quanta`.",
    ),
    "not-exponential": Entry(
        meaning="The number of survivors does not fall as one exponential. Energy does not flow "
        "freely among the modes, so some trajectories react early and others late.",
        trust="In part. `rate_by_interval` is sound. A `rate` is a mean over the time from "
        "`fit_from` to `duration`. By default there is none if the decay slows over tenfold, or "
        "if that mean may be over 2.5 times the late rate.",
        remedy="Look at the decay in the report. `fit_from` can be set in a finished run's folder.",
    ),
    "rate-unsettled": Entry(
        meaning="The guide's error, as a guide of half the points shows it, is larger than the "
        "sampling error, and no refinement is left.",
        trust="Not yet. The error bar includes the guide's error, but knows it only roughly.",
        remedy="Raise `refinements`, and run the same command.",
    ),
    "soft-modes-free": Entry(
        meaning="The zero-point constraint holds only some of a cluster's own modes. Its "
        "molecules then turn, and the analysis takes that for vibration.",
        trust="No. Zero-point energy leaks, although the actions seem to stay near 0.",
        remedy='Set `modes_of = "molecules"`.',
    ),
}

SECTIONS["Guides and fitted surfaces"] = {
    "extrapolation": Entry(
        meaning="A fitted surface was asked for geometries far from its data. It rises there as a "
        "wall, which may have kept the run from geometries that matter.",
        trust="In part. The bias is about as large as the share of frames or trajectories that "
        "the message gives, or up to 30 times that for an isotope effect. If it gives none, a "
        "single geometry may be the cause.",
        remedy="Grow the surface further: name it in `start` in a `[guide]`, with the engine "
        "that it came from.",
    ),
    "uncorrected-guide": Entry(
        meaning="Trajectories ran on a guide whose error is over 5% of the spread of the potential "
        "energy. Or in `qct` it is over 0.1%, and the guide has no points to leave out.",
        trust="No. The error bars may lack the guide's error.",
        remedy="Use a `learned` guide with more `training_points`.",
    ),
    "false-valley": Entry(
        meaning="An IMLS surface falls far below the true energy somewhere, or has no energy "
        "there. Trajectories and chains will find that place.",
        trust="No.",
        remedy="Use the variable cut-off and more `points`. With many terms, set `ridge = "
        "0.001`. Look at `s_squared_range`, since points on two electronic states have "
        "the same effect.",
    ),
    "growth-ended": Entry(
        meaning="An IMLS surface stopped growing before it met `target_error`, or before it had "
        "used its `points`.",
        trust="In part. `rms_energy` says how good it is.",
        remedy="Raise `points`, or lower `min_distance`.",
    ),
    "test-points-repeated": Entry(
        meaning="Some of the points that test a fit were also fitted.",
        trust="In part. The surface is as good as any, but its errors are understated.",
        remedy="Leave out `test`, so that a tenth of the data is held out, or give a separate "
        "file.",
    ),
    "mixed-data": Entry(
        meaning="One file's energies lie at a constant distance from the surface. They are "
        "probably from another method or basis.",
        trust="No.",
        remedy="Leave that file out.",
    ),
    "data-units": Entry(
        meaning="The fitted bonds are far too stiff or too soft, as if energies and forces were "
        "both in another unit.",
        trust="No.",
        remedy="Set `energy_unit` and `length_unit` in `[fit]`.",
    ),
}

SECTIONS["The engine and its input"] = {
    "engine-failed": Entry(
        meaning="The engine gave no result for some geometries, even when it was retried. They "
        "were left out, or rejected. `run.log` has each with the engine's output.",
        trust="In part. The result lacks the region where the engine fails, which matters if "
        "that is more than a few in a thousand.",
        remedy="Mend the cause that the log shows. It is often an SCF that does not converge at "
        "a stretched bond, which `broken_symmetry = true` or a `wall` avoids.",
    ),
    "gradient-check": Entry(
        meaning="The gradient differs from the derivative of the energy by over 0.5%, or could "
        "not be compared with it.",
        trust="In part. Frequencies and dynamics carry an error of that size.",
        remedy="Use a finer grid, tighter convergence or double precision in the engine.",
    ),
    "noisy-engine": Entry(
        meaning="The engine's energy scatters by over 0.02 kT between geometries that are nearly "
        "the same.",
        trust="In part. The error bar includes the noise, which costs evaluations. A minimum or "
        "a Hessian from this engine may be far off.",
        remedy="Converge the engine more tightly, or run it in double precision.",
    ),
    "energy-jumps": Entry(
        meaning="The engine's energy has a step between two geometries that are 0.0001 bohr "
        "apart. Usually its SCF ends in another electronic state now and then.",
        trust="No. It mixes two surfaces.",
        remedy="Find the state that you mean, and keep the engine on it: give the multiplicity, "
        "converge more tightly, or choose another method. `pesfarm cache export` writes "
        "out the energies.",
    ),
    "spin-state": Entry(
        meaning="S² is far from that of a pure spin state, or jumps between neighbouring "
        "geometries. The SCF has probably changed state. Or no multiplicity was given, "
        "and the triplet could not be computed to compare the singlet with.",
        trust="In part. A breaking bond in a broken-symmetry singlet must raise S², but it "
        "should do so smoothly.",
        remedy="Run `evaluate` on frames along the path, and look at `s_squared`. DFT and ROHF "
        "suffer less than UHF and MP2.",
    ),
    "geometry-file": Entry(
        meaning="A part of the geometry file was not used: its later frames, or a box that is far "
        "larger than the molecule.",
        trust="Yes, if that is what you meant.",
        remedy="For a periodic system, write `periodic = true` in `[system]`. To use another "
        "frame, put it in a file of its own.",
    ),
    "length-unit": Entry(
        meaning="The two atoms of the file are not bonded, but would be if their coordinates were "
        "in bohr.",
        trust="In part. They were taken to be in ångström.",
        remedy="Set `length_unit` in `[system]`.",
    ),
    "program-changed": Entry(
        meaning="The run was resumed with another version of the engine.",
        trust="In part. Its earlier and later results may come from slightly different surfaces.",
        remedy="Run it again with a new `--out`.",
    ),
}

SECTIONS["Workers and files"] = {
    "workers-lost": Entry(
        meaning="Some workers failed, fell silent or could not be started. Their tasks went to "
        "others.",
        trust="Yes.",
        remedy="Nothing, unless the run is too slow. The message names the worker, or the log "
        "that has the cause.",
    ),
    "idle-workers": Entry(
        meaning="Cheap work that could run on the workers stays on the coordinator, since they "
        "cannot run it.",
        trust="Yes.",
        remedy="Install the same versions of pesfarm, Python, NumPy and Numba on every node.",
    ),
    "too-few-cores": Entry(
        meaning="More threads than cores are running on a host, so each is slowed.",
        trust="Yes. Only timings are affected.",
        remedy="Lower `workers` or `threads` in `[farm]`, or let the launcher give each task its "
        "cores: `mpirun --bind-to none`, or `srun -c`.",
    ),
    "long-evaluation": Entry(
        meaning="An evaluation has taken over an hour, and none like it has finished, so the run "
        "cannot tell whether it hangs.",
        trust="Yes.",
        remedy="Wait, or stop the run and set `timeout` in `[farm]`.",
    ),
    "damaged-files": Entry(
        meaning="A checkpoint or a part of the cache could not be read. What it held is replayed "
        "or computed again.",
        trust="Yes.",
        remedy="Nothing. Check the disk, or the permissions of a shared cache, if it recurs.",
    ),
    "unused-setting": Entry(
        meaning="A setting has no effect, because another that it belongs to is missing, or "
        "another overrides it.",
        trust="Yes, as that of the job without this setting.",
        remedy="Add or change what the message names, and use a new `--out`. Or remove the "
        "setting.",
    ),
}

ENTRIES = {topic: entry for section in SECTIONS.values() for topic, entry in section.items()}
