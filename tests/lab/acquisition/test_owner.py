"""One owner takes tasks in turn, and the bench stays open between them."""

from functools import partial
from pathlib import Path

import pytest
from qcodes.instrument import Instrument

import qcp_lab
from helpers import config, counts, example
from qcp_lab._acquisition.events import Saved
from qcp_lab._acquisition.resume import resume_with
from qcp_lab._acquisition.run import run_with
from qcp_lab._lab.owner import Ended, Owner, Task
from qcp_lab._procedures.calibrate import calibrate_with
from qcp_lab._procedures.check import check_with


def in_turn(*works, listen=lambda owner, event: None):
    """How each ended. A work is given the owner."""
    waiting, ended = list(works), []

    def hear(event):
        listen(owner, event)
        if isinstance(event, Ended):
            ended.append(event)
            owner.task = None
            take_the_next()

    def take_the_next():
        if waiting:
            assert owner.submit(Task("task", partial(waiting.pop(0), owner)))
        else:
            owner.quit()

    owner = Owner(publish=hear)
    take_the_next()
    owner.serve()
    return ended


@pytest.mark.slow
def test_each_task_on_the_mock_starts_as_its_command_does_and_takes_up_the_calibration():
    hidden = config(4, 0.5, mock__offsets_deg={"analyzer": 9}, calibration__photons=5000)
    run, check, calibrate = (partial(work, config=hidden) for work in (run_with, check_with, calibrate_with))
    before, _, report, after, again = (one.result for one in in_turn(run, calibrate, check, run, run))
    assert counts(after[0]) == counts(again[0]) == counts(qcp_lab.run(hidden)[0])
    assert report.to_json() == qcp_lab.check(hidden).to_json()
    assert (before[0].wrong > 100, after[0].wrong < 5) == (True, True)


@pytest.mark.slow
def test_a_cancelled_run_leaves_the_bench_safe_and_open_and_can_be_resumed():
    keys = {"protocol__n": 4, "run__trials": 300, "run__block_trials": 100, "instruments__elements__tap__zero_v": 1}
    with qcp_lab.emulate(example("fast", **keys, mock={}, bench={"window_ns": 10}), speed=20) as emulation:
        seen = []

        def volts():
            return [emulation._devices[name].volts(channel) for name in ("source_awg", "awg") for channel in (1, 2)]

        def listen(owner, event):
            if isinstance(event, Saved) and event.progress.trials == 100 and not seen:
                assert any(volts())
                assert not owner.submit(Task("another", pytest.fail))
                owner.cancel()
            if isinstance(event, Ended):
                seen.append((volts(), Instrument.find_instrument("awg")))

        run, resume = partial(run_with, config=emulation.config), partial(resume_with, path=Path("qcp.db").resolve())
        stopped, resumed = in_turn(run, resume, listen=listen)
        assert "100 trials are saved" in str(stopped.error)
        assert (resumed.result[0].trials, resumed.result[0].agrees) == (300, True)
        assert seen[0] == seen[1] == ([0] * 4, seen[0][1])
        assert not Instrument.exist("awg")


def test_a_function_is_distrusted_whatever_its_module_is_called(monkeypatch):
    calls, distrusted = [], []

    def watch(now):
        calls.append(now)

    watch.__module__ = "qcp_lab.mine"
    monkeypatch.setattr(Owner, "after_foreign_code", lambda owner: distrusted.append(owner))
    run_with(Owner(publish=lambda event: None), config())
    assert not distrusted
    qcp_lab.run(config(), progress=watch)
    assert len(distrusted) == len(calls) > 0
