"""From any file of photons to records. The file is never written to, and no driver is imported."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from qcp_protocols import InputError
from qcp_protocols.arrays import Floats, normalised
from qcp_protocols.optics import BenchModel

from .._analysis.statistics import is_uniform
from .._config.document import Document
from .._config.loading import ConfigLike, load_config, validate
from .._config.model import Config
from .._config.protocol import ProtocolConfig
from .._files.databases import is_database
from .._files.kinds import HEAD_BYTES, signature_format
from .._files.text import Progress, read_bytes
from .._files.words import listed
from .._photon_tables.reader import read_photon_table
from .._planning.guards import guarded
from .._planning.plan import Plan
from .._planning.setup import bench_model
from .._records.change_points import filed
from .._records.origin import Exclusion
from .._records.record import Record
from .._storage.listing import entry_of
from .._storage.reader import LogReader, NoSuchRun, StoredRun, read_log
from .._storage.records import record_from_log
from .choice import Choice

TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")
_SCORING = ("protocol.guard", "protocol.confirm", "protocol.wrong_costs")


@dataclass(frozen=True, kw_only=True, eq=False)
class Reading:
    """One run of a file, with what its analysis needs."""

    record: Record
    level: float
    prior: Floats | None = None
    """The weights of the change points, where the file shows that they are not the plan's."""


@dataclass(frozen=True, kw_only=True)
class Contents:
    """What the files hold of the runs that are wanted."""

    readings: list[Reading] = field(default_factory=list)
    excluded: dict[str, Exclusion] = field(default_factory=dict)
    """By GUID, those that were left unread."""
    not_chosen: set[str] = field(default_factory=set)
    """The GUIDs of the files' other runs."""
    run_ids: set[int] = field(default_factory=set)
    """The ids that were asked for and found."""

    def exclude(self, path: Path, run: StoredRun) -> None:
        entry = entry_of(run)
        self.excluded[entry.guid] = Exclusion(file=str(path), run_id=entry.run_id, name=entry.name, note=entry.note)


def read_runs(
    paths: Sequence[Path],
    choice: Choice,
    *,
    config: ConfigLike | None,
    overrides: Mapping[str, Any],
    sheet: str | None = None,
    progress: Progress | None = None,
) -> Contents:
    given = None if config is None else load_config(config, overrides)
    contents = Contents()
    for done, path in enumerate(paths):
        watch = _part_of(progress, done / len(paths), 1 / len(paths))
        if is_database(path):
            _read_database(path, choice, given, overrides, contents, watch)
        elif choice.is_of_all:
            contents.readings.append(_read_table_or_tags(path, given, overrides, sheet, watch))
        else:
            raise InputError(f"{path} is not a database, so it has no run to choose.")
    if missing := [one for one in choice.run_ids if one not in contents.run_ids]:
        if len(paths) > 1:
            raise InputError(f"None of the files has a run {missing[0]}. `qcp-lab list` shows the runs of each.")
        # Its refusal names the runs that there are.
        with read_log(paths[0]) as log:
            log.runs(missing[0])
    return contents


def _part_of(progress: Progress | None, start: float, length: float) -> Progress | None:
    return (lambda share: progress(start + length * share)) if progress else None


def _read_table_or_tags(
    path: Path, given: Config | None, overrides: Mapping[str, Any], sheet: str | None, progress: Progress | None
) -> Reading:
    head = read_bytes(path, limit_mb=0, head=HEAD_BYTES)
    is_a_table = all(word in head.lower() for word in (b"trial", b"position"))
    if signature_format(head, path) or (given and given.analysis.tags and not is_a_table):
        # Only time tags wait for Numba to load.
        from .._time_tags.experiment import read_tag_experiment

        record = read_tag_experiment(path, given, progress)
    else:
        record, given = read_photon_table(path, given, overrides, sheet, progress)
    assert given is not None
    prior = None
    if record.plan.change_point == "random" and not is_uniform(record.tally):
        prior = normalised(filed(record.tally)[:, 0])
        record.notes.append("The change points are not uniform, so the predictions are weighted as they occur here.")
    record.file = str(path)
    return Reading(record=record, level=given.analysis.level, prior=prior)


def _read_database(
    path: Path,
    choice: Choice,
    given: Config | None,
    overrides: Mapping[str, Any],
    contents: Contents,
    progress: Progress | None,
) -> None:
    if unused := [key for key in overrides if not key.startswith(("bench", "analysis")) and key not in _SCORING]:
        raise InputError(
            f"A database says itself what was run, so only bench, analysis, {listed(_SCORING)} can be set, "
            f"not {unused[0]}."
        )
    with read_log(path) as log:
        runs = [run for run in _by_id(log, choice, contents.run_ids) if choice.fits(entry_of(run))]
        if not choice.is_of_all:
            _note_the_others(path, log, choice, runs, contents)
        for done, run in enumerate(runs[-1:] if choice.only_latest else runs):
            if progress:
                progress(done / len(runs))
            if run.crossed_out and not (choice.run_ids or choice.only_latest):
                contents.exclude(path, run)
                continue
            config = given or _stored_config(path, run.config, overrides)
            believed = _believed_now(path, run, given, overrides)
            record = record_from_log(log, run, _scored_as_asked(believed, run, config.protocol))
            if believed is not run.plan:
                record.prediction_chosen_after_run = True
                source = "the config that is given" if given else "the run's own bench, with the keys that are set"
                dropped = " The calibration's measured response is not used." if run.calibration else ""
                record.notes.append(f"The prediction is not the stored one, but from {source}.{dropped}")
            record.file = str(path)
            contents.readings.append(Reading(record=record, level=config.analysis.level))


def _scored_as_asked(plan: Plan, run: StoredRun, protocol: ProtocolConfig) -> Plan:
    """What `auto` or the tuning chose before the run stays, whatever is believed of the bench now."""
    changed = {key for key in protocol.model_fields_set if getattr(protocol, key) != run.config["protocol"].get(key)}
    if "wrong_costs" in changed and protocol.wrong_costs not in (None, plan.wrong_costs):
        # It was tuned for another.
        plan = replace(plan, wrong_costs=protocol.wrong_costs, strategy=replace(plan.strategy, tuned=()))
    if "confirm" in changed and protocol.confirm is not None:
        if protocol.confirm > plan.confirm:
            raise InputError(
                f"Run {run.parts[0].run_id} waited for {plan.confirm} photons after a φ, so it cannot be scored with "
                f"protocol.confirm: {protocol.confirm}. Only a smaller one can be."
            )
        plan = plan.with_confirm(protocol.confirm)
    return guarded(plan, protocol.guard, protocol.max_wrong_share) if "guard" in changed else plan


def _note_the_others(path: Path, log: LogReader, choice: Choice, chosen: list[StoredRun], contents: Contents) -> None:
    """Naming the good runs by their ids must not hide that a bad one was excluded."""
    ids = {run.parts[0].run_id for run in chosen}
    # The file may hold runs of a newer format, which cannot be listed.
    with suppress(InputError):
        for run in (run for run in log.runs() if run.parts[0].run_id not in ids):
            if run.crossed_out and choice.fits(entry_of(run)):
                contents.exclude(path, run)
            else:
                contents.not_chosen.add(run.parts[0].guid)


def _by_id(log: LogReader, choice: Choice, found_ids: set[int]) -> list[StoredRun]:
    """An id may belong to another of the files, so one that is missing is no error yet."""
    if not choice.run_ids:
        return log.runs()
    runs: dict[int, StoredRun] = {}
    for run_id in choice.run_ids:
        with suppress(NoSuchRun):
            (run,) = log.runs(run_id)
            runs[run.parts[0].run_id] = run
            found_ids.add(run_id)
    return list(runs.values())


def _stored_config(path: Path, stored: dict[str, Any], overrides: Mapping[str, Any]) -> Config:
    return validate(Document(f"The config stored in {path}", copy.deepcopy(stored)), path.parent, overrides)


def _believed_now(path: Path, run: StoredRun, given: Config | None, overrides: Mapping[str, Any]) -> Plan:
    """The stored plan, unless another bench is given. Overrides go on top of what a calibration found."""
    plan = run.plan
    if given and bench_model(given) != bench_model(_stored_config(path, run.config, {})):
        # Whether there was a herald is a fact about the run, and no belief.
        return plan.on(_of_the_same_build(run, replace(bench_model(given), heralded=plan.model.heralded)))
    if given or not any(key.startswith("bench") for key in overrides):
        return plan
    model = bench_model(_stored_config(path, run.config | {"bench": asdict(plan.model)}, overrides))
    return replace(plan.on(_of_the_same_build(run, model)), response_photons=plan.response_photons)


def _of_the_same_build(run: StoredRun, model: BenchModel) -> BenchModel:
    for key in ("layout", "zero_port", "heralded"):
        then, now = getattr(run.plan.model, key), getattr(model, key)
        if then != now:
            raise InputError(
                f"Run {run.parts[0].run_id} was taken with bench.{key}: {then}, which cannot become {now} afterwards."
            )
    return model
