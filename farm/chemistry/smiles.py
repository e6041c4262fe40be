"""A molecule from its SMILES, built by RDKit.

The atoms are numbered as they are written, and the hydrogens that are left out follow them.
"""

from typing import Any

import numpy as np
from rdkit import Chem, rdBase
from rdkit.Chem import rdDistGeom, rdForceFieldHelpers
from rdkit.Chem.rdEnumerateStereoisomers import StereoEnumerationOptions, StereoisomerEnumerator
from scipy.spatial.distance import cdist, pdist

from farm.basics.arrays import Floats
from farm.chemistry.elements import covalent_radius, isotope
from farm.chemistry.system import System
from farm.chemistry.units import ANGSTROM

MAX_ATOMS = 200
_TRIALS = 20  # geometries, of which a force field picks the lowest
_CROWDED = 0.6  # 1 less the cosine of 66 degrees
_CONTACT = 1.3 * ANGSTROM  # between two molecules' nearest atoms, beyond the length of a bond


def system_of(text: str, charge: int | None, multiplicity: int | None) -> System:
    """A given charge or multiplicity overrides that of the SMILES. Raises ValueError."""
    with rdBase.BlockLogs():
        molecule = _parsed(text.strip())
        _check_stereochemistry(molecule)
        positions = _geometry(molecule)
    atoms = list(molecule.GetAtoms())
    names = [f"{atom.GetSymbol()}{atom.GetIsotope() or ''}" for atom in atoms]
    symbols, masses = zip(*map(isotope, names), strict=True)
    stated_charge = Chem.GetFormalCharge(molecule)
    unpaired = sum(atom.GetNumRadicalElectrons() for atom in atoms)
    if not multiplicity and unpaired > 1:
        raise ValueError(
            f"{text!r} has {unpaired} electrons that are in no bond or lone pair, and may or may "
            "not be paired; give system.multiplicity"
        )
    has_its_charge = charge in (None, stated_charge)
    system = System(
        symbols,
        positions,
        masses=masses,
        charge=stated_charge if charge is None else charge,
        multiplicity=multiplicity or 1 + unpaired * has_its_charge,
    )
    system.is_spin_assumed = not multiplicity and system.multiplicity == 1 and system.electrons > 0
    return system


def _parsed(text: str) -> Any:
    options: Any = Chem.SmilesParserParams()
    options.removeHs = False
    options.sanitize = False
    is_one_word = text.isascii() and len(text.split()) == 1  # RDKit would drop the rest
    molecule = Chem.MolFromSmiles(text, options) if is_one_word else None
    if molecule is None:
        raise ValueError(f'{text!r} cannot be read as SMILES, such as "CCO" for ethanol')
    try:
        Chem.SanitizeMol(molecule)
    except Chem.MolSanitizeException as error:
        raise ValueError(f"{text!r} is no possible molecule; counting from 0: {error}") from None
    Chem.AssignStereochemistry(molecule, cleanIt=True, force=True)
    molecule = Chem.AddHs(molecule)
    if molecule.GetNumAtoms() > MAX_ATOMS:
        raise ValueError(f"it takes up to {MAX_ATOMS} atoms; give a geometry file")
    if not all(atom.GetAtomicNum() for atom in molecule.GetAtoms()):
        raise ValueError(f"{text!r} has a *, which is no element")
    return molecule


def _check_stereochemistry(molecule: Any) -> None:
    """Mirror images have the same energies, so either will do. Other stereoisomers do not."""
    options: Any = StereoEnumerationOptions(maxIsomers=8, randomSeed=1)
    isomers: dict[str, str] = {}
    for isomer in StereoisomerEnumerator(Chem.RemoveHs(molecule), options):
        name = Chem.MolToSmiles(isomer)
        for atom in isomer.GetAtoms():
            atom.InvertChirality()
        isomers.setdefault(min(name, Chem.MolToSmiles(isomer)), name)
    if len(isomers) > 1 and len(possible := [*filter(_can_be_built, isomers.values())]) > 1:
        raise ValueError(
            f"it leaves its stereochemistry open; write which you mean: {' or '.join(possible)}"
        )


def _can_be_built(smiles: str) -> bool:
    """The stereocentres of a bridged ring, for one, cannot be chosen freely."""
    molecule = Chem.AddHs(Chem.MolFromSmiles(smiles))
    return bool(rdDistGeom.EmbedMolecule(molecule, maxAttempts=20, randomSeed=1) >= 0)


def _geometry(molecule: Any) -> Floats:
    """In bohr. Each further molecule is put where it touches those before it."""
    positions = np.zeros((molecule.GetNumAtoms(), 3))
    radii = np.array([covalent_radius(atom.GetSymbol()) for atom in molecule.GetAtoms()])
    rng = np.random.default_rng(0)
    placed: list[int] = []
    parts = Chem.GetMolFrags(molecule), Chem.GetMolFrags(molecule, asMols=True)
    for members, part in zip(*parts, strict=True):
        atoms = list(members)
        x = _lowest_conformer(part)
        if placed:
            nearest = radii[atoms, None] + radii[placed] + _CONTACT
            ways = rng.standard_normal((50, 3))
            ways /= np.linalg.norm(ways, axis=1, keepdims=True)
            trials = (x + reach * way for reach in np.arange(0, 1000, 0.2) for way in ways)
            x = next(trial for trial in trials if (cdist(trial, positions[placed]) > nearest).all())
        positions[atoms] = x
        placed += atoms
    return positions


def _lowest_conformer(part: Any) -> Floats:
    if not (numbers := list(rdDistGeom.EmbedMultipleConfs(part, _TRIALS, randomSeed=1))):
        raise ValueError("no geometry could be built for it; give a geometry file")
    fields = rdForceFieldHelpers
    outcomes = [(0, 0.0)]
    if fields.MMFFHasAllMoleculeParams(part):
        outcomes = fields.MMFFOptimizeMoleculeConfs(part, maxIters=2000)
    elif fields.UFFHasAllMoleculeParams(part):
        outcomes = fields.UFFOptimizeMoleculeConfs(part, maxIters=2000)
    lowest = np.argmin([round(energy, 2) for _, energy in outcomes])
    x = part.GetConformer(numbers[lowest]).GetPositions()
    for centre in (atom for atom in part.GetAtoms() if atom.GetDegree() > 4):
        bonds = x[[atom.GetIdx() for atom in centre.GetNeighbors()]] - x[centre.GetIdx()]
        if pdist(bonds, "cosine").min() < _CROWDED:
            raise ValueError(
                f"no sound geometry could be built about its {centre.GetSymbol()}, which has over "
                "four neighbours; give a geometry file"
            )
    return np.asarray((x - x.mean(axis=0)).round(4) * ANGSTROM)
