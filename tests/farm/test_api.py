import numpy as np
import pytest
from ase.optimize import BFGS
from support import pes
from support.jobs import python_engine

import farm


@pytest.fixture
def water(here):
    return farm.System.read("water.xyz")


def test_batches_and_single_requests(water):
    batch = water.positions * np.linspace(1, 1.5, 9)[:, None, None]
    energies, gradients = zip(*(pes.morse(water.symbols, x) for x in batch), strict=True)
    with farm.Farm(water, python_engine(), workers=2) as workers:
        futures = [workers.submit(x) for x in batch]
        assert np.array_equal(workers.evaluate(batch[:4]).gradients, gradients[:4])
        found = [future.result().energy for future in workers.as_completed(futures)]
        with pytest.raises(farm.InputError, match="shape"):
            workers.evaluate(water.positions)
    assert sorted(found) == sorted(energies)
    with pytest.raises(farm.RunError, match="closed"):
        workers.evaluate(batch)


def test_a_failure_raises_or_is_nan(water):
    batch = [water.positions, water.positions + 102]
    with farm.Farm(water, python_engine("faulty"), retries=0) as workers:
        assert list(np.isnan(workers.evaluate(batch, may_fail=True).energies)) == [False, True]
        with pytest.raises(farm.EvaluationError, match="ZeroDivisionError"):
            workers.evaluate(batch)


def test_ase_optimises_through_the_farm(water):
    atoms = water.to_atoms()
    with farm.Farm(water, {"name": "qtip4pf"}) as workers:
        atoms.calc = workers.calculator()
        BFGS(atoms, logfile=None).run(fmax=1e-5)
    assert (atoms.get_distance(0, 1), atoms.get_angle(1, 0, 2)) == pytest.approx(
        (0.9419, 107.4), rel=1e-5
    )


class Descent(farm.Walker):
    def __init__(self, positions, steps):
        self.state, self.steps = {"x": positions, "step": 0, "energy": 0.0}, steps

    def ask(self):
        return farm.Request(self.state["x"][None]) if self.state["step"] < self.steps else None

    def tell(self, results):
        x, step = self.state["x"] - results.gradients[0], self.state["step"] + 1
        self.state = {"x": x, "step": step, "energy": results.energies[0]}


class RelaxSettings(farm.Settings):
    steps: int


class Relax(farm.Driver):
    settings_type = RelaxSettings

    def run(self, run):
        self.walker = Descent(self.job.system.positions, self.settings.steps)
        run.walk("descent", [self.walker])

    def analyse(self):
        return farm.Analysis({"energy": farm.Value(self.walker.state["energy"], unit="hartree")})


def test_a_users_driver_is_checkpointed_and_reported_like_ours(here):
    job = {"system": {"geometry": "water.xyz"}, "engine": python_engine(), "relax": {"steps": 5}}
    farm.run(job, "run", driver=Relax)
    found = farm.run(job, "run", driver=Relax, overrides={"relax.steps": 60})
    assert found.results["energy"].value == pytest.approx(-0.3)
    assert found.summary["farm"]["requests"] == 55
    assert "energy" in (here / "run/report.html").read_text()


def test_every_public_name_loads():
    assert all(getattr(farm, name).__doc__ for name in farm.__all__)
