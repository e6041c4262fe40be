"""A job that is ready to run, and what a run folder must agree with before it is resumed."""

import fnmatch
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from farm.basics.digests import file_digest
from farm.basics.errors import InputError
from farm.basics.files import plain
from farm.runs.defaults import tables_of, without_gradient
from farm.runs.driver import Driver, Job
from farm.runs.results import Stage
from farm.scheduling.differences import energies_for_a_gradient
from farm.scheduling.prepared import Prepared

_CONTENT = "content "  # marks a digest, which is no use to show
_EXACT_MASSES = "system.masses (beyond three decimals)"


def _digest(*parts: Any) -> str:
    data = b"".join(np.asarray(part).tobytes() for part in parts)
    return _CONTENT + hashlib.sha256(data).hexdigest()[:32]


def _flat(prefix: str, value: Any) -> dict[str, Any]:
    if isinstance(value, Mapping):
        parts = [_flat(f"{prefix}.{key}", item) for key, item in value.items()]
        return {key: item for part in parts for key, item in part.items()}
    if isinstance(value, Path):
        return {prefix: _CONTENT + str(file_digest(str(value)))}
    if isinstance(value, list) and any(isinstance(item, Path) for item in value):
        return {prefix: _CONTENT + " ".join(str(file_digest(str(item))) for item in value)}
    return {prefix: list(value) if isinstance(value, tuple) else value}


def _of_engine(key: str, prepared: Prepared) -> dict[str, Any]:
    if prepared.terms:
        described: dict[str, Any] = {f"{key}.name": prepared.engine.name}
        for number, (weight, term) in enumerate(prepared.terms, start=1):
            name = f"{key}.term {number}"
            described |= _of_engine(name, term) | {f"{name}.weight": round(weight, 12)}
        return described
    if prepared.launch is None:
        return _flat(key, prepared.engine.model_dump())
    options = {"name": prepared.engine.name} | prepared.launch.program.options
    files = next((name for name in ("function", "command") if name in options), "files")
    return _flat(key, options) | {f"{key}.{files} (its code)": _CONTENT + prepared.identity.content}


def _describe(job: Job, engine: Prepared, guide: Prepared | None) -> dict[str, Any]:
    """Values in atomic units, by the job file's keys."""
    frames = job.frames
    where = "positions" if job.natural else "geometry"
    cells = [frame.cell for frame in frames if frame.cell is not None]
    moments = [frame.moments for frame in frames if frame.moments is not None]
    has_moments = moments and job.engine.takes_moments
    return {
        "driver": job.driver_name,
        "seed": job.seed,
        "system.smiles": job.tables.get("system", {}).get("smiles"),
        f"system.{where}": _digest(*(part for f in frames for part in (f.symbols, f.positions))),
        **({"system.cell (or system.periodic)": _digest(*cells)} if cells else {}),
        "system.charge": sorted({frame.charge for frame in frames}),
        "system.multiplicity": sorted({frame.multiplicity for frame in frames}),
        **({"system.geometry (its magnetic moments)": _digest(*moments)} if has_moments else {}),
        "system.masses" if job.natural else "system.isotopes": _digest(job.system.masses.round(3)),
        **({_EXACT_MASSES: _digest(job.system.masses)} if job.natural else {}),
        f"system.{where} (the charge or spin of a frame)": _digest(
            [(frame.charge, frame.multiplicity) for frame in frames]
        ),
        **_of_engine("engine", engine),
        **{k: v for one in engine.ladder for k, v in _of_engine(one.role, one).items()},
        **(_of_engine("guide", guide) if guide else {}),
        **_flat("coordinates", job.tables.get("coordinates", {})),
        "coordinates (their order)": list(job.coordinates),
        **_flat(job.driver_name, job.settings.model_dump()),
    }


def _is_as_written(value: Any) -> bool:
    """Whether the user would know it again. A float is in atomic units."""
    if isinstance(value, list):
        return all(map(_is_as_written, value))
    return not isinstance(value, float) and not str(value).startswith(_CONTENT)


def _changed(what: str, folder: Path) -> InputError:
    return InputError(
        f"{what} has changed since the run in {folder} began. Change it back to resume that run, "
        "or choose a new --out; set farm.cache to share results between runs"
    )


class Checked(NamedTuple):
    """A job that has passed every check that can be made without computing."""

    driver: Driver[Any]
    engine: Prepared
    guide: Prepared | None
    physics: dict[str, Any]  # all that determines the answer

    @classmethod
    def of(cls, job: Job) -> "Checked":
        driver = job.driver_type(job)
        side = driver.side_program
        engine = Prepared.of(job.engine, job.systems, job.farm, ladder=job.ladder, side=side)
        if engine.ladder and not engine.cheapest.traits(job.system.molecule).has_gradient:
            raise InputError(
                "ladder[1]: it has no analytic gradient, which the cheapest level needs. Begin the "
                "ladder with one that has, such as MP2 or a functional"
            )
        if job.has_gradient and not engine.traits(job.system.molecule).has_gradient:
            job = without_gradient(job)
            driver = job.driver_type(job)
        guide = Prepared.of(job.guide, [job.system], job.farm, "guide") if job.guide else None
        return cls(driver, engine, guide, plain(_describe(job, engine, guide)))

    def farmed_plan(self) -> list[Stage]:
        """The driver's plan, with displaced energies for any gradients that the engine lacks."""
        system = self.driver.job.system
        plan = self.driver.plan()
        if self.engine.cheapest.traits(system.molecule).has_gradient:
            return plan
        each = energies_for_a_gradient(system.positions)
        return [
            stage._replace(batch=stage.batch * each, gradients=False) if stage.gradients else stage
            for stage in plan
        ]

    def _programs(self) -> list[Prepared]:
        return [*self.engine.programs(), *(self.guide.programs() if self.guide else ())]

    def programs(self) -> dict[str, dict[str, Any]]:
        """The version of each program that the job runs, and the files that it loads, by role."""
        return {
            program.role: {
                "version": program.identity.version,
                "files": dict(program.identity.files),
            }
            for program in self._programs()
        }

    def check_unchanged(
        self, record: dict[str, Any], folder: Path, but_the_engine: bool = False
    ) -> None:
        """Refuse any change from the run that `record` describes, other than a longer run."""
        for role, now in self.programs().items():
            before = record["programs"].get(role, now)
            if but_the_engine and role.startswith("engine"):
                continue
            for name, digest in before["files"].items():
                if now["files"].get(name, digest) != digest:
                    raise _changed(f"{name}, which the {role} reads,", folder)
            # The engine's results are whole, whatever its version. Samples that were drawn on one
            # guide and are corrected for another would be biased.
            if role != "engine" and before["version"] != now["version"]:
                versions = f"from {before['version']!r} to {now['version']!r}"
                raise _changed(f"the version of the {role} ({versions})", folder)
        self._check_revision(record["revision"], folder, but_the_engine)
        read = {"guide": record["guide_files"]}
        if not but_the_engine:
            read["engine"] = record["files"]
        for role, files in read.items():
            for name, digest in files.items():
                if file_digest(str(self.driver.job.context.folder / name)) != digest:
                    raise _changed(f"{name}, which the {role} reads,", folder)
        keys = [
            key
            for key in self.physics | record["physics"]
            if not (but_the_engine and key.startswith("engine."))
            and not self._is_adjustable(key)
            and not self._is_exempt(key, record)
        ]
        self._compare(keys, record["physics"], folder)

    def _check_revision(self, revision: int, folder: Path, but_the_engine: bool) -> None:
        molecules = {system.molecule for system in self.driver.job.systems}
        for program in self._programs():
            if but_the_engine and program.role.startswith("engine"):
                continue
            if revision < max(map(program.oldest_sound_revision, molecules)):
                raise InputError(
                    f"the run in {folder} was begun by an earlier pesfarm, whose results with this "
                    f"{program.role} may be wrong; CHANGELOG.md says why. It can still be read, "
                    "but not continued; choose a new --out"
                )

    def _is_adjustable(self, key: str) -> bool:
        """A table that may change has keys that may change."""
        job = self.driver.job
        patterns = (f"{job.driver_name}.{name}.*" for name in job.driver_type.adjustable)
        return any(fnmatch.fnmatchcase(f"{key}.", pattern) for pattern in patterns)

    def _is_exempt(self, key: str, record: dict[str, Any]) -> bool:
        """Whether the job leaves a key out, and the run has no value to compare that with.

        A program's options are compared as it gets them. One that the run lacks was switched off.
        """
        role, _, name = key.partition(".")
        setting = f"{role}.{name.partition('.')[0]}"
        if setting not in self.driver.job.left_out:
            return key in record["unrecorded"]
        is_new = not any(f"{old}.".startswith(f"{setting}.") for old in record["physics"])
        if role in (program.role for program in self._programs()):
            return is_new and not self.physics[key]
        return is_new or record["defaults"].get(setting, "") is None

    def _compare(self, keys: list[str], before: dict[str, Any], folder: Path) -> None:
        job = self.driver.job
        tables = tables_of(job)
        extendable = {f"{job.driver_name}.{key}" for key in job.driver_type.extendable}
        growable = {f"{job.driver_name}.{key}" for key in job.driver_type.growable}
        for key in keys:
            old = before.get(key)
            new = self.physics.get(key)
            if old == new:
                continue
            if key in extendable and old is not None and new is not None:
                if new > old:
                    continue
                raise InputError(
                    f"{key} can be raised in {folder}, but not lowered; choose a new --out"
                )
            if key in growable and old and new:
                if all(entry in new for entry in old):
                    continue
                raise InputError(
                    f"{key} can gain entries in {folder}, but not lose any; choose a new --out"
                )
            if not _is_as_written([old, new]):
                table, _, field = key.partition(".")
                path = getattr(tables.get(table), field, None)
                raise _changed(f"{key} ({path.name})" if isinstance(path, Path) else key, folder)
            raise _changed(f"{key} (from {old!r} to {new!r})", folder)
