"""CIF files. ASE expands the sites, once it has been told their elements and their symmetry.

By itself it takes CA1 for carbon, and every space group in its standard setting and first origin.
"""

import io
import re
from typing import Any

import gemmi
import numpy as np
from ase.io.cif import CIFBlock, parse_cif
from ase.spacegroup import Spacegroup

from farm.chemistry.formats.labels import bonded_element, ion, nearest_distances

_OPERATIONS = "space_group_symop_operation_xyz", "symmetry_equiv_pos_as_xyz"
_NAME = "space_group_name_h-m_alt", "symmetry_space_group_name_h-m"
_HALL = "space_group_name_hall", "symmetry_space_group_name_hall"
_NUMBER = "space_group_it_number", "symmetry_int_tables_number"
_ORIGIN = "space_group_it_coordinate_system_code", "symmetry_space_group_setting"
_ADVICE = "list the symmetry operations in the file"


def _value(block: Any, names: tuple[str, ...]) -> Any:
    """Under the first of these names that the block has, in the old or the dotted spelling."""
    values = {
        key.replace(".", "_"): value for key, value in block.items() if value not in ("?", ".", "")
    }
    return next((values[f"_{name}"] for name in names if f"_{name}" in values), None)


def _named_group(block: Any) -> gemmi.SpaceGroup:
    name = str(_value(block, _NAME) or _value(block, _NUMBER) or "P 1")
    name = re.sub(r"\s*\(origin choice (\d)\)", r":\1", name)
    name = re.sub(r"\s+Z$", ":2", re.sub(r"\s+S$", ":1", name))  # as the ICSD writes them
    alpha, _, gamma = block.get_cellpar()[3:]
    if (group := gemmi.find_spacegroup_by_name(name, alpha, gamma)) is None:
        raise ValueError(f"its space group '{name}' is unknown; {_ADVICE}")
    if group.ext in ("1", "2") and ":" not in name:
        if (origin := str(_value(block, _ORIGIN))) not in ("1", "2"):
            raise ValueError(
                f"its space group has two origins; write '{group.hm} :1' or '{group.hm} :2', or "
                f"{_ADVICE}"
            )
        group = gemmi.SpaceGroup(f"{group.hm}:{origin}")
    if (number := _value(block, _NUMBER)) and int(number) != group.number:
        raise ValueError(f"its space group '{name}' is number {group.number}, and not {number}")
    if not gemmi.UnitCell(*block.get_cellpar()).is_compatible_with_spacegroup(group, 0.05):
        raise ValueError(f"its cell does not have the symmetry of '{group.xhm()}'; {_ADVICE}")
    return group


def _in_ases_order(operations: gemmi.GroupOps) -> list[str]:
    """Where ASE knows this setting, the atoms are numbered as it would number them."""
    triplets = [operation.wrap().triplet() for operation in operations]
    group = gemmi.find_spacegroup_by_ops(operations)
    places: dict[str, int] = {}
    for rotation, shift in Spacegroup(group.number).get_symop() if group else ():
        operation = gemmi.Op()
        operation.rot, operation.tran = (
            np.rint(operation.DEN * x).astype(int).tolist() for x in (rotation, shift)
        )
        places[operation.wrap().triplet()] = len(places)
    return sorted(triplets, key=places.__getitem__) if places.keys() == {*triplets} else triplets


def _operations(block: Any) -> list[str]:
    if listed := _value(block, _OPERATIONS):
        return [listed] if isinstance(listed, str) else list(listed)
    if hall := _value(block, _HALL):
        return _in_ases_order(gemmi.symops_from_hall(hall))
    return _in_ases_order(_named_group(block).operations())


def _elements(block: Any) -> list[str]:
    if symbols := block.get("_atom_site_type_symbol"):  # an element, perhaps with its charge
        return [ion(str(symbol)) for symbol in np.ravel(symbols)]
    labels = [str(label) for label in np.ravel(block["_atom_site_label"])]
    sites = CIFBlock(block.name, {**block, "_atom_site_type_symbol": ["H"] * len(labels)})
    distances = nearest_distances(sites.get_unsymmetrized_structure().positions)
    return list(map(bonded_element, labels, distances))


def read_cif(text: str) -> list[Any]:
    """ASE's atoms, for each block that holds a structure."""
    found = []
    for block in parse_cif(io.BytesIO(text.encode("latin-1", "replace"))):
        if not {"_atom_site_type_symbol", "_atom_site_label"} & block.keys():
            continue
        tags = {
            key: value
            for key, value in block.items()
            if not re.match("_space_group|_symmetry", key)
        }
        tags["_atom_site_type_symbol"] = _elements(block)
        if block.get_cellpar():
            tags |= {"_space_group_it_number": 1, f"_{_OPERATIONS[0]}": _operations(block)}
        if (whole := CIFBlock(block.name, tags)).has_structure():
            found.append(whole.get_atoms())
    return found
