"""A molecule whose multiplicity nobody gave is taken for a singlet. Is its triplet lower?"""

from farm.basics.advice import explained
from farm.basics.errors import InputError
from farm.chemistry.molecule import Molecule
from farm.chemistry.system import System
from farm.chemistry.units import KCAL_PER_MOL
from farm.runs.checked import Checked
from farm.runs.results import uses_gradients
from farm.scheduling.coordinator import Coordinator, Pause
from farm.scheduling.requests import Request

_LOWER = 1e-5  # hartree: states that are closer are taken as equal


def in_doubt(checked: Checked) -> dict[int, System]:
    """The first frame of each molecule whose spin is only assumed, by its number."""
    engine = checked.engine.cheapest
    first: dict[Molecule, tuple[int, System]] = {}
    for number, system in enumerate(checked.driver.job.systems, start=1):
        if system.is_spin_assumed and engine.traits(system.molecule).tells_spins_apart:
            first.setdefault(system.molecule, (number, system))
    return dict(first.values())


def spin_requests(checked: Checked) -> dict[int, list[Request]]:
    """The singlet is asked for as the job will ask for it, so that the cache then has it."""
    engine = checked.engine
    gradients = uses_gradients(checked.driver.plan())
    pairs = {}
    for number, system in in_doubt(checked).items():
        x = system.positions[None]
        has_gradient = engine.cheapest.traits(system.molecule).has_gradient
        singlet = Request(x, gradients and has_gradient, may_fail=True, system=system)
        triplet = Request(x, gradients=False, may_fail=True, system=system.trial_triplet())
        pairs[number] = [request._replace(level=engine.lowest) for request in (singlet, triplet)]
    return pairs


def check_spins(
    checked: Checked, coordinator: Coordinator, pause: Pause = lambda: None
) -> list[str]:
    """Refuse a singlet that lies above its triplet. Returns a warning if one could not be tried."""
    systems = checked.driver.job.systems
    requests = spin_requests(checked)
    pairs = {number: [*map(coordinator.submit, pair)] for number, pair in requests.items()}
    untried = []
    for number, batches in pairs.items():
        singlet, triplet = (coordinator.wait(batch, pause, is_watched=False) for batch in batches)
        name = systems[number - 1].formula + (f" in frame {number}" if len(systems) > 1 else "")
        if triplet.errors:
            untried.append(name)
        elif (gap := singlet.energies[0] - triplet.energies[0]) > _LOWER:
            raise InputError(
                f"system.multiplicity: it is not given, and {name} is {gap / KCAL_PER_MOL:.1f} "
                "kcal/mol lower as a triplet (multiplicity 3) than as a singlet (multiplicity 1). "
                "Write the one that you mean, in [system] or in the geometry file"
            )
    text = (
        f"The triplet of {', '.join(untried)} could not be computed, so it is not known to lie "
        "above the singlet. Give the multiplicity."
    )
    return [explained("spin-state", text)] if untried else []
