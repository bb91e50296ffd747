"""The table of results for a paper, as CSV, TSV, xlsx or LaTeX."""

import os
import textwrap
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from qcp_protocols import InputError
from qcp_protocols.optics import port_text

from .._analysis.advantage import advantages
from .._analysis.cells import filled_columns, settings_of, settings_text, shared_and_own
from .._analysis.difference import Shown
from .._analysis.pooling import points_of, runs_in
from .._analysis.result import RunResult
from .._analysis.runs import Runs, as_runs
from .._analysis.summary import on_exclusions
from .._files import output
from .._files.words import listed
from .latex import latex
from .methods_on_the_bench import on_the_caveats
from .readings import sheet_among
from .rows import MOST_N_FOR_A_BOUND, rows_of

_Row = dict[str, Any]
_ENDINGS = (".csv", ".tsv", ".xlsx", ".tex")
_HEADING_WIDTH, _LETTERS_OF_A_LABEL = "10cm", 11
_END_OF_A_ROW = r" \\ \noalign{\vskip 1.5pt}"
_RULES = ("guard", "confirm", "tilt")
_MARKS: dict[str, tuple[str, Callable[[_Row], Any]]] = {
    "s": ("simulated", lambda row: row["simulated"]),
    "p": ("post-selected", lambda row: row["post_selected"]),
    "d": ("in disagreement with the prediction", lambda row: row["agrees"] is False),
    "c": ("taken with a poor calibration", lambda row: row["poor_calibration"]),
    "w": ("predicted too loosely for agreement to mean much", lambda row: row["loosely_predicted"]),
    "g": ("scored with a guard that was chosen after the run", lambda row: row["guard_chosen_after_run"]),
    "m": ("scored with a confirmation that was shortened after the run", lambda row: row["confirm_chosen_after_run"]),
    "b": ("predicted for a bench that was described after the run", lambda row: row["prediction_chosen_after_run"]),
    "k": ("for fixed or uneven change points", lambda row: not row["uniform_change_points"]),
    "t": ("from a chosen range of trials", lambda row: row["trial_range"]),
    "u": ("compared with a control that did not alternate with it", lambda row: row["advantage_interleaved"] is False),
    "v": ("compared with an untuned control, and so not at equal error", lambda row: row["control_tuned"] is False),
    "x": ("marked as excluded", lambda row: row["excluded"]),
}


def write_table(results: RunResult | Sequence[RunResult], path: str | os.PathLike[str], *, pool: bool = False) -> None:
    """A row for each run, with statistical and systematic errors: as CSV, TSV, xlsx or LaTeX, by the name's ending.

    With `pool`, runs that are alike share a row. The LaTeX is a float that needs no package.
    """
    runs, path = as_runs(results), Path(path)
    if path.suffix.lower() not in _ENDINGS:
        raise InputError(f"{path}: the table's name must end in {', '.join(_ENDINGS[:-1])} or {_ENDINGS[-1]}.")
    output.refuse_to_overwrite(path, [run.file for run in runs])
    if sheet_among(runs) and path.suffix.lower() == ".tex":
        raise InputError("The table of a sheet of readings is written as .csv, .tsv or .xlsx.")
    rows = rows_of(runs, pooled=pool)
    if not rows:
        raise InputError("There is no run to put into a table.")
    if path.suffix.lower() == ".tex":
        with output.replacing(path) as draft:
            draft.write_text(_as_latex(rows, runs, pooled=pool), encoding="ascii")
    else:
        output.write_table(path, [list(rows[0]), *([_as_a_cell(value) for value in row.values()] for row in rows)])


def _as_a_cell(value: Any) -> Any:
    """A spreadsheet would take some texts for formulas. An apostrophe before them prevents that."""
    if not isinstance(value, str):
        return value
    text = "".join(character if character.isprintable() else " " for character in value).strip()
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text


def _as_latex(rows: list[_Row], runs: Runs, *, pooled: bool) -> str:
    # What all rows share goes into the caption. The rest heads groups of rows, but n, c and the rules get columns.
    points = points_of(runs, pooled=pooled)
    shared, own = shared_and_own([_settings(point, row) for point, row in zip(points, rows, strict=True)])
    marks = {
        mark: meaning for mark, meaning in _MARKS.items() if 0 < sum(bool(meaning[1](row)) for row in rows) < len(rows)
    }
    has_rules = any(name in own[0] for name in _RULES)
    is_tuned = any(row["tuned"] for row in rows)
    table = [_cells(row, marks, has_rules=has_rules, is_tuned=is_tuned) for row in rows]
    columns = filled_columns(table)
    groups: dict[str, list[str]] = {}
    for cells, its in zip(table, own, strict=True):
        heading = latex(settings_text({name: text for name, text in its.items() if name not in ("n", *_RULES)}))
        line = " & ".join(_stacked(cells[column] or ["--"]) for column in columns)
        groups.setdefault(heading, []).append(line + _END_OF_A_ROW)
    lines = []
    for heading, group in groups.items():
        if heading:
            lines.append(rf"\multicolumn{{{len(columns)}}}{{@{{}}p{{{_HEADING_WIDTH}}}}}{{\itshape {heading}}} \\")
        lines += [*group, r"\hline"]
    caveats = map(latex, on_the_caveats(advantages(runs, pool=pooled)))
    caption = " ".join([_caption(rows, runs, latex(settings_text(shared)), marks), *caveats])
    return "\n".join(
        [
            r"% Written by qcp-lab. Take it into a document with \input.",
            r"\begin{table*}",
            rf"\caption{{\footnotesize {caption}}}",
            r"\smallskip\centering\scriptsize\setlength{\tabcolsep}{1.6pt}\renewcommand{\arraystretch}{1}",
            rf"\begin{{tabular}}{{@{{}}{'l' * len(columns)}@{{}}}}",
            r"\hline",
            " & ".join(_stacked(column.splitlines()) for column in columns) + r" \\",
            r"\hline",
            *lines,
            r"\end{tabular}",
            "\\end{table*}\n",
        ]
    )


def _cells(row: _Row, marks: dict[str, Any], *, has_rules: bool, is_tuned: bool) -> dict[str, list[str]]:
    """By their headings. A cell has two lines, so that the table fits the width of a page."""
    is_balanced = row["balanced"] is not None
    as_counted = [_with_errors(row, "success", 1, 4), _with_errors(row, "wrong_rate", 100, 2)]
    return {
        "Run\nTrials": _run(row, marks),
        "$n$\n$c$": [str(row["n"]), _overlap(row)],
        "Guard, $m$\nTilt ($^\\circ$)": _rules(row) if has_rules else [],
        "$P_s$": _above_its_prediction(row, "balanced" if is_balanced else "success", 1, 4),
        "Wrong\n(\\%)": _above_its_prediction(row, "balanced_wrong_rate" if is_balanced else "wrong_rate", 100, 2),
        "As\ncounted": as_counted if is_balanced else [],
        "Bound\n(exact)": _bounds(row),
        "Score\n$\\lambda$": _score(row) if is_tuned else [],
        "$\\Delta P_s$": _advantage(row),
    }


def _run(row: _Row, marks: dict[str, Any]) -> list[str]:
    own = "".join(mark for mark, (_, applies) in marks.items() if applies(row))
    superscript = rf"$^\mathrm{{{own}}}$" if own else ""
    *lines, last = _lines_of(row["run"]) or [""]
    return [*lines, last + superscript, f"{row['trials']:,}".replace(",", r"\,")]


def _rules(row: _Row) -> list[str]:
    tilt = f"${row['tilt_probing_deg']:zg}/{row['tilt_waiting_deg']:zg}$"
    return [f"{row['guard'] or 'none'}, {row['confirm']}", tilt]


def _score(row: _Row) -> list[str]:
    score = row["score" if row["balanced"] is None else "balanced_score"]
    return ["--" if score is None else f"${score:.4f}$", f"{row['wrong_costs']:.3g}"]


def _overlap(row: _Row) -> str:
    if row["overlap_measured"] is None:
        return f"{row['overlap']:g}"
    return f"{row['overlap_measured']:.3f}({max(1e3 * row['overlap_measured_error'], 1):.0f})"


def _bounds(row: _Row) -> list[str]:
    exact = row["global_bound" if row["overlap_measured"] is None else "overlap_measured_global_bound"]
    with_errors = "--" if row["bound_with_errors"] is None else f"{row['bound_with_errors']:.4f}"
    return [] if exact is None else [with_errors, f"({exact:.4f})"]


def _advantage(row: _Row) -> list[str]:
    name = "advantage_at_equal_error" if row["control_tuned"] else "advantage"
    if row[name] is None:
        return []
    return [f"${row[name]:.4f}({max(1e4 * row[f'{name}_error'], 1):.0f})$", rf"${row[f'{name}_sigma']:.1f}\sigma$"]


def _on_the_evidence(rows: list[_Row]) -> Iterator[str]:
    measured = [row["overlap_measured"] is not None for row in rows]
    kind = "measured" if all(measured) else "nominal, unless it has an error" if any(measured) else "nominal"
    yield f"$c$ is {kind}."
    if any(row["global_bound"] is not None for row in rows):
        yield "The bound is for any measurement with the row's $c$ and wrong rate, and beneath for one that never errs."
    if any(row["n"] >= MOST_N_FOR_A_BOUND and row["bound_with_errors"] is None for row in rows):
        yield f"The first is not worked out above $n = {MOST_N_FOR_A_BOUND}$."
    if any(row["balanced"] is not None for row in rows):
        yield r"Where a row gives $P_s$ and wrong (\%) as counted, its other figures are for balanced detectors."
    if any(row["confirm"] or row["tilt_probing_deg"] or row["tilt_waiting_deg"] for row in rows):
        yield "The guard, confirmation over $m$ photons and the tilt (probing/waiting) are not in the published rule."
    if any(row["tuned"] for row in rows):
        yield r"The score is $P_s - \lambda \times$ wrong rate."
    if any(measured):
        yield "The error of $c$ is not in the bound. The predictions were made before $c$ was measured."
    if any(row["control_tuned"] for row in rows):
        yield (
            r"$\Delta P_s$ is the advantage at equal error: the score less the tuned control's, which is a lower limit "
            "on the gain in $P_s$ over the best control found."
        )
    if any(row["control_tuned"] is False for row in rows):
        yield r"Over an untuned control, $\Delta P_s$ is only $P_s$ less that of the control."
    if any(row["advantage"] is not None for row in rows):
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


def _lines_of(labels: str) -> list[str]:
    """A pool may have many runs, and the page has little width to spare."""
    text = labels.replace(" ", ", ") if labels.replace(" ", "").isdecimal() else labels
    return [latex(line) for line in textwrap.wrap(text, _LETTERS_OF_A_LABEL, break_long_words=False)]


def _stacked(lines: Sequence[str]) -> str:
    # The braces keep a line that begins with [ or * from being taken for an option of the line break.
    cell = r"\\".join(f"{{{line}}}" for line in lines)
    return rf"\begin{{tabular}}[t]{{@{{}}l@{{}}}}{cell}\end{{tabular}}" if len(lines) > 1 else "".join(lines)


def _above_its_prediction(row: _Row, name: str, scale: int, decimals: int) -> list[str]:
    predicted = row[f"{name}_predicted"]
    error = row[f"{name}_predicted_error"]
    digits = "" if error is None else f"({max(error * scale * 10**decimals, 1):.0f})"
    return [_with_errors(row, name, scale, decimals), rf"\itshape {scale * predicted:.{decimals}f}{digits}"]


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
