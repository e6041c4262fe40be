"""Coordinates and conditions, parsed into programs for a small stack machine.

A condition compiles to its margin: a number that is positive where the condition holds, and
otherwise says by how much it is violated. Walls use that to push back.
"""

import ast
import enum
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from farm.basics.arrays import Floats, Integers
from farm.basics.errors import counted, suggest
from farm.chemistry.cell import ISOLATED
from farm.chemistry.system import System
from farm.chemistry.units import ANGSTROM

MAX_CHARACTERS = 2000
MAX_DEPTH = 100
MAX_INSTRUCTIONS = 10_000


class Op(enum.IntEnum):
    CONSTANT = 0
    DISTANCE = 1
    ANGLE = 2
    DIHEDRAL = 3
    COMPONENT = 4
    GAP = 5
    NEGATE = 6
    ABS = 7
    SQRT = 8
    ADD = 9
    SUBTRACT = 10
    MULTIPLY = 11
    DIVIDE = 12
    POWER = 13
    MIN = 14
    MAX = 15


class Instruction(NamedTuple):
    op: Op
    atoms: tuple[int, ...] = ()
    number: float = 0.0  # a constant, or the factor that gives a length its unit


Expression = tuple[Instruction, ...]


class Code(NamedTuple):
    """Expressions as arrays for kernels. Running the code leaves one value for each."""

    ops: Integers  # (instructions, 5): the operation and up to four atoms
    numbers: Floats
    outputs: int
    lattice: Floats  # distances and angles take the nearest images in it


_OF_ATOMS = {"distance": (Op.DISTANCE, 2), "angle": (Op.ANGLE, 3), "dihedral": (Op.DIHEDRAL, 4)}
_AXES = ("x", "y", "z")
_OF_ONE = {"abs": Op.ABS, "sqrt": Op.SQRT}
_OF_MANY = {"min": Op.MIN, "max": Op.MAX}
FUNCTIONS = (*_OF_ATOMS, *_AXES, *_OF_ONE, *_OF_MANY, "gap")
_BINARY = {
    ast.Add: Op.ADD,
    ast.Sub: Op.SUBTRACT,
    ast.Mult: Op.MULTIPLY,
    ast.Div: Op.DIVIDE,
    ast.Pow: Op.POWER,
}


def assemble(expressions: Sequence[Expression], lattice: Floats = ISOLATED) -> Code:
    instructions = [instruction for expression in expressions for instruction in expression]
    ops = np.zeros((len(instructions), 5), dtype=np.int64)
    for row, (op, atoms, _) in zip(ops, instructions, strict=True):
        row[: 1 + len(atoms)] = op, *atoms
    numbers = np.array([i.number for i in instructions], dtype=float)
    return Code(ops, numbers, len(expressions), lattice)


def parse(
    text: str, system: System, names: Mapping[str, Expression], *, condition: bool = False
) -> Expression:
    """Compile `text`, which may use the coordinates in `names`. Raises ValueError."""
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"an expression has at most {MAX_CHARACTERS} characters")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            one_line = " ".join(re.sub("#.*", "", text).split())
            tree = ast.parse(one_line, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ValueError(f"cannot read {text!r}; write it like distance(1, 2) - 0.5") from None
    compiler = _Compiler(system, names)
    (compiler.condition if condition else compiler.value)(tree, 0)
    return tuple(compiler.code)


class _Compiler:
    def __init__(self, system: System, names: Mapping[str, Expression]) -> None:
        self.atoms, self.dimensions = system.positions.shape
        self.per_length = 1.0 if system.is_model else 1 / ANGSTROM
        self.is_periodic = system.cell is not None
        self.names = names
        self.code: list[Instruction] = []

    def _check_size(self, depth: int) -> None:
        if depth > MAX_DEPTH or len(self.code) > MAX_INSTRUCTIONS:
            raise ValueError(f"too large: the limits are {MAX_DEPTH} levels and 10,000 operations")

    def condition(self, node: ast.expr, depth: int) -> None:
        self._check_size(depth)
        match node:
            case ast.BoolOp(op, parts):
                for part in parts:
                    self.condition(part, depth + 1)
                join = Op.MIN if isinstance(op, ast.And) else Op.MAX
                self.code += [Instruction(join)] * (len(parts) - 1)
            case ast.UnaryOp(ast.Not(), operand):
                self.condition(operand, depth + 1)
                self.code.append(Instruction(Op.NEGATE))
            case ast.Compare(first, signs, others):
                for left, sign, right in zip([first, *others], signs, others, strict=False):
                    if not isinstance(sign, ast.Lt | ast.LtE | ast.Gt | ast.GtE):
                        raise ValueError("compare with <, <=, > or >=")
                    below = isinstance(sign, ast.Lt | ast.LtE)
                    for side in (right, left) if below else (left, right):
                        self.value(side, depth + 1)
                    self.code.append(Instruction(Op.SUBTRACT))
                self.code += [Instruction(Op.MIN)] * (len(signs) - 1)
            case _:
                raise ValueError("expected a comparison, such as distance(1, 2) < 6")

    def value(self, node: ast.expr, depth: int) -> None:
        self._check_size(depth)
        match node:
            case ast.Constant(int() | float() as number) if not isinstance(number, bool):
                if abs(number) > 1e300 or not math.isfinite(number):
                    raise ValueError("a number is too large")
                self.code.append(Instruction(Op.CONSTANT, number=float(number)))
            case ast.Name(name):
                if name not in self.names:
                    raise ValueError(f"no coordinate '{name}'; {suggest(name, self.names)}")
                self.code += self.names[name]
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                self.value(operand, depth + 1)
                if isinstance(sign, ast.USub):
                    self.code.append(Instruction(Op.NEGATE))
            case ast.BinOp(left, op, right) if type(op) in _BINARY:
                self.value(left, depth + 1)
                self.value(right, depth + 1)
                self.code.append(Instruction(_BINARY[type(op)]))
            case ast.Call(ast.Name(name), arguments, []):
                self._call(name, arguments, depth)
            case ast.Compare() | ast.BoolOp():
                raise ValueError("expected a value here, not a condition")
            case _:
                raise ValueError("only numbers, coordinates, functions and + - * / ** are allowed")

    def _call(self, name: str, arguments: list[ast.expr], depth: int) -> None:
        if name in _OF_ATOMS:
            op, count = _OF_ATOMS[name]
            if op is not Op.DISTANCE and self.dimensions < 3:
                raise ValueError(f"{name} needs three dimensions")
            self.code.append(Instruction(op, self._atoms(name, arguments, count), self.per_length))
        elif name == "gap":
            if arguments or self.is_periodic:
                raise ValueError("gap() takes no atoms, and is for a cluster, not a cell")
            self.code.append(Instruction(Op.GAP, number=self.per_length))
        elif name in _AXES[: self.dimensions]:
            where = (*self._atoms(name, arguments, 1), _AXES.index(name))
            self.code.append(Instruction(Op.COMPONENT, where, self.per_length))
        elif name in _AXES:
            raise ValueError(f"the system has no {name} axis")
        elif name in _OF_ONE or name in _OF_MANY:
            if not arguments or (len(arguments) == 1) != (name in _OF_ONE):
                raise ValueError(f"{name} takes {'one value' if name in _OF_ONE else 'several'}")
            for argument in arguments:
                self.value(argument, depth + 1)
            self.code += [Instruction((_OF_ONE | _OF_MANY)[name])] * max(1, len(arguments) - 1)
        else:
            raise ValueError(f"no function '{name}'; {suggest(name, FUNCTIONS)}")

    def _atoms(self, name: str, arguments: list[ast.expr], count: int) -> tuple[int, ...]:
        values = [argument.value for argument in arguments if isinstance(argument, ast.Constant)]
        atoms = [value for value in values if type(value) is int]
        if len(arguments) != count or len(set(atoms)) != count:
            raise ValueError(f"{name} takes {counted(count, 'different atom number')}")
        for atom in atoms:
            if not 1 <= atom <= self.atoms:
                raise ValueError(f"there is no atom {atom}: atoms count from 1 to {self.atoms}")
        return tuple(atom - 1 for atom in atoms)
