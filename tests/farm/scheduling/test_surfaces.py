"""A method is written once, for the engine, a guide, and their sums and differences."""

import numpy as np
import pytest
from support.jobs import model_job

import farm


class Descent(farm.Walker):
    """Steepest descent in a well k x^2 / 2 multiplies x by 1 - k / 10 in each step."""

    def __init__(self):
        self.state = [np.ones((1, 1))]

    def ask(self):
        return farm.Request(self.state[-1][None]) if len(self.state) <= 3 else None

    def tell(self, results):
        self.state.append(self.state[-1] - results.gradients[0] / 10)


class Probe(farm.Driver):
    uses_guide = True

    def run(self, run):
        engine, guide = run.engine, run.guide
        surfaces = [engine, guide, engine - guide, guide - engine, guide + guide, engine + engine]
        self.found = []
        for number, surface in enumerate([*surfaces, guide - (guide - engine)]):
            run.walk(str(number), [walker := Descent()], on=surface)
            energy = surface.evaluate(np.full((1, 1, 1), 2.0), gradients=False).energies[0]
            self.found.append([energy, walker.state[-1].item()])

    def analyse(self):
        return farm.Analysis({"found": farm.Value(getattr(self, "found", []))})


@pytest.mark.parametrize("is_farmed", [True, False])
def test_batches_and_walkers_on_every_kind_of_surface(here, is_farmed):
    (here / "well.py").write_text("def f(_, x):\n    return 1.5 * (x**2).sum(), 3 * x\n")
    engine = (
        {"name": "python", "function": "well.py:f"} if is_farmed else {"name": "harmonic", "k": 3.0}
    )
    job = model_job(engine, guide={"name": "harmonic"}, probe={}, farm={"report": False})
    k = np.array([3, 1, 2, -2, 2, 6, 3])
    found = farm.run(job, "run", driver=Probe).results["found"].value
    assert found == pytest.approx(np.column_stack([2 * k, (1 - k / 10) ** 3]))
