"""Output for people. All text goes out as text: nothing from a file is taken for markup."""

import sys
import textwrap
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from shutil import get_terminal_size
from typing import TYPE_CHECKING

from .._files.words import local_time, printable, strategy_text

if TYPE_CHECKING:
    from .._scans.fit import ScanFit
    from .._storage.listing import RunEntry
    from .._time_tags.summary import TagSummary


NARROW = 80


def _width() -> int:
    return get_terminal_size().columns if sys.stdout.isatty() else 1_000


def say(*paragraphs: str, most: int = 1_000, hanging: str = "") -> None:
    wrapper = textwrap.TextWrapper(
        min(_width() - 1, most), subsequent_indent=hanging, break_long_words=False, break_on_hyphens=False
    )
    for text in paragraphs:
        print(wrapper.fill(printable(text)))


say_narrowly = partial(say, most=NARROW)
"""Also into a pipe."""


def table(header: Sequence[str], rows: Sequence[Sequence[str]], *, may_stack: bool = True) -> None:
    """Aligned columns or, where those would not fit, a few lines for each row. A number is never cut."""
    lines = [[printable(cell) for cell in row] for row in ([header, *rows] if any(header) else rows)]
    # A first cell that is alone on its line may reach into the other columns.
    in_columns = [line for line in lines if any(line[1:])] or lines
    widths = [max(map(len, column)) for column in zip(*in_columns, strict=True)]
    print()
    if sum(widths) + 2 * len(widths) < _width() or not may_stack:
        for line in lines:
            print(("  " + "  ".join(map(str.ljust, line, widths))).rstrip())
    else:
        for first, *others in rows:
            say(f"{header[0]} {first}:".strip())
            for name, cell in zip(header[1:], others, strict=True):
                if cell:
                    say(f"  {name}: {cell}" if name else f"  {cell}")
    print()


def table_of(rows: Sequence[Mapping[str, str]], *, may_stack: bool = True) -> None:
    """Of cells by their headings, without the columns that are empty throughout."""
    names = dict.fromkeys(name for row in rows for name in row)
    header = [name for name in names if any(row.get(name) for row in rows)]
    table(header, [[row.get(name, "") for name in header] for row in rows], may_stack=may_stack)


_STARTS = (
    ("nothing yet", "run {}", "one-plate.yaml"),
    ("a laser and a power meter", "angles {} --worksheet sheet.csv", "power-meter.yaml"),
    ("a laser and two counters", "predict {}", "laser.yaml"),
    ("photon pairs, plates by hand", "predict {}", "teaching.yaml"),
    ("motors and a time tagger", "predict {}", "motorised.yaml"),
)


def examples(files: Mapping[Path, bool]) -> None:
    for path, new in files.items():
        say(f"{'wrote' if new else 'kept your'} {path}")
    beside = next(iter(files)).with_name
    say("", "Start from the example that fits what you own:")
    for owned, command, example in _STARTS:
        say(f"  {owned:<30} qcp-lab {command.format(beside(example))}")


def logbook(entries: Sequence["RunEntry"]) -> None:
    header = ["run", "started", "name", "n", "c", "strategy", "trials", "status", "note"]
    all_simulated = all(entry.simulated for entry in entries)
    rows = []
    for entry in entries:
        marks = ["SIMULATED" if entry.simulated and not all_simulated else "", "EXCLUDED" if entry.excluded else ""]
        experiment = [
            entry.name,
            str(entry.n),
            f"{entry.overlap:g}",
            strategy_text(entry.strategy, entry.feed_forward),
            f"{entry.trials:,}",
            entry.status,
        ]
        remark = " ".join(" ".join([*marks, entry.note]).split())
        rows.append([str(entry.run_id), local_time(entry.started), *experiment, remark])
    table(header, rows, may_stack=False)
    if all_simulated:
        say("All of these runs are SIMULATED.")
    say(*on_skipped_ids([entry.run_id for entry in entries]))


def on_skipped_ids(run_ids: Sequence[int]) -> list[str]:
    if run_ids and max(run_ids) - min(run_ids) >= len(run_ids):
        return ["Run ids skip numbers, because QCoDeS also numbers each summary and scan."]
    return []


def entry_text(entry: "RunEntry") -> str:
    state = "is EXCLUDED from analyses, and its data stay" if entry.excluded else "is included in analyses"
    return f"Run {entry.run_id} {state}. {f'Its note: {entry.note}' if entry.note else 'It has no note.'}"


def scan(fit: "ScanFit") -> None:
    say(
        f"{fit.points:,} points of {fit.y} against {fit.x} in {fit.unit}, from {fit.rows:,} rows, "
        f"with a period of {fit.period_deg:g}°:"
    )
    rows = [
        ["maximum", f"{fit.maximum_deg:.2f}° ± {fit.error_deg:.2f}°"],
        ["minimum", f"{fit.minimum_deg:.2f}° ± {fit.error_deg:.2f}°"],
        ["visibility", f"{fit.visibility:.4f} ± {fit.visibility_error:.4f}"],
        ["mean", f"{fit.mean:.4g}"],
        ["residual", f"{fit.residual:.1%} of the amplitude"],
    ]
    table(["", ""], rows)
    say(*fit.notes)


def tags(summary: "TagSummary") -> None:
    say(summary.read_as, f"A {summary.format} file of {summary.duration_s:.6g} s:")
    delays = {
        name: delay.finding
        if delay.delay_ns is None
        else f"{delay.delay_ns:.2f} ns, s.d. {delay.width_ns:.2f}, {delay.pairs:,} pairs"
        for name, delay in summary.delays.items()
    }
    rows = [
        [name, f"{events:,}", delays.get(name, "")] for name, events in (summary.channels | summary.markers).items()
    ]
    table(["channel", "events", f"delay after channel {summary.reference}"], rows)
    say(*summary.notes)
