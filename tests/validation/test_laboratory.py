"""Coupled-cluster results, against measurement and against exact levels."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, eigsh
from support import figures
from support.jobs import example

import drivers
from drivers.common.structure.hessian import hessian
from drivers.common.structure.minimum import optimise
from farm.chemistry.units import DALTON, KELVIN
from farm.cli import examples
from farm.kernels.potential import predict
from farm.runs.job_file import load_job
from farm.scheduling.surfaces import CompiledSurface

pytestmark = pytest.mark.validate
C12, C13, O16, O18 = DALTON * np.array([12.0, 13.003354835, 15.99491462, 17.99915961])


def test_fractionation_factors_agree_with_measurement():
    names = "carbon-dioxide", "water", "hydrogen"
    co2, water, hydrogen = (example(f"beta-{name}-ccsdt-repeat", name) for name in names)
    oxygen = drivers.fractionation(co2, water, element="O").results["1000_ln_alpha"]
    deuterium = drivers.fractionation(water, hydrogen, element="H").results["1000_ln_alpha"]
    assert oxygen.value == pytest.approx([49.59], abs=0.4 + 2 * oxygen.error[0])
    assert deuterium.value == pytest.approx([1261, 947], abs=10)


def test_methane_clumps_as_measured():
    found = example("beta-methane-ccsdt-repeat").results["clumped_CD"]
    assert found.value == pytest.approx([6.692, 3.982, 1.174], abs=0.08)


def ground_level(potential, masses):
    """Of three atoms in a line, with the first in the middle, in Radau's coordinates."""
    centre, *ends = masses
    r, spacing = np.linspace(1.8, 2.65, 26, retstep=True)
    apart = np.subtract.outer(range(len(r)), range(len(r)))
    radial = (
        np.where(apart, 2 * (-1.0) ** apart / np.maximum(apart**2, 1), np.pi**2 / 3) / spacing**2
    )
    cosines, weights = np.polynomial.legendre.leggauss(120)
    j = np.arange(len(cosines))
    legendre = np.polynomial.legendre.legvander(cosines, j[-1]) * np.sqrt(
        np.outer(weights, j + 0.5)
    )
    is_near = cosines < -0.3
    angular = legendre[is_near] * j * (j + 1) @ legendre[is_near].T
    a, b, c = np.meshgrid(r, r, cosines[is_near], indexing="ij")
    first = np.stack([a, 0 * a, 0 * a], axis=-1)
    second = np.stack([b * c, b * np.sqrt(1 - c * c), 0 * b], axis=-1)
    middle = (ends[0] * first + ends[1] * second) / sum(ends)
    x = np.stack([middle * (1 - np.sqrt(sum(masses) / centre)), first, second], axis=-2)
    energies = predict(potential, x.reshape(-1, 3, 3))[0].reshape(a.shape)
    lowest = energies.min()
    energies = np.minimum(energies - lowest, 0.3)
    turning = 1 / (2 * ends[0] * a**2) + 1 / (2 * ends[1] * b**2)

    def hamiltonian(vector):
        psi = vector.reshape(a.shape)
        kinetic = np.tensordot(radial, psi, 1) / (2 * ends[0]) + radial @ psi / (2 * ends[1])
        return (kinetic + turning * (psi @ angular) + energies * psi).ravel()

    operator = LinearOperator((a.size, a.size), hamiltonian)
    start = np.exp(-200 * energies).ravel()
    return lowest + eigsh(operator, 1, which="SA", v0=start, tol=1e-11)[0][0]


def test_anharmonicity_raises_the_clumping_of_carbon_dioxide():
    """The zero-point energies give nearly all of it. The path integrals give 0.024(5) permil."""
    job = load_job(examples.available()["beta-carbon-dioxide-ccsdt-repeat"])
    potential = job.engine.potential(job.system)
    surface = CompiledSurface(potential)
    curvature = hessian(surface, job.system, optimise(surface, job, job.system.positions))
    double_difference = 0.0
    for sign, *masses in (1, C12, O16), (-1, C13, O16), (-1, C12, O18), (1, C13, O18):
        masses = np.array([*masses, O16])
        roots = np.sqrt(masses.repeat(3))
        harmonic = np.sqrt(np.linalg.eigvalsh(curvature / np.outer(roots, roots))[-4:]).sum() / 2
        double_difference += sign * (ground_level(potential, masses) - harmonic)
    permil = -1000 * double_difference / (298.15 * KELVIN)
    print(permil)
    assert permil == pytest.approx(0.024, abs=0.015)


def test_deuterium_and_hydrogen_react_as_measured():
    found = example("rate-d-h2").results
    measured = [2.01e-18, 2.92e-16, 5.19e-15, 1.24e-13, 1.94e-12]
    ratios, errors = np.divide(found["rate"][:2], measured)
    harmonic = np.divide(found["rate_harmonic"].value, measured)
    for at, kelvin in enumerate(found["temperatures"].value):
        figures.record("d-h2", "Ours, over that", f"{kelvin:,.0f} K", (ratios[at], errors[at]))
        figures.record("d-h2", "Harmonic, over that", f"{kelvin:,.0f} K", f"{harmonic[at]:#.2g}")
    assert 0.5 < ratios[0] < 2 and ratios[1:] == pytest.approx(1, abs=0.4)
    assert errors.max() < 0.2  # the instanton's own error, which the fits must not exceed
