"""The table of results for a paper, as CSV, TSV, xlsx or LaTeX."""

import os
import textwrap
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from qcp_protocols import InputError
from qcp_protocols.optics import port_text

from .._analysis.cells import settings_of, shared_and_own
from .._analysis.difference import Shown
from .._analysis.pooling import points_of, runs_in
from .._analysis.result import RunResult
from .._analysis.runs import Runs, as_runs
from .._analysis.summary import on_exclusions
from .._files import output
from .._files.words import listed
from .latex import latex
from .rows import rows_of

_Row = dict[str, Any]
_ENDINGS = (".csv", ".tsv", ".xlsx", ".tex")
_HEADING_WIDTH, _LETTERS_OF_A_LABEL = "10cm", 11
_IN_COLUMNS = {"n": ("$n$", lambda row: str(row["n"])), "guard": ("Guard", lambda row: str(row["guard"] or "none"))}
_MARKS: dict[str, tuple[str, Callable[[_Row], Any]]] = {
    "s": ("simulated", lambda row: row["simulated"]),
    "p": ("post-selected", lambda row: row["post_selected"]),
    "d": ("in disagreement with the prediction", lambda row: row["agrees"] is False),
    "c": ("taken with a poor calibration", lambda row: row["poor_calibration"]),
    "w": ("predicted too loosely for agreement to mean much", lambda row: row["loosely_predicted"]),
    "g": ("scored with a guard that was chosen after the run", lambda row: row["guard_chosen_after_run"]),
    "b": ("predicted for a bench that was described after the run", lambda row: row["prediction_chosen_after_run"]),
    "k": ("for fixed or uneven change points", lambda row: not row["uniform_change_points"]),
    "t": ("from a chosen range of trials", lambda row: row["trial_range"]),
    "u": ("compared with a control that did not alternate with it", lambda row: row["advantage_interleaved"] is False),
    "x": ("marked as excluded", lambda row: row["excluded"]),
}


def check_table_name(path: Path) -> None:
    if path.suffix.lower() not in _ENDINGS:
        raise InputError(f"{path}: the table's name must end in {', '.join(_ENDINGS[:-1])} or {_ENDINGS[-1]}.")


def write_table(results: RunResult | Sequence[RunResult], path: str | os.PathLike[str], *, pool: bool = False) -> None:
    """A row for each run, with statistical and systematic errors: as CSV, TSV, xlsx or LaTeX, by the name's ending.

    With `pool`, runs that are alike share a row. The LaTeX is a float that needs no package.
    """
    runs, path = as_runs(results), Path(path)
    check_table_name(path)
    output.refuse_to_overwrite(path, [run.file for run in runs])
    if not runs:
        raise InputError("There is no run to put into a table.")
    rows = rows_of(runs, pooled=pool)
    if path.suffix.lower() == ".tex":
        with output.replacing(path) as draft:
            draft.write_text(_as_latex(rows, points_of(runs, pooled=pool), runs), encoding="ascii")
    else:
        output.write_table(path, [list(rows[0]), *([_as_a_cell(value) for value in row.values()] for row in rows)])


def _as_a_cell(value: Any) -> Any:
    """A spreadsheet would take some texts for formulas. An apostrophe before them prevents that."""
    if not isinstance(value, str):
        return value
    text = "".join(character if character.isprintable() else " " for character in value).strip()
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text


def _as_latex(rows: list[_Row], points: Sequence[Shown], runs: Runs) -> str:
    # What all rows share goes into the caption. The rest heads groups of rows, but n, c and the guard get columns.
    shared, own = shared_and_own([_settings(point, row) for point, row in zip(points, rows, strict=True)])
    in_columns: dict[str, Callable[[_Row], str]] = {
        title: cell for key, (title, cell) in _IN_COLUMNS.items() if key in own[0]
    }
    marks = {
        mark: meaning for mark, meaning in _MARKS.items() if 0 < sum(bool(meaning[1](row)) for row in rows) < len(rows)
    }
    columns: dict[str, Callable[[_Row], str]] = {
        "Run": lambda row: _stacked(_lines_of(row["run"]), _marks_of(row, marks)),
        **in_columns,
        "$c$": _overlap,
        "Trials": lambda row: f"{row['trials']:,}".replace(",", r"\,"),
        "$P_s$": partial(_above_its_prediction, "success", 1, 4),
        _stacked(["Wrong", r"(\%)"]): partial(_above_its_prediction, "wrong_rate", 100, 2),
    }
    if any(row["balanced"] is not None for row in rows):
        columns[_stacked(["Balanced", "$P_s$"])] = partial(_above_its_prediction, "balanced", 1, 4)
        columns[_stacked(["Balanced", r"wrong (\%)"])] = partial(_above_its_prediction, "balanced_wrong_rate", 100, 2)
    if any(row["global_bound"] is not None for row in rows):
        columns["Bound"] = _bound
    if any(row["advantage"] is not None for row in rows):
        columns[r"$\Delta P_s$"] = _advantage
    groups: dict[str, list[str]] = {}
    for row, its in zip(rows, own, strict=True):
        heading = _settings_text({name: text for name, text in its.items() if name not in _IN_COLUMNS})
        groups.setdefault(heading, []).append(" & ".join(cell(row) for cell in columns.values()) + r" \\")
    lines = []
    for heading, group in groups.items():
        if heading:
            lines.append(rf"\multicolumn{{{len(columns)}}}{{p{{{_HEADING_WIDTH}}}}}{{\itshape {heading}}} \\")
        lines += [*group, r"\hline"]
    return "\n".join(
        [
            r"% Written by qcp-lab. Take it into a document with \input.",
            r"\begin{table*}",
            rf"\caption{{{_caption(rows, runs, _settings_text(shared), marks)}}}",
            r"\smallskip\centering\scriptsize\setlength{\tabcolsep}{2pt}\renewcommand{\arraystretch}{1.1}",
            rf"\begin{{tabular}}{{{'l' * len(columns)}}}",
            r"\hline",
            " & ".join(columns) + r" \\",
            r"\hline",
            *lines,
            r"\end{tabular}",
            "\\end{table*}\n",
        ]
    )


def _overlap(row: _Row) -> str:
    if row["overlap_measured"] is None:
        return f"{row['overlap']:g}"
    return f"{row['overlap_measured']:.3f}({max(1e3 * row['overlap_measured_error'], 1):.0f})"


def _bound(row: _Row) -> str:
    bound = row["global_bound" if row["overlap_measured"] is None else "overlap_measured_global_bound"]
    return "--" if bound is None else f"{bound:.4f}"


def _advantage(row: _Row) -> str:
    if row["advantage"] is None:
        return "--"
    difference = f"${row['advantage']:.4f}({max(1e4 * row['advantage_error'], 1):.0f})$"
    return _stacked([difference, rf"${row['advantage_sigma']:.1f}\sigma$"])


def _on_the_evidence(rows: list[_Row]) -> Iterator[str]:
    measured = [row["overlap_measured"] is not None for row in rows]
    kind = "measured" if all(measured) else "nominal, unless it has an error" if any(measured) else "nominal"
    yield f"$c$ is {kind}."
    if any(row["global_bound"] is not None for row in rows):
        yield "The bound is for error-free measurements at that $c$."
    if any(measured):
        yield "The error of $c$ is not in the bound. The predictions were made before $c$ was measured."
    if any(row["advantage"] is not None for row in rows):
        is_balanced = any(row["balanced"] is not None for row in rows)
        balanced = ", both balanced where photons were discarded" if is_balanced else ""
        yield rf"$\Delta P_s$ is $P_s$ less that of the control on this bench{balanced}."
        yield "Its error has the statistical and the systematic part combined."
        yield (
            r"Beneath it is its significance. Where the scatter between rounds gave the error, the significance comes "
            r"from Student's $t$, and is less than $\Delta P_s$ divided by its error."
        )


def _settings(point: Shown, row: _Row) -> dict[str, str]:
    """For a reader who has not seen the config."""
    run = runs_in(point)[0]
    kept = {name: text for name, text in settings_of(run).items() if name not in ("nominal c", "zero_port")}
    return kept | {"name": row["name"], "last splitter": port_text(run.layout, run.zero_port)}


def _settings_text(settings: dict[str, str]) -> str:
    return latex("; ".join(f"{name}: {text}" for name, text in settings.items() if text))


def _lines_of(labels: str) -> list[str]:
    """A pool may have many runs, and the page has little width to spare."""
    text = labels.replace(" ", ", ") if labels.replace(" ", "").isdecimal() else labels
    return [latex(line) for line in textwrap.wrap(text, _LETTERS_OF_A_LABEL, break_long_words=False)]


def _stacked(lines: Sequence[str], ending: str = "") -> str:
    # The braces keep a line that begins with [ or * from being taken for an option of the line break.
    cell = r"\\".join(f"{{{line}}}" for line in lines) + ending
    return rf"\begin{{tabular}}[t]{{@{{}}l@{{}}}}{cell}\end{{tabular}}" if len(lines) > 1 else "".join(lines) + ending


def _marks_of(row: _Row, marks: dict[str, tuple[str, Callable[[_Row], Any]]]) -> str:
    own = "".join(mark for mark, (_, applies) in marks.items() if applies(row))
    return rf"$^\mathrm{{{own}}}$" if own else ""


def _above_its_prediction(name: str, scale: int, decimals: int, row: _Row) -> str:
    if (predicted := row[f"{name}_predicted"]) is None:
        return "--"
    error = row[f"{name}_predicted_error"]
    digits = "" if error is None else f"({max(error * scale * 10**decimals, 1):.0f})"
    return _stacked([_with_errors(row, name, scale, decimals), rf"\itshape {scale * predicted:.{decimals}f}{digits}"])


def _with_errors(row: _Row, name: str, scale: int, decimals: int) -> str:
    """As 0.3412(47)(3). With no hit or no miss an error means nothing, so the far end of the interval is given."""
    if row[name] is None:
        return "--"
    if row[name] == 0:
        return f"$<${scale * row[f'{name}_high']:.2g}"
    if row[name] == 1:
        return f"$>${scale * row[f'{name}_low']:.4g}"
    errors = [row[f"{name}_statistical_error"], row.get(f"{name}_systematic_error")]
    while 0 < row[f"{name}_statistical_error"] * scale * 10**decimals < 3:
        decimals += 1
    digits = "".join(f"({max(error * scale * 10**decimals, 1):.0f})" for error in errors if error is not None)
    return f"{scale * row[name]:.{decimals}f}{digits}"


def _caption(rows: list[_Row], runs: Runs, shared: str, marks: dict[str, Any]) -> str:
    rates = ("success", "wrong_rate", "balanced", "balanced_wrong_rate")
    has_a_limit = any(row[name] in (0, 1) for row in rows for name in rates)
    of_all = [meaning for meaning, applies in _MARKS.values() if all(map(applies, rows))]
    sentences = [
        f"{'SIMULATED s' if all(row['simulated'] for row in rows) else 'S'}uccess probability $P_s$ and wrong verdicts "
        f"per trial, with the prediction in italics beneath each.",
        f"The rows share their settings ({shared})." if shared else "",
        f"All rows are {listed(of_all)}." if of_all else "",
        "Brackets give one standard deviation in the last digits: first the statistical error, and then, where it is "
        r"known, the systematic one from the detectors' efficiencies.",
        r"A value after $<$ or $>$ is the end of a 95\,\% interval." if has_a_limit else "",
        *_on_the_evidence(rows),
        "A row of several runs is their sum." if any(row["homogeneity_p_value"] is not None for row in rows) else "",
        *(rf"$^\mathrm{{{mark}}}$: {meaning}." for mark, (meaning, _) in marks.items()),
        *(latex(row["caveats"]) for row in rows),
        latex(on_exclusions(runs) or ""),
    ]
    return " ".join(filter(None, sentences))
