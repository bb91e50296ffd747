"""What the app's steps call, without a browser."""

from collections import Counter
from pathlib import Path

import pytest
from scipy.stats import binomtest

import qcp_lab
from helpers import CONFIGS, UNSEEDED_LEVEL, cli_json, config, score
from qcp_lab._acquisition.run import run_with
from qcp_lab._acquisition.trial import play_with
from qcp_lab._analysis.so_far import advantages_so_far
from qcp_lab._lab.owner import Owner
from qcp_lab._live.draft import Draft
from qcp_lab._live.folder import Folder
from qcp_lab._live.readings_file import ReadingsFile
from qcp_lab._live.watch import Watch
from qcp_lab._storage.following import Follower
from qcp_lab._storage.reader import LogReader


@pytest.mark.slow
def test_a_played_trial_follows_the_papers_rule_and_is_not_logged():
    played = [play_with(Owner(), config(4, 0.5)) for _ in range(300)]
    for trial in played:
        labels = [("0", "phi", "I")[photon.outcome] for photon in trial.photons]
        assert [photon.bit for photon in trial.photons] == [label == "0" for label in ["0", *labels[:-1]]]
        _, correct, wrong, _, _ = score([(1, trial.change_point, 0, 0, label) for label in labels], 4)
        assert (trial.verdict, wrong) == (trial.change_point if correct else 0, 0)
    assert binomtest(sum(trial.verdict > 0 for trial in played), 300, 0.4375).pvalue > UNSEEDED_LEVEL
    assert (set(Counter(trial.change_point for trial in played)), list(Path().iterdir())) == ({1, 2, 3, 4}, [])


@pytest.mark.parametrize("block_trials", [150, 9000])
@pytest.mark.slow
def test_a_follower_counts_each_photon_once_and_reads_few_again(block_trials, monkeypatch):
    follower, read, seen = Follower(), [], []
    monkeypatch.setattr(LogReader, "_array", lambda *given, f=LogReader._array: read.append(f(*given)) or read[-1])

    def look(now):
        read.clear()
        ((record,), runs) = follower.look(Path("logs/qcp.db"))
        assert (record.tally.totals[:2].tolist(), runs) == ([now.trials, round((now.success or 0) * now.trials)], 1)
        seen.append(sum(map(len, read)) / 5)

    (result,) = qcp_lab.run(config(run__trials=20 * block_trials, run__block_trials=block_trials), progress=look)
    assert len(seen) == 21
    if block_trials > 1000:
        assert max(seen) < result.photons / 5
    assert (follower.is_live, follower.look(Path("logs/qcp.db"))[0][0].status) == (True, "completed")
    assert (follower.is_live, follower.look(Path("logs/qcp.db"))) == (False, None)


def test_the_view_of_a_run_reads_no_photon_and_ends_at_the_analysis(monkeypatch):
    watch = Watch()

    def hear(event):
        with monkeypatch.context() as patch:
            patch.setattr(LogReader, "__init__", pytest.fail)
            watch.hear(event)

    results = run_with(Owner(publish=hear), config(protocol__feed_forward=[True, False]))
    (live,), (final,) = advantages_so_far(list(watch.runs.values())), qcp_lab.advantages(results)
    assert (watch.share, live.difference, live.predicted) == pytest.approx((1, final.difference, final.predicted))
    assert live.reach == pytest.approx((final.high - final.low) / 2, rel=0.05)


@pytest.mark.parametrize("example", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_an_edit_keeps_every_other_key_and_comment(example):
    draft = Draft(example, example, {})
    draft.edits = {"name": "yes: #1", "run.trials": "1e3", "run.seed": ""}
    expected = qcp_lab.load_config(example, {"name": "yes: #1", "run.trials": 1000, "run.seed": None})
    assert draft.config().model_dump() == expected.model_dump()
    comments = [line.partition("# ")[2] for line in example.read_text(encoding="utf-8").splitlines()]
    assert [comment for comment in comments if comment not in draft.text()] == []


def test_resume_gets_the_address_that_was_mended_in_the_same_config():
    text = (CONFIGS / "motorised.yaml").read_text(encoding="utf-8").replace("../logs", "logs")
    Path("bench.yaml").write_text(text, encoding="utf-8")
    qcp_lab.run(qcp_lab.load_config("bench.yaml", {"run.trials": 10}), dry_run=True)
    for name in ("bench.yaml", "other.yaml"):
        Path(name).write_text(text.replace("ASRL4", "ASRL7"), encoding="utf-8")
    assert Folder("bench.yaml").moved_devices(1) == {"tagger": "ASRL7::INSTR"}
    assert Folder("other.yaml").moved_devices(1) == {}


def test_other_angles_get_a_sheet_of_their_own_and_the_old_one_comes_back():
    def sheet_at(overlap):
        return ReadingsFile(Folder(qcp_lab.load_config(CONFIGS / "power-meter.yaml", {"protocol.overlap": overlap})))

    blank = sheet_at(0.5).rows()
    sheet_at(0.5).enter(0, "conclusive", "1")
    assert [row["line"] for row in sheet_at(0.5).rows()] == [row["line"] for row in blank]
    # 45° + ½ arccos 0.7, on a dial of 1°.
    assert (sheet_at(0.7).rows()[0]["conclusive"], float(sheet_at(0.7).rows()[1]["analyzer_deg"])) == ("", 68)
    sheet_at(0.7).enter(0, "conclusive", "2")
    assert [sheet_at(overlap).rows()[0]["conclusive"] for overlap in (0.5, 0.7)] == ["1", "2"]


def test_trials_with_a_point_are_not_taken_for_one():
    draft = Draft(CONFIGS / "demo.yaml", Path("demo.yaml"), {})
    draft.edits = {"run.trials": "1.000"}
    with pytest.raises(qcp_lab.InputError, match="digits alone"):
        draft.config()


def test_dry_runs_of_one_seed_are_no_replication():
    for _ in range(2):
        qcp_lab.run(config(run__trials=50, run__seed=1))
    assert "do not confirm each other" in str(cli_json("analyze", "logs/qcp.db")["findings"])
