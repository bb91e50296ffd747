"""What the terminal says unless it is asked for more."""

import re
from pathlib import Path

import pytest

import qcp_lab
from helpers import CONFIGS, EVERYDAY, cli, cli_json, config, lab_rows
from qcp_lab._analysis.answer import on_a_missed_interval
from qcp_lab._analysis.numbers import Rate
from tag_files import PICOQUANT, t2, timeline

DB = "logs/qcp.db"


def short(*arguments):
    printed = cli(*arguments).stdout
    assert max(map(len, printed.splitlines())) <= 80
    return printed


@pytest.mark.slow
@pytest.mark.parametrize("name", ["teaching", "one-plate", "realistic", "locked", "sequencer"])
def test_a_sound_run_gives_one_p_s_in_few_words(name):
    keys = ["--set", "run.trials=1000", "--set", "run.seed=1"]
    printed = short("run", CONFIGS / f"{name}.yaml", "--dry-run", "--db", "a.db", *keys)
    (run,) = qcp_lab.analyze("a.db")
    assert len(printed.split()) <= 120
    assert re.findall(r"P_s: (\S+)", printed) == [f"{run.balanced.measured:.4f}"]
    assert f"Wrong trials: {100 * run.balanced.wrong_rate.measured:.3g} %" in printed
    assert all(words in printed for words in ("SIMULATED", "post-selected", "data agree", "would take"))
    assert ("The lock held" in printed) == (name == "locked")
    cli("export", "a.db", "--output", "a.csv")
    assert len(short("analyze", "a.csv").split()) <= 120


def test_time_tags_get_few_words_too():
    Path("night.ptu").write_bytes(t2(timeline(lab_rows(31, 0.5, trials=20), 31), PICOQUANT))
    delays = "analysis.tags.delays_ns={zero: 30, phi: 44, inconclusive: 12}"
    printed = short("analyze", "night.ptu", "--config", CONFIGS / "time-tags.yaml", "--set", delays)
    assert ("P_s: " in printed, len(printed.split()) <= 120) == (True, True)


def test_a_sweep_leads_with_its_advantages_and_has_a_row_a_run():
    runs = qcp_lab.run(config(4, [0.3, 0.5], bench=EVERYDAY, protocol__feed_forward=[True, False], run__trials=200))
    printed = short("analyze", DB)
    compared, _, rest = printed.partition("4 SIMULATED runs")
    assert all(f"{one.leading.difference:+.4f} ±" in compared for one in qcp_lab.advantages(runs))
    assert re.findall(r"(?m)^  (\d+) .* (\S+) ±", rest) == [(str(r.run_id), f"{r.balanced.measured:.4f}") for r in runs]
    assert "post-selected" in rest


def test_a_pool_leads_with_its_value():
    runs = [qcp_lab.run(config(4, run__seed=seed, run__trials=300))[0] for seed in (1, 2)]
    assert short("analyze", DB, "--pool").splitlines()[1].startswith(f"P_s: {sum(r.correct for r in runs) / 600:.4f}")
    assert cli_json("analyze", DB, "--pool")["findings"][0]["statement"].startswith("Pooled")


@pytest.mark.slow
def test_agreement_beside_an_interval_that_misses_says_why():
    # One sound run in twenty misses.
    runs = qcp_lab.run(config(3, [0.3 + step / 200 for step in range(80)], run__trials=100))
    missing = [run for run in runs if run.agrees and not run.success.low <= run.success.predicted <= run.success.high]
    assert missing
    assert [run for run in runs if run.agrees and "level 0.01 over several" in run.finding] == missing
    assert "misses its prediction" in short("analyze", DB, "--run", missing[0].run_id)


def test_the_reason_names_a_calibrations_error():
    class Rates:
        success = Rate(measured=0.3, low=0.29, high=0.31, predicted=0.32, error=0.01)
        wrong_rate, balanced = Rate(measured=0.0, low=0.0, high=0.01, predicted=0.0), None

    (told,) = on_a_missed_interval(Rates(), 0.01)
    assert "calibration's error" in told.statement


def test_a_run_with_no_herald_speaks_of_none():
    bench = EVERYDAY | {"heralded": False, "multi_photon": 0.01}
    qcp_lab.run(config(4, bench=bench, mock__multi_photon=0.2, run__trials=2000))
    said = " ".join(one["statement"] + one["explanation"] for one in cli_json("analyze", DB)["findings"])
    assert ("DISAGREE" in said, "ost-selected" in said, "herald" in said.lower()) == (True, True, False)
