"""The examples with APT and SMC100 mounts, and what `check` says at first contact."""

import math
import re
import signal
from pathlib import Path
from types import SimpleNamespace

import pytest

import qcp_lab
from helpers import CONFIGS, cli, cli_json, example
from qcp_drivers._bench.live import Element
from qcp_drivers._bench.tag_detector import TagDetector
from qcp_drivers._instruments.geared import GearedMount
from qcp_lab._planning.setup import load_setup
from qcp_lab._procedures.first_contact import look_for_stale_light
from qcp_lab._rig.timing import bench_timing

HIDDEN_DEG = {"prepare": 12.3, "tap": 100.5, "analyzer": 301}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["apt", "smc100"])
def test_from_first_contact_to_a_run(name):
    hidden = example(name, mock__offsets_deg=HIDDEN_DEG, calibration__photons=5000, run__block_trials=2000)
    with qcp_lab.emulate(hidden, speed=2000) as emulation:
        emulation.write("e.yaml")
        first = cli_json("check", "e.yaml", "--trace", "bytes.txt")
        calibration = qcp_lab.calibrate("e.yaml")
        (result,) = qcp_lab.run("e.yaml")
    assert [one["claim"] for one in first["assumptions"] if one["holds"] is False] == []
    assert " tagger > " in Path("bytes.txt").read_text()
    for element, offset in HIDDEN_DEG.items():
        # The play is 0.3°, and the error of a zero under 0.1°.
        assert math.remainder(calibration.elements[element].zero + offset, 90) == pytest.approx(0, abs=0.5)
    assert (result.trials, result.agrees, result.simulated, result.fault_count) == (2000, True, True, 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["apt", "smc100"])
def test_mounts_move_at_the_same_time(name, monkeypatch):
    under_way, most, moving_to = set(), [0], GearedMount.moving_to

    def watched(mount, angle_deg):
        # The first step comes once the mount has been told to move.
        for step in moving_to(mount, angle_deg):
            under_way.add(mount.description)
            most[0] = max(most[0], len(under_way))
            yield step
        under_way.discard(mount.description)

    monkeypatch.setattr(GearedMount, "moving_to", watched)
    with qcp_lab.emulate(example(name, protocol__n=3, run__trials=50, run__block_trials=50), speed=300) as emulation:
        qcp_lab.run(emulation.config)
    assert most == [3]


@pytest.mark.parametrize(
    ("name", "up_s", "down_s"),
    [
        # 30° at 10°/s and 10°/s². Downwards it is 31°, and then 1° in 2·√(1/10) s. Each leg has 0.03 s of talk.
        ("apt", 4.03, 4.13 + 0.6625),
        # 20°/s, 80°/s² and 0.05 s.
        ("smc100", 1.8, 1.85 + 0.2736),
    ],
)
def test_the_dry_runs_clock_follows_the_driver(name, up_s, down_s):
    timing, zero = bench_timing(load_setup(example(name))), dict.fromkeys(HIDDEN_DEG, 0.0)
    turned = dict.fromkeys(HIDDEN_DEG, 30.0)
    assert (timing.seconds(zero, turned), timing.seconds(turned, zero)) == pytest.approx((up_s, down_s), abs=1e-3)
    slow, quick = (qcp_lab.run(example(one), dry_run=True)[0].bench_time_s for one in (name, "motorised"))
    assert slow > quick


@pytest.mark.slow
@pytest.mark.parametrize(
    ("habit", "exit_code", "words"),
    [("slow-reply", 0, "Raise bench.switch_s"), ("slow-output", 1, "Raise settle_s")],
)
def test_check_says_which_assumption_about_a_generator_failed(habit, exit_code, words):
    """The generator of `prepare` is quick, and must not hide the other one."""
    with qcp_lab.emulate(example("fast", calibration__photons=3000)) as emulation:
        emulation.inject("awg", habit)
        emulation.write("e.yaml")
        found = cli("check", "e.yaml")
    said = " ".join(found.stdout.split())
    assert (found.exit_code, words in said) == (exit_code, True)
    assert {"tap", "analyzer"} <= set(re.findall(r"An assumption FAILED \((\w+)\)", said))
    assert "settle_s of prepare" not in said


@pytest.mark.slow
def test_light_that_lags_a_mount_is_not_hidden_by_a_retry(monkeypatch):
    """The plates get there only after the next read or pause, so that no clock decides what the check sees."""
    due, move, read = [], Element.set, TagDetector.events

    def arrive(*_):
        while due:
            move(*due.pop(0))

    def read_and_arrive(*arguments):
        try:
            return read(*arguments)
        finally:
            arrive()

    def with_lagging_plates(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(Element, "set", lambda *change: due.append(change))
            patch.setattr(TagDetector, "events", read_and_arrive)
            patch.setattr("qcp_lab._procedures.first_contact.time", SimpleNamespace(sleep=arrive))
            return look_for_stale_light(*arguments)

    monkeypatch.setattr("qcp_lab._procedures.check.look_for_stale_light", with_lagging_plates)
    with qcp_lab.emulate(example("motorised", calibration__photons=3000), speed=20) as emulation:
        report = qcp_lab.check(emulation.config)
    assert any("first photons after a change" in problem for problem in report.problems)


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_no_example_gives_two_devices_one_address(path):
    addresses = [device.address for device in qcp_lab.load_config(path).instruments.devices.values() if device.address]
    assert len(set(addresses)) == len(addresses)


@pytest.mark.parametrize(("keys", "talk_s"), [({}, 0.03), ({"bench__move_s": 0.2}, 0.2), ({"mock__move_s": 0.2}, 0.2)])
def test_a_speed_that_is_given_counts_though_it_is_the_default_and_also_after_a_resume(keys, talk_s):
    # With one photon in a trial, the moves do not depend on the outcomes.
    apt = example("apt", **keys, protocol__n=2)
    # At 10°/s², 30° take 2·√3 s. That is too short a way to reach full speed.
    assert bench_timing(load_setup(apt), as_simulated=True).motions["tap"].seconds(30) == pytest.approx(
        2 * 3**0.5 + talk_s
    )
    with pytest.raises(qcp_lab.RunInterrupted):
        qcp_lab.run(apt, dry_run=True, progress=lambda now: signal.raise_signal(signal.SIGINT))
    (resumed,), (whole,) = qcp_lab.resume("qcp.db"), qcp_lab.run(apt, dry_run=True)
    assert resumed.bench_time_s == pytest.approx(whole.bench_time_s, rel=0.01)
