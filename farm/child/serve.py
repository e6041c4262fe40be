"""The loop of an engine process. It ends after any failure, since its state may be spoiled."""

from __future__ import annotations

import faulthandler
import importlib
import math
import os
import socket
import sys
import time
import traceback
from typing import Any

import numpy as np

from farm.chemistry.molecule import Molecule
from farm.child import wire
from farm.child.calculator import Answer, Calculator, Refusal

_CHUNK_SECONDS = 1.0  # a chunk that turns out slower than this is handed back, to be shared out


def serve(descriptor: int) -> None:
    faulthandler.enable()
    channel = socket.socket(fileno=descriptor)
    stream = channel.makefile("rb")
    started = time.perf_counter()
    try:
        calculator = _start(*wire.read(stream))
        identity = calculator.version, calculator.content, getattr(calculator, "loaded_files", ())
        channel.sendall(wire.pack((wire.READY, os.getpid(), *identity)))
        while (tasks := wire.read(stream)) is not None:
            os.ftruncate(1, 0)  # the output kept for a failure report is this chunk's alone
            chunk_started = time.perf_counter()
            for task in tasks:
                started = time.perf_counter()
                if started - chunk_started > _CHUNK_SECONDS:
                    channel.sendall(wire.pack((wire.UNFINISHED,)))
                    break
                result = _compute(calculator, *task)
                channel.sendall(wire.pack((wire.RESULT, *result, time.perf_counter() - started)))
    except BaseException as error:
        if not isinstance(error, Refusal):
            traceback.print_exc()
        message = str(error) if isinstance(error, Refusal) else f"{type(error).__name__}: {error}"
        sys.stdout.flush()
        channel.sendall(wire.pack((wire.FAILED, message.strip()[:2000])))


def _start(
    reference: str, options: dict[str, Any], paths: list[str], threads: int, molecules: list[Any]
) -> Calculator:
    sys.path.extend(paths)
    module, _, name = reference.partition(":")
    calculator: Calculator = getattr(importlib.import_module(module), name)(options, threads)
    for molecule in molecules:
        calculator.check(Molecule(*molecule))
    return calculator


def _compute(
    calculator: Calculator, fields: Any, data: bytes, wants_gradient: bool, orbitals: bytes | None
) -> tuple[Any, ...]:
    molecule = Molecule(*fields)
    positions = np.frombuffer(data).reshape(-1, molecule.dimensions).copy()
    answer = Answer(*calculator(molecule, positions, wants_gradient, orbitals))
    gradient = None
    if answer.gradient is not None or wants_gradient:
        gradient = checked_gradient(answer.gradient, positions.shape).tobytes()
    return checked_energy(answer.energy), gradient, answer.orbitals, answer.details


def checked_energy(value: Any) -> float:
    if not isinstance(value, float):
        array = np.asarray(value)
        if array.size != 1 or array.dtype.kind not in "fiu":
            raise Refusal(f"the energy is not one real number: {value!r:.200}")
        value = array.item()
    if not math.isfinite(value):
        raise Refusal(f"the energy is {value} (NaN or infinite)")
    return float(value)


def checked_gradient(value: Any, shape: tuple[int, ...]) -> Any:
    gradient = np.asarray(value)
    if gradient.dtype.kind not in "fiu":
        raise Refusal(f"the gradient is not an array of real numbers: {value!r:.200}")
    if gradient.shape != shape:
        raise Refusal(f"the gradient has shape {gradient.shape}, not {shape}")
    if not np.isfinite(gradient).all():
        raise Refusal("the gradient holds NaN or infinity")
    return gradient.astype(float, copy=False)
