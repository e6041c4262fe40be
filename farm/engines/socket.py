"""The `socket` engine: any program that speaks i-PI's protocol, kept alive on each worker."""

import itertools
import re
import shutil
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PrivateAttr, ValidationInfo, model_validator

from farm.basics.errors import InputError
from farm.basics.papers import cite
from farm.chemistry.system import System
from farm.child.programs.sockets.client import LARGEST_INPUT, dialect_of
from farm.child.programs.sockets.dialect import USUAL_BOX
from farm.child.programs.stated import PLACEHOLDER
from farm.engines.base import Engine, Program
from farm.inputs.settings import Duration, ExistingFile, Length, context_of
from farm.inputs.tables import FarmSettings

_OUTPUT_FLAGS = re.compile("--?(o|out|output|l|log|sc|screen)")  # a file after one is not read


def _words(value: object) -> object:
    if not isinstance(value, list | tuple) or not value:
        raise ValueError('write it as a list of words, such as ["cp2k", "-i", "input.inp"]')
    return [str(word) if type(word) in (int, float) else word for word in value]


def _not_carried(what: str, words: str) -> InputError:
    return InputError(
        f"engine.templates: the protocol does not carry the system's {what}; write {words} where "
        "the program's input states it"
    )


class Socket(Engine):
    """A client of i-PI's socket protocol, such as CP2K, Quantum ESPRESSO, LAMMPS or DFTB+."""

    for_cells = True
    takes_launcher = True
    citations = cite("litman2024")

    command: Annotated[list[str], BeforeValidator(_words)]
    """The program and its arguments. No shell reads them."""
    templates: list[ExistingFile] = Field(default_factory=list)
    """A list of input files to copy into each worker's scratch folder. In them and in the command,
    [words in braces](sockets.md#words-in-braces) such as `{address}` and `{cell}` are filled in."""
    files: list[ExistingFile] = Field(default_factory=list)
    """A list of further files that the program reads, such as pseudopotentials. They are copied
    there."""
    box: Length = USUAL_BOX
    """The edge of the cubic cell that is sent with a molecule. The default is the box in the input,
    for DFT in CP2K or Quantum ESPRESSO, and otherwise "100 bohr"."""
    start_timeout: Duration = 600.0
    """How long the program may take to connect. The default is "10 min"."""

    _folder: Path = PrivateAttr()

    @model_validator(mode="after")
    def _is_whole(self, info: ValidationInfo) -> Self:
        self._folder = context_of(info).folder
        names = [path.name for path in (*self.templates, *self.files)]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two of the templates and files are called {repeated[0]}")
        if large := [path for path in self.templates if path.stat().st_size > LARGEST_INPUT]:
            raise ValueError(f"{large[0].name} is over 10 MB; list it in files, not in templates")
        if not self._placeholders() & {"address", "socket"}:
            raise ValueError(
                "neither the command nor a template has {address}, so the program cannot know "
                "where to connect"
            )
        return self

    def _placeholders(self) -> set[str]:
        texts = [*self.command, *(path.read_text("latin-1") for path in self.templates)]
        return {name for text in texts for name in PLACEHOLDER.findall(text)}

    def check(self, system: System) -> None:
        super().check(system)
        if system.cell is not None and "box" in self.model_fields_set:
            raise InputError("engine.box: a periodic system is sent with its own cell; remove this")
        used = self._placeholders()
        if system.charge and "charge" not in used:
            raise _not_carried("charge", "{charge}")
        if system.multiplicity > 1 and not used & {"multiplicity", "unpaired"}:
            raise _not_carried("spin", "{multiplicity} or {unpaired}")

    def check_worker(self, farm: FarmSettings) -> None:
        first = Path(self.command[0]).name
        if (farm.ranks > 1 or farm.launcher) and first.startswith(("mpiexec", "mpirun", "srun")):
            raise InputError(
                f"engine.command: with farm.ranks or farm.launcher, a launcher is put before the "
                f"command; move {first} and its options to farm.launcher"
            )

    def program(self) -> Program:
        """The key holds the content of the program, and of each file that the command names."""
        copies = {path.name for path in (*self.templates, *self.files)}
        command = []
        names = []  # the same words, without the folders of the files
        inputs = []
        for index, word in enumerate(self.command):
            path: Path | str | None = None
            is_output = index and _OUTPUT_FLAGS.fullmatch(self.command[index - 1])
            if not index or not (word in copies or is_output):
                beside = self._folder / Path(word).expanduser() if len(word) < 250 else self._folder
                # A later word that is a program is the code that a launcher such as mpiexec starts.
                path = beside if beside.is_file() else shutil.which(word)
            if not index and not (path and shutil.which(path)):
                raise InputError(
                    f"engine.command: cannot find the program {word}, or cannot run it"
                )
            is_located = path and (not index or isinstance(path, Path))
            command.append(str(path) if is_located else word)
            names.append(Path(path).name if path else word)
            if path:
                inputs.append(str(path))
        files = {
            "programs": inputs,
            "templates": [str(path) for path in self.templates],
            "files": [str(path) for path in self.files],
        }
        given_box = self.box if "box" in self.model_fields_set else None
        options: dict[str, Any] = {"command": names, "box": self.box}
        dialect = dialect_of(itertools.chain(*files.values()), given_box)
        if not dialect.is_plain:
            options |= {"dialect": dialect.name, "box": given_box}
        setup = files | {
            "command": command,
            "given_box": given_box,
            "takes_spin": bool(self._placeholders() & {"multiplicity", "unpaired"}),
            "start_timeout": self.start_timeout,
        }
        return Program("farm.child.programs.sockets.client:Client", options, setup)
