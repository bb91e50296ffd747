"""A set of runs as every view shows it: its pools, its advantages, and one list of findings."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from .._files.words import counted, duration
from .advantage import Advantage, advantages, on_unpaired
from .answer import on_a_missed_interval
from .finding import Finding, by_weight, finding
from .pooling import Pool, has_repeats, pool, runs_in
from .result import RunResult, plain
from .runs import Labels, Runs, as_runs


@dataclass(frozen=True, kw_only=True)
class Summary:
    runs: Runs
    pools: list[Pool] | None
    """None unless pooling was asked for."""
    advantages: list[Advantage]
    answers: list[Finding]
    """To what the experiment asked: of a single advantage, of each pool, and of the runs."""
    remarks: list[Finding]
    """All other findings, the weightiest first."""

    @property
    def findings(self) -> list[Finding]:
        return [*self.answers, *self.remarks]

    @property
    def sound_pools(self) -> list[Pool]:
        """Those that have a pooled value."""
        return [one for one in self.pools or () if one.alike and len(one.runs) > 1]

    def to_json(self) -> dict[str, Any]:
        values = {
            "runs": [run.to_json() for run in self.runs],
            "advantages": [one.to_json() for one in self.advantages],
            "readings": [one.to_json() for one in self.runs.readings],
            "findings": plain(self.findings),
            "excluded": plain(self.runs.excluded),
            "notes": self.runs.notes,
        }
        if self.pools is not None:
            values["pooled"] = [one.to_json() for one in self.pools]
        return values


def summarise(results: RunResult | Sequence[RunResult], *, pooled: bool) -> Summary:
    runs = as_runs(results)
    pools = pool(runs) if pooled else None
    compared = advantages(runs, pool=pooled)
    parts = [compared[0].findings] if len(compared) == 1 else []
    parts += [_of_a_pool(one, runs) for one in pools or () if len(one.runs) > 1]
    if runs:
        parts.append(_of_the_runs(runs))
    # Each part begins with its answer.
    remarks = [one for part in parts for one in part[1:]]
    if len(compared) > 1:
        remarks += _of_several_advantages(compared, runs)
    remarks += [finding("caveat", text) for text in on_unpaired(runs, compared, pooled=pooled)]
    if pools is not None:
        remarks += _on_the_unpooled(pools, runs)
    if excluded := on_exclusions(runs):
        remarks.append(finding("caveat", excluded, excluded))
    remarks += [finding("caveat", text, text) for text in runs.notes]
    remarks += _on_the_time(runs)
    answers = [part[0] for part in parts]
    return Summary(runs=runs, pools=pools, advantages=compared, answers=answers, remarks=by_weight(remarks))


def _of_a_pool(one: Pool, runs: Runs) -> list[Finding]:
    who = f"The pool of {Labels(runs).some(one.runs, capital=False)}"
    missed = on_a_missed_interval(one, runs[0].level) if one.agrees else []
    return [*one.findings, *(_said_of(who, remark) for remark in missed)]


def _said_of(who: str, one: Finding) -> Finding:
    return Finding(one.weight, f"{who}: {one.statement}", f"{who}: {one.explanation}")


def _of_the_runs(runs: Runs) -> list[Finding]:
    if len(runs) == 1:
        return runs[0].findings
    each = []
    for run in runs:
        answer, *others = run.findings
        # The overall answer speaks for the runs that simply agree.
        if answer.weight != "detail":
            each.append(([run], answer))
        each += [([run], one) for one in others]
    found = [_overall(runs), *_each_once(each, runs)]
    if has_repeats(runs):
        found.append(finding("caveat", "Some of these dry runs share a seed, so they do not confirm each other."))
    if len({run.simulated for run in runs}) > 1:
        text = (
            "This list MIXES simulated and measured runs. To leave a rehearsal out, choose with --run or --since, or "
            "exclude it with `qcp-lab note`."
        )
        found.append(finding("problem", text))
    return found


def _each_once(found: Iterable[tuple[list[RunResult], Finding]], runs: Runs) -> Iterator[Finding]:
    """With the runs that it holds for. Where only the explanations differ, the statement stands for them all.

    A problem always keeps its explanation.
    """
    groups: dict[tuple[str, str], list[tuple[list[RunResult], Finding]]] = {}
    for some, one in found:
        text = one.explanation if one.weight == "problem" else one.statement
        groups.setdefault((one.weight, text), []).append((some, one))
    labels = Labels(runs)
    for group in groups.values():
        who = labels.some(list(dict.fromkeys(run for some, _ in group for run in some)))
        first, *others = dict.fromkeys(one for _, one in group)
        yield _said_of(who, replace(first, explanation=first.statement) if others else first)


def _overall(runs: Runs) -> Finding:
    judged = [run for run in runs if run.agrees is not None]
    if not judged:
        return finding("problem", "No run has a finished trial.")
    scored = [run for run in runs if run.correct is not None]
    right = sum(run.correct or 0 for run in scored)
    wrong = sum(run.wrong or 0 for run in scored)
    in_all = f" In all, {right:,} verdicts are correct and {wrong:,} wrong." if scored and not has_repeats(runs) else ""
    kind = "scored run" if len(scored) >= len(judged) else "run"
    failing = [run for run in judged if not run.agrees]
    if not failing:
        return finding("detail", f"Every {kind} ({len(judged)}) agrees with its prediction.{in_all}")
    chance = 1 - (1 - judged[0].level) ** len(judged)
    return finding(
        "problem",
        f"{len(failing)} of {len(judged)} {kind}s DISAGREE with their predictions: "
        f"{Labels(runs).some(failing, capital=False)}. Chance alone makes at least one do so up to {chance:.0%} of the "
        f"time.{in_all}",
    )


def _of_several_advantages(compared: Sequence[Advantage], runs: Runs) -> Iterator[Finding]:
    """A table has their answers."""
    each = [(runs_in(one.run), remark) for one in compared for remark in one.findings[1:]]
    uses = Counter(one.control for one in compared)
    sharing = finding("caveat", "They share a control, so their errors go together.")
    each += [(runs_in(one.run), sharing) for one in compared if uses[one.control] > 1]
    return _each_once(each, runs)


def _on_the_unpooled(pools: Sequence[Pool], runs: Runs) -> Iterator[Finding]:
    for one in pools:
        if len(one.runs) == 1 and one.caveats:
            yield from one.findings
    together = {run for one in pools if len(one.runs) > 1 for run in one.runs}
    if not together:
        yield finding("caveat", "Nothing is pooled: no two of these runs are independent runs of one experiment.")
    elif alone := [run for run in runs if run not in together]:
        yield finding("caveat", f"Not pooled with any other: {Labels(runs).some(alone, capital=False)}.")


def on_exclusions(runs: Runs) -> str | None:
    if not runs.excluded:
        return None
    labels = Labels(runs)
    each = [f"run {labels.of(one)} ({one.note or 'no reason was noted'})" for one in runs.excluded]
    return f"{counted(len(each), 'run')} {'was' if len(each) == 1 else 'were'} excluded: {'; '.join(each)}."


def estimated_time(runs: Runs) -> Iterator[str]:
    """What a dry run was asked for."""
    if estimates := [run.estimated_bench_time_s for run in runs if run.estimated_bench_time_s]:
        times = (f"{duration(sum(one[schedule] for one in estimates))} as {schedule}" for schedule in estimates[0])
        yield f"On the bench this would take {' or '.join(times)}."


def _on_the_time(runs: Runs) -> Iterator[Finding]:
    if estimated := [finding("detail", text) for text in estimated_time(runs)]:
        yield from estimated
    elif len(runs) == 1 and runs[0].bench_time_s:
        took = "On the bench this would take" if runs[0].provenance.get("mock") else "The run took"
        yield finding("detail", f"{took} {duration(runs[0].bench_time_s)}.")
