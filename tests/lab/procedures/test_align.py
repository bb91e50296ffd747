"""Readings for alignment, with no page."""

from dataclasses import replace

import pytest

import qcp_lab
from helpers import cli, cli_json, config, example
from qcp_lab._lab.lab import Lab
from qcp_lab._planning.setup import make_setup
from qcp_lab._procedures.aligner import Aligner

TRUTH = {"efficiency": {"zero": 0.6, "phi": 0.4, "inconclusive": 0.7}, "dark_rate_hz": 300, "visibility": 0.9}
ZEROS = {"prepare": 12.3, "tap": 100.5, "analyzer": 301}
# Four standard deviations of a share among 20,000 heralds.
SHARE = 4 * 0.5 / 20_000**0.5


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["two-plate", "three-plate"])
@pytest.mark.parametrize("port", ["reflected", "transmitted"])
@pytest.mark.parametrize("modulators", [[], ["prepare", "analyzer"]])
def test_a_reading_gives_the_bench_that_is_there(layout, port, modulators):
    build = {"layout": layout, "zero_port": port, "modulators": modulators}
    mock = TRUTH | {"delays_ns": {"phi": 140}, "afterpulse": 0}
    reading = qcp_lab.align(config(31, 0.5, bench=build, mock=mock), seconds=2)
    assert reading.efficiency == pytest.approx(TRUTH["efficiency"], abs=SHARE)
    for name, efficiency in TRUTH["efficiency"].items():
        assert reading.coincidences_hz[name] == pytest.approx(1e4 * efficiency, abs=4 * (1e4 * efficiency / 2) ** 0.5)
        assert reading.rates_hz[name] - reading.coincidences_hz[name] == pytest.approx(300, abs=4 * 150**0.5 + 2)
    assert (reading.visibility, reading.delays_ns["phi"]) == pytest.approx((0.9, 140), abs=SHARE * 1.5)
    (true,) = qcp_lab.predict(config(31, 0.5, bench=TRUTH | build))
    # The null has a hundred false clicks or more.
    assert reading.wrong_rate == pytest.approx(true.wrong_probability, rel=4 / 100**0.5)
    assert (reading.simulated, "Not calibrated" in reading.notes[0]) == (True, True)


@pytest.mark.slow
@pytest.mark.parametrize("zeros", [ZEROS, {"analyzer": 22.5}, {"prepare": 22.5, "tap": 22.5, "analyzer": 22.5}])
def test_before_the_first_calibration_it_says_what_it_cannot_know(zeros):
    hidden = config(mock=TRUTH | {"offsets_deg": zeros})
    before = qcp_lab.align(hidden, seconds=4)
    assert (before.visibility, before.wrong_rate, "zeros are not known" in before.notes[0]) == (None, None, True)
    assert before.efficiency == pytest.approx(TRUTH["efficiency"], abs=2 * SHARE)
    qcp_lab.calibrate(hidden)
    after = qcp_lab.align(hidden, seconds=2)
    assert (after.visibility, after.notes) == (pytest.approx(0.9, abs=SHARE * 1.5), [])


def test_a_dark_bench_an_unheralded_one_and_an_external_source():
    dark = qcp_lab.align(config(mock__efficiency=0), seconds=0.1)
    assert (set(dark.efficiency.values()), dark.visibility, dark.null) == ({None}, None, None)
    laser = qcp_lab.align(config(bench__heralded=False, mock=TRUTH | {"dark_rate_hz": 0}), seconds=2)
    assert (set(laser.efficiency.values()), laser.visibility) == ({None}, pytest.approx(0.9, abs=SHARE * 1.5))
    external = qcp_lab.align(config(run__schedule="stream", run__change_point="external"), seconds=0.1)
    assert (external.visibility, "external" in external.notes[-1]) == (None, True)


@pytest.mark.slow
def test_the_command_on_the_emulators_leaves_no_voltage_on():
    with qcp_lab.emulate(example("fast", mock__delays_ns={"zero": 31}), speed=20) as emulation:
        emulation.write("e.yaml")
        found = cli_json("align", "e.yaml", "--seconds", 0.3)
        assert "false" in cli("align", "e.yaml", "--seconds", 0.05, "--task", "null").stdout
        assert [emulation._devices["awg"].volts(channel) for channel in (1, 2)] == [0, 0]
    assert found["efficiency"] == pytest.approx(dict.fromkeys(found["coincidences_hz"], 0.6), abs=0.08)
    assert (found["visibility"], found["rates_hz"]["herald"]) == pytest.approx((0.99, 50_000), rel=0.1)
    assert "Did you mean null?" in cli_json("align", "e.yaml", "--seconds", 1, "--task", "nul", exit_code=2)["error"]


@pytest.mark.parametrize(("listen_s", "has_a_wrong_rate"), [(0.005, True), (0.0003, False)])
def test_short_listens_leave_no_wrong_rate_standing_after_a_knock(listen_s, has_a_wrong_rate):
    """On a busy computer a listen ends after its first short gate."""
    aligner = Aligner(Lab(make_setup(config(31, 0.5, bench={"efficiency": 0.6}), None)))
    aligner.look_around(0.3)
    in_full = aligner.listener.listen
    aligner.listener.listen = lambda seconds: in_full(listen_s)
    aligner._hold("null")
    before = aligner.reading(in_full(0.2))
    knocked = aligner.setting.values | {"analyzer": aligner.setting.values["analyzer"] + 8}
    aligner.listener.configure(replace(aligner.setting, values=knocked))
    after = aligner.reading(in_full(0.2))
    assert (before.wrong_rate is not None) == has_a_wrong_rate
    assert (after.null > 0.04, after.wrong_rate, after.success) == (True, None, None)
    assert ("null has changed" if has_a_wrong_rate else "too few clicks") in after.notes[0]
