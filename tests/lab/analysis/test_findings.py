"""A result is read from one place."""

import dataclasses
import html
import importlib
import pkgutil
import re
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import qcp_drivers
import qcp_lab
import qcp_protocols
from helpers import EVERYDAY, ROOT, cli, cli_json, config
from qcp_lab._analysis.evaluate import evaluate
from qcp_lab._analysis.result import analysis_of

DB = "logs/qcp.db"


def take(seed, **keys):
    return qcp_lab.run(config(4, **{"bench": EVERYDAY, "run__seed": seed, "run__trials": 1000} | keys))


def a_run():
    take(1, mock__offsets_deg={"analyzer": 6})
    return ["--trials", "1:900"], {"DISAGREE": "problem", "post-selected": "caveat", "Only trials": "caveat"}


def a_sweep():
    take(1, overlap=[0.3, 0.5], protocol__feed_forward=[True, False], run__trials=100)
    (faulty,) = take(2, overlap=0.6, mock__offsets_deg={"analyzer": 6})
    (spoilt,) = take(3)
    qcp_lab.note(DB, spoilt.run_id, "door open", exclude=True)
    return [], {
        f"Run {faulty.run_id}: The data DISAGREE": "problem",
        "not significant": "caveat",
        "door open": "caveat",
    }


def a_pool():
    for seed in (1, 2, 1):
        take(seed)
    take(3, overlap=0.6)
    take(4, overlap=0.6, mock__visibility=0.5)
    return ["--pool"], {"NOT alike": "problem", "Run 5 is not pooled": "caveat", "any other: run 5": "caveat"}


@pytest.mark.slow
@pytest.mark.parametrize("experiment", [a_run, a_sweep, a_pool])
def test_every_problem_and_caveat_reaches_every_view(experiment, monkeypatch):
    monkeypatch.setattr("qcp_lab._report.page.overview_figures", lambda *_, **__: {})
    monkeypatch.setattr("qcp_lab._report.page.run_figures", lambda _: {})
    flags, expected = experiment()
    short = cli("analyze", DB, *flags).stdout
    assert max(map(len, short.splitlines())) <= 80
    printed = cli("analyze", DB, *flags, "--report", "r.html", "--verbose").stdout
    top_of_the_page = html.unescape(Path("r.html").read_text(encoding="utf-8")).partition("<details>")[0]
    found = cli_json("analyze", DB, *flags)
    weighty = [one for one in found["findings"] if one["weight"] != "detail"]
    for words, weight in (expected | {"SIMULATED": "caveat"}).items():
        assert weight in [one["weight"] for one in weighty if words in one["statement"]], words
    for one in weighty:
        assert one["explanation" if one["weight"] == "problem" else "statement"] in " ".join(short.split())
        assert one["explanation"] in " ".join(printed.split())
        assert one["explanation"] in top_of_the_page
    statements = " ".join(one["statement"] for one in weighty)
    for part in (*found["runs"], *found.get("pooled", [])):
        assert all(one["statement"] in statements for one in part["findings"] if one["weight"] != "detail")
    assert all(caveat in printed for advantage in found["advantages"] for caveat in advantage["caveats"])


def test_the_answer_leads_and_the_rest_goes_by_weight():
    (run,) = take(1, protocol__guard=1, mock__offsets_deg={"analyzer": 6})
    first, *others = run.findings
    assert (first.weight, first.explanation) == ("problem", run.finding)
    assert re.fullmatch("c+d+", "".join(one.weight[0] for one in others))
    assert set(run.notes) < {one.explanation for one in others}


def test_only_the_papers_rule_is_credited_to_the_paper():
    def credits(run):
        text = " ".join([*run.notes, qcp_lab.methods(run)])
        return re.findall("the published rule|the online strategy|the optimal strategy", text)

    (run,) = take(1, run__trials=100)
    assert len(credits(run)) == 3
    record = analysis_of(run).record
    strategy = record.plan.strategy
    machine = replace(strategy.machine, rule=replace(strategy.machine.rule))
    record.tally.plan = replace(record.plan, strategy=replace(strategy, machine=machine, confirm=None))
    other = evaluate(record, level=0.01, with_diagnosis=False)
    assert credits(other) == []
    assert any("another rule" in one.statement for one in other.findings)


@pytest.mark.slow
def test_only_the_released_fronts_have_more_than_30_fields():
    large = set()
    for package in (qcp_lab, qcp_drivers, qcp_protocols):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if module.name == "qcp_lab._rig.windows" and sys.platform != "win32":
                continue
            for kind in vars(importlib.import_module(module.name)).values():
                is_ours = isinstance(kind, type) and kind.__module__ == module.name
                if is_ours and dataclasses.is_dataclass(kind) and len(dataclasses.fields(kind)) > 30:
                    large.add(kind.__name__)
    assert large == {"RunResult", "Prediction"}


def test_only_the_analysis_reaches_behind_a_result():
    reaching = {
        path.parent.name
        for path in (ROOT / "qcp_lab").rglob("*")
        if path.suffix in (".py", ".html")
        and re.search(r"\w(?<!self)[\])]*\._(record|prior|analysis)\b", path.read_text(encoding="utf-8"))
    }
    assert reaching == {"_analysis"}
