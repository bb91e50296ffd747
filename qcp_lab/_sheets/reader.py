"""A sheet that has been filled in, as rows of numbers. Whatever is wrong with it is said with its line."""

import itertools
import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qcp_protocols import InputError
from qcp_protocols.arrays import Floats
from qcp_protocols.theory import STATE_LABELS

from .._files.columns import Column, find_header, read_columns
from .._files.numbers import tidy
from .._files.sheet import Sheet, column_key, is_comment, read_sheet, says_simulated
from .._files.text import size_of
from .._files.units import in_brackets, without_brackets
from .._planning.setup import Setup
from .worksheet import DARK, PORTS, SETTINGS, Pose, poses_of

_LARGEST_BYTES, _ROWS_TO_THE_HEADER = 1 << 20, 50
_STATES = {"0": 0, "0.0": 0, "0,0": 0, "0.00": 0, "0,00": 0, "zero": 0, "phi": 1, "φ": 1, "ϕ": 1}
_KEYS = ("state", "setting")
_OTHERS = ("overlap", "prepare_deg", "analyzer_deg")
_STALE_DEG, _OTHER_OVERLAP = 0.06, 0.0051
_NOISE = 0.005
_KIND = re.compile(r"\W*readings\W+(counts|power)\W*", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    values: Floats
    """By port."""


@dataclass(frozen=True, kw_only=True)
class Readings:
    sheet: Sheet
    are_counts: bool
    simulated: bool
    rows: dict[Pose, list[Row]]
    dark: list[Row]


def pose_text(pose: Pose) -> str:
    return f"state {STATE_LABELS[pose.state]}, {SETTINGS[pose.setting]}"


def sheet_of_readings(path: Path, name: str | None) -> Sheet | None:
    """None where the file is of another kind, whose own reader will say what is wrong with it."""

    def is_one(sheet: Sheet) -> bool:
        names = {key: key for key in (*_KEYS, *PORTS, "trial")}
        header = find_header(sheet, names, _KEYS) or find_header(sheet, names, PORTS)
        return header is not None and "trial" not in header.places

    with suppress(InputError):
        if size_of(path) <= _LARGEST_BYTES and is_one(sheet := read_sheet(path, name=name, wanted=is_one)):
            return sheet
    return None


def read_readings(sheet: Sheet, setup: Setup) -> Readings:
    poses = poses_of(setup)
    comments = [" ".join(cells) for _, cells in sheet.rows() if is_comment(cells)]
    are_counts = _kind(sheet, comments, setup.config.analysis.readings) == "counts"
    headers = {name: name for name in (*_KEYS, *_OTHERS)} | _port_headers(sheet)
    columns = read_columns(sheet, headers, [*_KEYS, *PORTS])
    numbers = {
        name: _numbers(column, columns, whole=are_counts) for name, column in columns.items() if name not in _KEYS
    }
    # A meter's noise can take a dark reading a little below zero.
    lowest = 0.0 if are_counts else -_NOISE * float(np.nanmax([*numbers[PORTS[1]], 0.0]))
    rows: dict[Pose, list[Row]] = {pose: [] for pose in poses}
    dark = []
    for index, line in enumerate(columns["state"].lines.tolist()):
        stated = {name: float(values[index]) for name, values in numbers.items() if not math.isnan(values[index])}
        if not stated.keys() & set(PORTS):
            continue
        row = Row(line, _readings(sheet, line, stated, lowest, are_counts=are_counts))
        state, setting = (tidy(columns[key].cells[columns[key].codes[index]]).casefold() for key in _KEYS)
        if state == DARK:
            dark.append(row)
        else:
            rows[_pose(sheet, line, state, setting, stated, poses)].append(row)
    if missing := [pose for pose, some in rows.items() if not some]:
        raise InputError(
            f"{sheet.source} has no readings for {pose_text(missing[0])}, at the overlap {missing[0].overlap:g}. "
            "Fill in that row, and check that no other has its state or setting by mistake."
        )
    return Readings(
        sheet=sheet, are_counts=are_counts, simulated=any(map(says_simulated, comments)), rows=rows, dark=dark
    )


def _kind(sheet: Sheet, comments: list[str], configured: str | None) -> str:
    """Whole numbers may be powers too, so this is never guessed."""
    stated = {found[1].lower() for line in comments if (found := _KIND.fullmatch(line))} | {configured}
    stated.discard(None)
    if len(stated) > 1:
        raise InputError(f"{sheet.source} and the config give both counts and power as its readings. Correct one.")
    if not stated:
        raise InputError(
            f"{sheet.source} does not say what was read. Begin it with the line `# readings: counts` or "
            "`# readings: power`, or give --set analysis.readings=counts or power."
        )
    return str(stated.pop())


def _port_headers(sheet: Sheet) -> dict[str, str]:
    """Only their ratio matters, so they may have any unit, if it is the same."""
    headers = {port: port for port in PORTS}
    for _, cells in itertools.islice(sheet.rows(), _ROWS_TO_THE_HEADER):
        headers |= {key: cell for cell in cells if (key := column_key(without_brackets(cell))) in PORTS}
    if len({tuple(in_brackets(header)) for header in headers.values()}) > 1:
        raise InputError(f"{sheet.source} has {' and '.join(headers.values())}. Give both in one unit.")
    return headers


def _numbers(column: Column, columns: dict[str, Column], *, whole: bool) -> Floats:
    """By row. An empty cell is not a number."""
    is_a_port = any(column is columns[port] for port in PORTS)
    # Both ports together show what a comma means. Among counts, one before three digits marks thousands.
    elsewhere = [cell for port in PORTS for cell in columns[port].cells] if is_a_port else []
    if is_a_port and whole:
        elsewhere.append("100")
    filled = replace(column, cells=[cell.strip() or "0" for cell in column.cells], elsewhere=elsewhere)
    values = np.where([bool(cell.strip()) for cell in column.cells], filled.numbers(whole=is_a_port and whole), np.nan)
    return np.asarray(values[column.codes])


def _readings(sheet: Sheet, line: int, stated: dict[str, float], lowest: float, *, are_counts: bool) -> Floats:
    for port in PORTS:
        if port not in stated:
            raise sheet.error(line, f"{port} is empty. With one detector, turn analyzer 45° further, and read again.")
        if stated[port] < lowest:
            raise sheet.error(
                line,
                f"{port} is {stated[port]:g}, and a reading cannot be negative. Take off no background yourself, and "
                "switch off the meter's own zero: the rows called dark are for that.",
            )
        if are_counts and not stated[port].is_integer():
            raise sheet.error(line, f"{port} is {stated[port]:g}, which is no count. Call rates and powers `power`.")
    return np.array([stated[port] for port in PORTS])


def _pose(
    sheet: Sheet, line: int, state: str, setting: str, stated: dict[str, float], poses: dict[Pose, dict[str, float]]
) -> Pose:
    if state not in _STATES:
        raise sheet.error(line, f"the state is {state[:40]!r}, but it must be 0, phi or dark.")
    if setting not in SETTINGS:
        raise sheet.error(line, f"the setting is {setting[:40]!r}, but it must be probing or waiting.")
    overlaps = {pose.overlap for pose in poses}
    if "overlap" not in stated and len(overlaps) > 1:
        raise sheet.error(
            line, "it gives no overlap, and the config has several. Choose with --set protocol.overlap=C."
        )
    stale = "The sheet was made for another config, or before a calibration. Give the config that it was made from."
    written = stated.get("overlap", min(overlaps))
    overlap = min(overlaps, key=lambda one: abs(one - written))
    if abs(overlap - written) > _OTHER_OVERLAP:
        raise sheet.error(line, f"the overlap is {written:g}, which the config does not have. {stale}")
    pose = Pose(overlap, _STATES[state], SETTINGS.index(setting))
    for name, wanted in poses[pose].items():
        angle = stated.get(f"{name}_deg", wanted)
        if abs(math.remainder(angle - wanted, 90)) > _STALE_DEG:
            raise sheet.error(line, f"{name} is at {angle:g}°, where the config has {wanted:g}°. {stale}")
    return pose
