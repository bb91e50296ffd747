"""The comment lines of a photon table, which say what experiment it holds.

They have no comma, semicolon or quote, so a spreadsheet keeps each in one cell and takes none for a formula.
"""

import difflib
import json
import math
import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
from pydantic import ConfigDict, TypeAdapter, ValidationError

from qcp_protocols import InputError
from qcp_protocols.theory import LOST, STATE_LABELS

from .._config.document import parse_yaml
from .._config.protocol import usual_wrong_costs
from .._files.sheet import Row, says_simulated
from .._planning.plan import Plan
from .._records.corrections import Correction
from .._records.course import Course
from .._records.overlap_counts import OverlapCounts
from .._records.record import Record

_CONFIG_KEYS = {
    "n": "protocol.n",
    "c": "protocol.overlap",
    "overlap": "protocol.overlap",
    "strategy": "protocol.strategy",
    "feed_forward": "protocol.feed_forward",
    "allow_no_change": "protocol.allow_no_change",
    **{
        name: f"protocol.{name}"
        for name in ("guard", "confirm", "tune", "wrong_costs", "tilt_deg", "tilt_deg.probing", "tilt_deg.waiting")
    },
    "lost_photon": "run.lost_photon",
    "balance_detectors": "run.balance_detectors",
    "change_point": "run.change_point",
    **{name: f"bench.{name}" for name in ("layout", "zero_port", "efficiency", "visibility")},
}
_TEXT_FACTS = ("name", "guid", "status", "schedule", "poor_calibration", "run_note", "sweep", "overlap_counts", "tuned")
_YES_OR_NO = ("simulated", "excluded", "post_selected", "order_drawn", "has_multi")
_NUMBER_FACTS = ("run_id", "target", "aborted", "photons", "response_photons", "round_trials")
_LISTS = ("modulator", "listed_strength", "kept_share")
_KEYS = (*_CONFIG_KEYS, *_TEXT_FACTS, *_YES_OR_NO, *_NUMBER_FACTS, *_LISTS)
_NUMBERS_BY_SETTING = {"retried": 2, "thinned": 3, "response": 5}
_BY_SETTING = re.compile(r"#\s*(retried|thinned|response): (\S+) (0|phi) (.*)")
_REMARK = re.compile(r"(?<=\w)\s+(#|//).*")
_SIMULATED = re.compile(r"[#%/\s]*simulated\s*[:=]\s*[\"']?(\w+)", re.IGNORECASE)
_TRUTHS = {
    **dict.fromkeys(("true", "yes", "y", "on", "1"), True),
    **dict.fromkeys(("false", "no", "n", "off", "0"), False),
}
_MAY_BE_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+")
_PAIR = re.compile(r"([A-Za-z][\w.]{0,60})\s{0,9}[:=]\s{0,9}(\[[^\]]*\]|\{[^}]*\}|-?\d+(?:,\d+)+\b|[^\s,;]+)")
_HISTORY = "# history: "
# A cell of a spreadsheet holds 32,767 characters.
_LINE_LENGTH = 8_000
_PROVENANCE = ("started", "parts", "seed", "index", "mock")


@dataclass(frozen=True)
class _History:
    """The course of one of our own runs, so that its table is analysed as its database is."""

    __pydantic_config__ = ConfigDict(ser_json_inf_nan="constants")

    course: Course
    corrections: list[Correction]
    provenance: dict[str, Any]


def write_comments(record: Record) -> Iterator[str]:
    plan = record.plan
    lines: dict[str, Any] = {
        "simulated": record.simulated,
        "name": quote(record.name),
        "n": plan.n,
        "overlap": plan.overlap,
        "strategy": plan.strategy.name,
        "feed_forward": plan.feed_forward,
        "allow_no_change": plan.allow_no_change,
        "lost_photon": plan.lost_photon,
        "post_selected": record.post_selected,
        "photons": record.tally.outcomes.sum(),
        **{name: getattr(record, name) for name in ("run_id", "guid", "status", "target", "schedule")},
        "aborted": record.course.aborted,
    }
    if isinstance(plan.change_point, int):
        lines["change_point"] = plan.change_point
    if record.sweep:
        lines["sweep"] = record.sweep
    if record.round_trials:
        lines["round_trials"] = record.round_trials
    if record.course.overlap_counts:
        lines["overlap_counts"] = quote(json.dumps([vars(counts) for counts in record.course.overlap_counts]), safe="")
    if plan.guard is not None:
        lines["guard"] = plan.guard
    if plan.confirm:
        lines["confirm"] = plan.confirm
    if any(plan.strategy.tilt):
        lines |= {f"tilt_deg.{name}": angle for name, angle in plan.strategy.tilt._asdict().items()}
    if plan.wrong_costs != usual_wrong_costs(plan.overlap):
        lines["wrong_costs"] = plan.wrong_costs
    if plan.strategy.tuned:
        lines["tuned"] = "+".join(plan.strategy.tuned)
    if record.calibration_warnings:
        lines["poor_calibration"] = quote(" ".join(record.calibration_warnings))
    if record.course.order_drawn:
        lines |= {"order_drawn": True, "has_multi": plan.sees_multi}
    if record.excluded:
        lines["excluded"] = True
    if record.note:
        lines["run_note"] = quote(record.note)
    if plan.thins:
        lines["balance_detectors"] = True
    for name, value in asdict(plan.model).items():
        if isinstance(value, dict):
            lines |= {f"bench.{name}.{key}": item for key, item in value.items()}
        elif name != "modulators":
            lines[f"bench.{name}"] = value
    yield f"# A photon table from qcp-lab{': SIMULATED data' if record.simulated else ''}"
    yield from (f"# {key}: {str(value).lower() if isinstance(value, bool) else value}" for key, value in lines.items())
    yield from (f"# modulator: {name}" for name in plan.model.modulators)
    # Some strategies follow from the bench, about which a reader may have another belief.
    if plan.strategy.name == "custom" or plan.follows_the_bench:
        yield from (f"# listed_strength: {strength}" for strength in plan.strengths.tolist())
    if plan.thins:
        yield from (f"# kept_share: {share}" for share in plan.kept_shares)
    tables: dict[str, Any] = {"retried": record.tally.retried, "thinned": record.tally.thinned}
    # Neither a calibration's counts nor the marks of a dial follow from the keys of `bench`.
    if math.isfinite(plan.response_photons) or plan.rounding_deg:
        tables["response"] = plan.response
    if math.isfinite(plan.response_photons):
        yield f"# response_photons: {plan.response_photons}"
    for name, table in tables.items():
        for setting, state in zip(*np.nonzero(table.any(axis=-1)), strict=True):
            numbers = " ".join(map(str, table[setting, state].tolist()))
            yield f"# {name}: {plan.strategy.strengths[setting]} {STATE_LABELS[state]} {numbers}"
    yield from _history_lines(record)


def _history_lines(record: Record) -> list[str]:
    provenance = {key: record.provenance[key] for key in _PROVENANCE}
    history = _History(record.course, record.corrections(), provenance)
    text = quote(TypeAdapter(_History).dump_json(history), safe="[]{}:")
    return [_HISTORY + text[start : start + _LINE_LENGTH] for start in range(0, len(text), _LINE_LENGTH)]


@dataclass
class Comments:
    overrides: dict[str, Any] = field(default_factory=dict)
    """As dotted config keys."""
    facts: dict[str, Any] = field(default_factory=dict)
    by_setting: dict[str, list[tuple[float, int, list[float]]]] = field(default_factory=dict)
    """The lines `retried`, `thinned` and `response`, as strength, state and numbers."""

    def fill(self, name: str, plan: Plan, table: Any) -> None:
        """Put the lines of one kind into a table by [setting, state], each at the nearest strength."""
        for strength, state, numbers in self.by_setting.get(name, []):
            table[np.argmin(abs(plan.strategy.strengths - strength)), state] = numbers

    def overlap_counts(self, source: str) -> list[OverlapCounts]:
        try:
            return TypeAdapter(list[OverlapCounts]).validate_json(self.facts.get("overlap_counts", "[]"))
        except ValidationError as error:
            raise InputError(f"{source}: the comment on overlap_counts is damaged.") from error

    def with_measured_response(self, plan: Plan) -> Plan:
        photons = self.facts.get("response_photons", math.inf)
        if "response" not in self.by_setting or not isinstance(photons, int | float) or not photons > 0:
            return plan
        response = plan.response.copy()
        self.fill("response", plan, response)
        return replace(plan, response=response, response_photons=photons)


def _any_pairs(line: str) -> list[tuple[str, str]]:
    """Of a line that is nothing but keys and values. In prose, `C: 0.52` may be anything."""
    if line.startswith(_HISTORY):
        return []
    line = _REMARK.sub("", line)
    return [] if re.sub(r"\([^()]*\)|[#%/,;\s]", "", _PAIR.sub("", line)) else _PAIR.findall(line)


def _pairs(line: str) -> list[tuple[str, str]]:
    """Those with our keys."""
    # Whatever else its line says, this must not be missed.
    if says_simulated(line):
        return [("simulated", "true")]
    pairs = _any_pairs(line) or [("simulated", found[1]) for found in [_SIMULATED.match(line)] if found]
    ours = [(key, text) for key, text in pairs if key.lower() in _KEYS or key.startswith("bench.")]
    return [(key.lower(), text) for key, text in ours if len(ours) == len(pairs) or key not in ("N", "C")]


@lru_cache(maxsize=256)
def _meant_key(key: str) -> str | None:
    """Our key, if this is a misspelling of it, or its name in a config."""
    if key in _KEYS or key.startswith("bench."):
        return None
    nearest = difflib.get_close_matches(key.removeprefix("protocol.").removeprefix("run."), _KEYS, n=1, cutoff=0.8)
    return nearest[0] if nearest else None


def _misspelt(line: str) -> dict[str, str]:
    return {key: meant for key, _ in _any_pairs(line) if (meant := _meant_key(key.lower()))}


def is_ours(line: str) -> bool:
    return bool(line.startswith(_HISTORY) or _BY_SETTING.fullmatch(line.strip()) or _pairs(line) or _misspelt(line))


def notes_on_misspelt_keys(lines: list[str]) -> list[str]:
    misspelt = {key: meant for line in lines for key, meant in _misspelt(line).items()}
    return [f"The comment on `{key}` is not used. Did you mean `{meant}`?" for key, meant in misspelt.items()]


def notes_on_titles(titles: list[Row]) -> Iterator[str]:
    """A title's `n` may be anything, so a setting counts only in a comment."""
    for line, cells in titles:
        found = re.fullmatch(r"(\w+)[\s:=]+(\S{1,40})", " ".join(cells).strip())
        if found and found[1].lower() in _CONFIG_KEYS:
            yield f"Line {line} is taken for a title. For a setting, write `# {found[1].lower()}: {found[2]}`."


def read_comments(lines: list[str], source: str) -> Comments:
    """Lines such as `# n: 31` or `# n = 31, c = 0.5`. Any other comment is passed over."""
    comments = Comments()
    lists: dict[str, list[Any]] = {name: [] for name in _LISTS}
    for line in lines:
        if found := _BY_SETTING.fullmatch(line.strip()):
            try:
                strength, *numbers = (float(text) for text in (found[2], *found[4].split()))
                if len(numbers) != _NUMBERS_BY_SETTING[found[1]] or not all(0 <= x < 1e15 for x in numbers):
                    raise ValueError(line)
            except ValueError as error:
                raise InputError(f"{source}: the comment {line[:80]!r} is damaged.") from error
            comments.by_setting.setdefault(found[1], []).append((strength, STATE_LABELS.index(found[3]), numbers))
            continue
        for key, text in _pairs(line):
            if key not in _TEXT_FACTS and _MAY_BE_THOUSANDS.fullmatch(text):
                raise InputError(
                    f"{source}: the comment on {key} says {text}, whose comma may mark decimals or thousands. "
                    "Write it without a comma."
                )
            text = text if text.startswith(("[", "{")) else text.replace(",", ".")
            if key in _TEXT_FACTS:
                comments.facts[key] = unquote(text)
                continue
            if key in _YES_OR_NO:
                if text.strip("\"'").lower() not in _TRUTHS:
                    raise InputError(f"{source}: the comment on {key} says {text[:40]!r}. Write true or false.")
                comments.facts[key] = _TRUTHS[text.strip("\"'").lower()]
                continue
            value = parse_yaml(text, f"{source}, the comment on {key}").data
            if key in _LISTS:
                lists[key].append(value)
            elif key in _NUMBER_FACTS:
                comments.facts[key] = value
            elif comments.overrides.setdefault(_CONFIG_KEYS.get(key, key), value) != value:
                raise InputError(f"{source}: the comments give two values for {key}, the second in {line[:80]!r}.")
    named = comments.overrides.get("protocol.strategy")
    for key, values in (("bench.modulators", lists["modulator"]), ("protocol.strategy", lists["listed_strength"])):
        if values:
            comments.overrides[key] = values
    comments.facts["listed_strategy"] = (
        named if lists["listed_strength"] and named in ("loss-aware", "optimal") else None
    )
    if shares := lists["kept_share"]:
        if len(shares) != LOST or not all(isinstance(one, int | float) and 0 < one <= 1 for one in shares):
            raise InputError(f"{source}: the comments need three kept_share lines, each above 0 and at most 1.")
        comments.facts["kept_shares"] = tuple(map(float, shares))
    return comments


def with_history(record: Record, lines: list[str], source: str) -> Record:
    text = "".join(line.strip().removeprefix(_HISTORY) for line in lines if line.strip().startswith(_HISTORY))
    if not text:
        return record
    try:
        history = TypeAdapter(_History).validate_json(unquote(text))
    except ValidationError as error:
        raise InputError(f"{source}: the comments on its history are damaged. Export the run again.") from error
    return replace(
        record,
        course=history.course,
        read_corrections=lambda guids: history.corrections,
        provenance=record.provenance | history.provenance,
    )
