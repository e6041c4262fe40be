"""One energy for each of many methods, in one process. It runs under the engine's own interpreter.

Usage: many_methods.py TASKS.json ENERGIES.jsonl. A method that is refused has its message instead.
A program may crash on one, so each is noted before it is tried, and a second call goes on after it.
"""

import importlib
import json
import sys

import numpy as np

# Water, hydrogen and helium: few functions, and every kind of dispersion term.
SYMBOLS = "O", "H", "H", "H", "H", "He"
POSITIONS = np.array(
    [[0, 0, 0], [0, 1.4, 1.1], [0, -1.4, 1.1], [5, 0, 0], [5, 1.4, 0], [2.5, 0, -4.3]]
)


def energy_of(calculator, molecule, known):
    """`known` has the SCFs so far, so that the spellings of one method cost one."""
    attraction = 0.0
    if hasattr(calculator, "_functional"):  # PySCF's
        calculator.check(molecule)
        if dispersion := calculator._functional.dispersion:
            mole = calculator._mole(molecule).set_geom_(POSITIONS, unit="bohr", inplace=False)
            attraction = dispersion.of(mole)[0]
        key = calculator._functional = calculator._functional._replace(dispersion=None)
    else:
        import psi4

        from farm.child.programs.psi4 import files, names

        definition = psi4.driver.dft.functionals[calculator._method]
        # A term that takes the place of VV10 cannot be taken off, or that would come back.
        is_added = "dispersion" in definition and definition["dispersion"].get("nlc") is not False
        if is_added and hasattr(psi4.driver.proc, "build_functional_and_disp"):
            term = psi4.driver.proc.build_functional_and_disp(calculator._method, True)[1]
            attraction = term.compute_energy(files.geometry_of(molecule, POSITIONS))
            calculator._method = names._defined("plain", definition, None)
        prose = "name", "alias", "citation", "description", "doi"
        definition = psi4.driver.dft.functionals[calculator._method]
        key = repr([item for item in sorted(definition.items()) if item[0] not in prose])
    if key not in known:
        known[key] = calculator(molecule, POSITIONS, False, None).energy
    return known[key] + attraction


def main(tasks, target):
    with open(tasks) as file:
        reference, paths, settings = json.load(file)
    sys.path.extend(paths)
    from farm.chemistry.molecule import Molecule

    module, _, name = reference.partition(":")
    kind, molecule = getattr(importlib.import_module(module), name), Molecule(SYMBOLS, 0, 1, 3)
    known = {}
    with open(target, "a+", buffering=1) as file:
        file.seek(0)
        tried = dict(map(json.loads, file))
        for method in (own for own in settings if own not in tried):
            print(json.dumps([method, "it crashed"]), file=file)
            try:
                found = energy_of(kind(settings[method], 1), molecule, known)
            except Exception as error:
                found = str(error)
            print(json.dumps([method, found]), file=file)


if __name__ == "__main__":
    main(*sys.argv[1:])
