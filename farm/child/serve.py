"""The loop of an engine process. It ends after any failure, since its state may be spoiled."""

from __future__ import annotations

import faulthandler
import importlib
import itertools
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
from farm.child.calculator import Answer, BadJob, Calculator, Refusal

_CHUNK_SECONDS = 1.0  # a chunk that turns out slower than this is handed back, to be shared out


def serve(descriptor: int) -> None:
    faulthandler.enable()
    channel = socket.socket(fileno=descriptor)
    stream = channel.makefile("rb")
    started = time.perf_counter()
    try:
        calculator, traits = _start(*wire.read(stream))
        identity = calculator.version, calculator.content, calculator.loaded_files
        channel.sendall(wire.pack((wire.READY, os.getpid(), *identity, traits)))
        while (tasks := wire.read(stream)) is not None:
            os.ftruncate(1, 0)  # the output kept for a failure report is this chunk's alone
            chunk_started = time.perf_counter()
            while len(tasks) > 1 and calculator.takes_batches:
                started = time.perf_counter()
                if not (results := _at_once(calculator, tasks)):
                    chunk_started = time.perf_counter()
                    break
                each = (time.perf_counter() - started) / len(results)
                tasks = tasks[len(results) :]
                channel.sendall(
                    b"".join(wire.pack((wire.RESULT, *result, each)) for result in results)
                )
            for task in tasks:
                started = time.perf_counter()
                if started - chunk_started > _CHUNK_SECONDS:
                    channel.sendall(wire.pack((wire.UNFINISHED,)))
                    break
                result = _compute(calculator, task)
                channel.sendall(wire.pack((wire.RESULT, *result, time.perf_counter() - started)))
    except BaseException as error:
        if not isinstance(error, Refusal):
            traceback.print_exc()
        message = str(error) if isinstance(error, Refusal) else f"{type(error).__name__}: {error}"
        sys.stdout.flush()
        kind = wire.BAD_JOB if isinstance(error, BadJob) else wire.FAILED
        channel.sendall(wire.pack((kind, message.strip()[:2000])))


def _start(
    reference: str, options: dict[str, Any], paths: list[str], threads: int, molecules: list[Any]
) -> tuple[Calculator, list[tuple[Any, ...]]]:
    sys.path.extend(paths)
    module, _, name = reference.partition(":")
    calculator: Calculator = getattr(importlib.import_module(module), name)(options, threads)
    traits = []
    for molecule in (Molecule(*fields) for fields in molecules):
        calculator.check(molecule)
        traits.append(tuple(calculator.traits(molecule)))
    return calculator, traits


def _at_once(calculator: Calculator, tasks: list[Any]) -> list[tuple[Any, ...]]:
    """The results of the first tasks that are alike, from one call.

    If that fails there are none, so that the tasks go one by one and the guilty one is blamed.
    """
    fields, _, wants_gradient = tasks[0][:3]
    alike = itertools.takewhile(lambda task: (task[0], task[2]) == (fields, wants_gradient), tasks)
    molecule = Molecule(*fields)
    shape = -1, len(molecule.symbols), molecule.dimensions
    positions = np.frombuffer(b"".join(task[1] for task in alike)).reshape(shape).copy()
    try:
        answers = calculator.many(molecule, positions, wants_gradient)
        return [_checked(answer, shape[1:], wants_gradient) for answer in answers]
    except Exception:
        traceback.print_exc()
        return []


def _compute(calculator: Calculator, task: Any) -> tuple[Any, ...]:
    if isinstance(task, bytes):  # packed walkers
        return (calculator.take(task),)
    fields, data, wants_gradient, orbitals = task[:4]
    molecule = Molecule(*fields)
    positions = np.frombuffer(data).reshape(-1, molecule.dimensions).copy()
    answer = Answer(*calculator(molecule, positions, wants_gradient, orbitals))
    return _checked(answer, positions.shape, wants_gradient)


def _checked(answer: Answer, shape: tuple[int, ...], wants_gradient: bool) -> tuple[Any, ...]:
    gradient = None
    if answer.gradient is not None or wants_gradient:
        gradient = checked_gradient(answer.gradient, shape).tobytes()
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
