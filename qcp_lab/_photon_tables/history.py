"""The course of one of our own runs, in comment lines, so that its table is analysed as its database is."""

from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import quote, unquote

from pydantic import ConfigDict, TypeAdapter, ValidationError

from qcp_protocols import InputError

from .._records.corrections import Correction
from .._records.course import Course
from .._records.record import Record

PREFIX = "# history: "
# A cell of a spreadsheet holds 32,767 characters.
_LINE_LENGTH = 8_000
_PROVENANCE = ("started", "parts", "seed", "index", "mock")


@dataclass(frozen=True)
class _History:
    __pydantic_config__ = ConfigDict(ser_json_inf_nan="constants")

    course: Course
    corrections: list[Correction]
    provenance: dict[str, Any]


def history_lines(record: Record) -> list[str]:
    provenance = {key: record.provenance[key] for key in _PROVENANCE}
    history = _History(record.course, record.corrections(), provenance)
    text = quote(TypeAdapter(_History).dump_json(history), safe="[]{}:")
    return [PREFIX + text[start : start + _LINE_LENGTH] for start in range(0, len(text), _LINE_LENGTH)]


def with_history(record: Record, lines: list[str], source: str) -> Record:
    text = "".join(line.strip().removeprefix(PREFIX) for line in lines if line.strip().startswith(PREFIX))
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
