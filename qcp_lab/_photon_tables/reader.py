"""A photon table, ours or from a lab's own script, as a record."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

from qcp_protocols import InputError
from qcp_protocols.arrays import Floats

from .._config.analysis import AnalysisConfig
from .._config.document import Document
from .._config.loading import load_config, validate
from .._config.model import Config
from .._config.protocol import Point
from .._files.numbers import looks_numeric, plain_numbers
from .._files.text import Progress, Unchanged
from .._planning.belief import believed_calibration_warnings, believed_plan
from .._planning.plan import Plan
from .._records.course import Course
from .._records.photons import Photons
from .._records.record import Record
from .comments import Comments, notes_on_misspelt_keys, notes_on_titles, read_comments, with_history
from .counting import Counting, count
from .rows import Rows, read_rows
from .strengths import LoggedStrengths


def read_photon_table(
    path: Path,
    config: Config | None,
    overrides: Mapping[str, Any],
    sheet_name: str | None = None,
    progress: Progress | None = None,
) -> tuple[Record, Config]:
    """The experiment is that of `config` or else of the comment lines, with `overrides` on top."""
    stand_in = {"protocol": {"n": 2, "overlap": 0}}
    analysis = load_config(
        config or stand_in, {k: v for k, v in overrides.items() if k.startswith("analysis")}
    ).analysis
    again = partial(_read_again, Unchanged.of(path), sheet_name, analysis)
    with read_rows(path, sheet_name, analysis, progress) as rows:
        return _record(path, rows, config, overrides, again)


def _read_again(
    file: Unchanged, sheet_name: str | None, analysis: AnalysisConfig, strengths: LoggedStrengths, others: Floats
) -> Iterator[Photons]:
    file.check()
    with read_rows(file.path, sheet_name, analysis) as rows:
        yield from Counting(strengths, others).photons(rows)


def _record(
    path: Path, rows: Rows, config: Config | None, overrides: Mapping[str, Any], again: "partial[Iterator[Photons]]"
) -> tuple[Record, Config]:
    columns, sheet = rows.columns, rows.sheet
    comments, notes = read_comments(rows.comments, sheet.source), notes_on_misspelt_keys(rows.comments)
    notes += notes_on_titles(rows.titles)
    if "change_point" not in columns:
        notes.append("The table has no change_point. If it has another header, give that in analysis.columns.")
    if "guid" not in comments.facts and comments.facts.pop("tuned", None):
        notes.append("Only an export can say what was `tuned`. To have the tuning worked out, write `# tune: true`.")
    own_belief = config is not None or any(key.startswith("bench") for key in overrides)
    replaces_the_bench = config is not None and any(key.startswith("bench.") for key in comments.overrides)
    config = _experiment(sheet.source, config, comments, overrides, notes)

    evident_rule, change_points = rows.survey(config.protocol.hypotheses)
    stated = config.run.lost_photon or comments.overrides.get("run.lost_photon")
    plan = believed_plan(config, lost_photon=stated or evident_rule, scored="change_point" in columns)
    if "tuned" in comments.facts:
        plan = _as_tuned(plan, comments, overrides)
    if not own_belief:
        plan = comments.with_measured_response(plan)
    elif "response" in comments.by_setting:
        notes.append("The prediction is from the bench that is given, and not from the file's own calibration.")
    elif replaces_the_bench:
        notes.append("The prediction is from the config's bench, and not from the one in the file's comments.")
    if comments.facts["listed_strategy"] and plan.strategy.name == "custom":
        plan = replace(plan, strategy=replace(plan.strategy, name=comments.facts["listed_strategy"]))
    if change_points == {config.run.change_point}:
        plan = replace(plan, change_point=config.run.change_point)
    if config.run.balance_detectors and "kept_shares" in comments.facts:
        plan = replace(plan, kept_shares=comments.facts["kept_shares"])

    plan = replace(plan, sees_multi=comments.facts.get("has_multi") is not False)

    counted = count(rows, LoggedStrengths(plan, rows))
    tally, plan = counted.tally, counted.tally.plan
    notes += [*_on_other_columns(rows, plan), *counted.notes()]
    facts, rounds = comments.facts, comments.facts.get("round_trials")
    # Our own export lists retried heralds in its comments, which hold only while no row has been taken out.
    as_exported = facts.get("photons") == counted.rows
    if as_exported:
        comments.fill("retried", plan, tally.retried)
        comments.fill("thinned", plan, tally.thinned)
    has_losses = counted.lost > 0 or as_exported
    if not has_losses and plan.lost_photon == "inconclusive" and plan.model.heralded:
        notes.append(
            "The file lists no lost photon, so they are taken to be among its I. "
            "If they were left out, P_s is post-selected."
        )
    whole_numbers = {key: facts[key] for key in ("run_id", "target") if isinstance(facts.get(key), int)}
    calibration_warnings = believed_calibration_warnings(config)
    if "poor_calibration" in facts and not own_belief:
        calibration_warnings = [facts["poor_calibration"]]
    record = Record(
        tally=tally,
        read_photons=partial(again, counted.strengths, counted.others),
        has_thinned=as_exported or not plan.thins,
        guard_chosen_after_run=plan.guard != comments.overrides.get("protocol.guard"),
        name=facts.get("name") or path.name,
        simulated=facts.get("simulated") is True,
        guid=facts.get("guid"),
        status=facts.get("status", "completed"),
        schedule=facts.get("schedule"),
        sweep=facts.get("sweep"),
        round_trials=rounds if "sweep" in facts and isinstance(rounds, int) and rounds > 0 else None,
        course=Course(
            aborted=facts["aborted"] if isinstance(facts.get("aborted"), int) else 0,
            overlap_counts=comments.overlap_counts(sheet.source),
            order_drawn=facts.get("order_drawn") is True,
        ),
        has_strengths="strength" in columns,
        has_losses=has_losses,
        said_to_be_post_selected=facts.get("post_selected") is True,
        provenance={"file": path.name, "read_as": counted.read_as(rows), "config": config.model_dump(mode="json")},
        notes=notes,
        note=facts.get("run_note", ""),
        excluded=facts.get("excluded") is True,
        prediction_chosen_after_run=own_belief and "guid" in facts,
        calibration_warnings=calibration_warnings,
        **whole_numbers,
    )
    if as_exported and not tally.violations:
        record = with_history(record, rows.comments, sheet.source)
    if plan.confirm != comments.overrides.get("protocol.confirm", 0 if "guid" in facts else plan.confirm):
        record.confirm_chosen_after_run = True
        record.notes.append("This confirmation was chosen after the run, so say so where you report it.")
    return record, config


def _as_tuned(plan: Plan, comments: Comments, overrides: Mapping[str, Any]) -> Plan:
    """A control has a guard only from its tuning. Scored in any other way, a run no longer counts as tuned."""
    stated = comments.overrides
    if not plan.feed_forward:
        plan = plan.with_guard(stated.get("protocol.guard"))
    tools = stated.get("protocol.guard"), stated.get("protocol.confirm", 0)
    if (plan.guard, plan.confirm) != tools or "protocol.wrong_costs" in overrides:
        return plan
    return replace(plan, strategy=replace(plan.strategy, tuned=tuple(comments.facts["tuned"].split("+"))))


def _on_other_columns(rows: Rows, plan: Plan) -> Iterator[str]:
    for name, cells in rows.stated.items():
        used, numbers = getattr(plan, name), [cell.strip() for cell in cells if looks_numeric(cell)]
        if others := [cell for cell in numbers if abs(float(plain_numbers([cell])[cell] or "nan") - used) > 0.005]:
            yield f"The column {name} has {min(others)}, but every row is analysed with {name} = {used:g}. Check that."


def _experiment(
    source: str, config: Config | None, comments: Comments, overrides: Mapping[str, Any], notes: list[str]
) -> Config:
    stated = comments.overrides
    if config is None:
        if not {"protocol.n", "protocol.overlap"} <= {*stated, *overrides}:
            raise InputError(
                f"{source} does not say what n and the overlap are. Give --config, "
                "or begin the file with lines such as `# n: 31` and `# overlap: 0.5`."
            )
        return validate(Document(f"The comments of {source}", {}), Path(), {**stated, **overrides})
    config = load_config(config, overrides)
    # The file speaks where the config is silent, or gives a choice.
    left_open = {
        f"protocol.{key}"
        for key in ("strategy", "allow_no_change", "guard", "feed_forward", "confirm", "wrong_costs")
        if key not in config.protocol.model_fields_set
    }
    if config.protocol.tilt_deg is None:
        left_open |= {"protocol.tilt_deg", "protocol.tilt_deg.probing", "protocol.tilt_deg.waiting"}
    # What was tuned then is not tuned anew.
    if "tuned" in comments.facts:
        config = load_config(config, {"protocol.tune": False})
        left_open.add("protocol.strategy")
    # Whether clicks were discarded is a fact about the file, and no belief.
    if stated.get("run.balance_detectors") is True:
        left_open |= {"run.balance_detectors", "run.lost_photon"}
    if stated.get("bench.heralded") is False:
        left_open.add("bench.heralded")
    for key in Point._fields:
        if stated.get(f"protocol.{key}") in [getattr(point, key) for point in config.protocol.points]:
            left_open.add(f"protocol.{key}")
    if config.protocol.guard == "auto":
        left_open.add("protocol.guard")
    if config.protocol.strategy == comments.facts["listed_strategy"]:
        left_open.add("protocol.strategy")
    config = load_config(config, {key: stated[key] for key in left_open & stated.keys()})
    for dotted in sorted(key for key in stated if key.startswith("protocol") or key == "run.lost_photon"):
        if (used := attrgetter(dotted)(config)) not in (None, stated[dotted]):
            notes.append(f"The file says that {dotted} is {stated[dotted]!s:.40}. The config's {used!s:.40} is used.")
    return config
