"""From the config to a result through real PyVISA: check, calibrate, run."""

import json
import time
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest
from qcodes.dataset import connect, load_by_guid

import qcp_lab
from helpers import CONFIGS, UNSEEDED_LEVEL, cli, cli_json, example, needs_posix, start, wait_for

HIDDEN = {
    "mock__offsets_deg": {"prepare": 212.3, "tap": 100.5, "analyzer": 301},
    "mock__delays_ns": {"herald": 5, "zero": 36, "phi": 153, "inconclusive": -7},
    "calibration__photons": 10_000,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "speed", "pty"), [pytest.param("motorised", 2000, True, marks=needs_posix), ("fast", 50, False)]
)
def test_check_calibrate_and_run(name, speed, pty, monkeypatch):
    # An emulator is as slow as this machine is busy. test_check.py times the changes on a clock of its own.
    standing = SimpleNamespace(perf_counter=lambda: 0.0, sleep=time.sleep)
    monkeypatch.setattr("qcp_lab._procedures.first_contact.time", standing)
    hidden = HIDDEN | ({"mock__v_pi": {"tap": 2.3, "analyzer": 1.8}} if name == "fast" else {})
    with qcp_lab.emulate(example(name, **hidden), speed=speed, pty=pty) as emulation:
        emulation.write("emulated.yaml")
        report = cli_json("check", "emulated.yaml")
        assert (report["ok"], report["simulated"], len(report["warnings"])) == (True, True, 3)
        assert report["rates_hz"]["herald"] == pytest.approx(emulation.config.bench.herald_rate_hz, rel=0.15)

        known_delays = "instruments.detector.delays_ns={zero: 31, phi: 148, inconclusive: -12}"
        assert not cli_json("run", "emulated.yaml", "--set", known_delays, "--set", "run.trials=300")["runs"][0][
            "agrees"
        ]

        assert "SIMULATED" in cli("calibrate", "emulated.yaml").stdout
        (path,) = Path("calibrations").iterdir()
        found = json.loads(path.read_text(encoding="utf-8"))
        assert found["delays_ns"] == pytest.approx({"zero": 31, "phi": 148, "inconclusive": -12}, abs=0.2)
        for element, offset in HIDDEN["mock__offsets_deg"].items():
            entry = found["elements"][element]
            period = 180 if (name, element) == ("motorised", "tap") else 90
            missed = (entry["zero"] / abs(entry["scale"]) + offset + period / 2) % period - period / 2
            assert abs(missed) < 5 * (entry["zero_error"] / abs(entry["scale"]) + 0.01) < 0.6
            if name == "fast":
                assert entry["v_pi"] == pytest.approx(hidden["mock__v_pi"].get(element, 2), abs=5 * entry["v_pi_error"])

        assert cli_json("check", "emulated.yaml")["warnings"] == []
        for schedule, trials in (("batched", 5000), ("stream", 100)):
            (result,) = qcp_lab.run(
                qcp_lab.load_config("emulated.yaml", {"run.schedule": schedule, "run.trials": trials})
            )
            assert (result.agrees, result.simulated, result.trials, result.fault_count) == (True, True, trials, 0)
            assert 0 < result.latency["median_s"] <= result.latency["p99_s"] <= result.latency["worst_s"]
        monkeypatch.setattr("qcp_drivers._simulation.emulators.tdc1.SERIAL", "ANOTHER")
        for command in ("check", "run"):
            refused = cli(command, "emulated.yaml")
            assert (refused.exit_code, "when it was calibrated" in refused.output) == (1, True)
    with closing(connect("qcp.db")) as connection:
        logged = load_by_guid(result.guid, conn=connection)
        assert json.loads(logged.metadata["qcp_calibration"]) == found
        assert "tagger" in logged.snapshot["station"]["instruments"]
        assert len(load_by_guid(found["scan_guids"][0], conn=connection).to_pandas_dataframe()) == 12


@pytest.mark.slow
def test_the_three_plate_layout_is_calibrated_to_a_tenth_of_a_degree():
    offsets = {"prepare": 33.3, "input": 290.1, "filter": 115.7, "analyzer": 181.9}
    tagger = {"type": "qcp_drivers.TDC1", "address": "ASRL4::INSTR"}
    keys = {"mock__offsets_deg": offsets, "mock__delays_ns": {"phi": 77}, "bench__window_ns": 10, "protocol__n": 2}
    with qcp_lab.emulate(example("swabian", instruments__devices__tagger=tagger, **keys), speed=2000) as emulation:
        left = {
            name: entry.zero + offsets[name] for name, entry in qcp_lab.calibrate(emulation.config).elements.items()
        }
        assert qcp_lab.run(emulation.config)[0].agrees
    for angle, period in ((left["input"] - left["prepare"], 90), (left["filter"], 180), (left["analyzer"], 90)):
        assert abs((angle + period / 2) % period - period / 2) < 0.1


@pytest.mark.slow
def test_a_source_without_a_herald():
    config = example("motorised", instruments__detector__channels={"zero": 2, "phi": 3, "inconclusive": 4})
    with qcp_lab.emulate(qcp_lab.load_config(config, {"mock.afterpulse": 0}), speed=2000) as emulation:
        (result,) = qcp_lab.run(emulation.config)
    assert result.agrees
    assert "only photons that gave a click" in " ".join(result.notes)


@pytest.mark.slow
def test_an_element_in_place_is_not_moved_and_deadlines_are_counted():
    # At c = 1 every setting is the same.
    with qcp_lab.emulate(example("motorised", protocol__overlap=1, run__trials=20), speed=2000) as emulation:
        qcp_lab.run(emulation.config)
        assert emulation._devices["mounts"].moves == 3 + 3  # homing, and the one setting
        keys = {
            "protocol.overlap": 0.5,
            "run.schedule": "stream",
            "run.deadline_ms": 1e-6,
            "instruments.emulated": False,
        }
        (result,) = qcp_lab.run(qcp_lab.load_config(emulation.config, keys))
    assert result.latency["deadline_misses"] == result.latency["changes"] > 0
    assert result.simulated, "an emulator's identity marks the run, even where the config does not"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "words"), [("dead-phi", "phi (channel 3) is dead"), ("flooded-zero", "zero (channel 2) is flooded")]
)
def test_check_names_a_bad_channel(fault, words):
    with qcp_lab.emulate(example("fast"), speed=50) as emulation:
        emulation.inject("tagger", fault)
        emulation.write("emulated.yaml")
        result = cli("check", "emulated.yaml")
    assert (result.exit_code, words in result.stdout) == (1, True)


@pytest.mark.parametrize("command", ["check", "run"])
def test_a_plan_beyond_a_limit_is_refused_before_anything_opens(command):
    weak = cli(
        command,
        CONFIGS / "fast.yaml",
        "--set",
        "instruments.elements.tap.v_pi=6",
        "--set",
        f"log.database={Path.cwd()}/x.db",
    )
    short = cli(command, CONFIGS / "motorised.yaml", "--set", "instruments.elements.tap.limits_deg=[0, 40]")
    assert (weak.exit_code, "tap from 0.000 to 6.000 V" in weak.stderr) == (2, True)
    assert (short.exit_code, "limits_deg" in short.stderr) == (2, True)
    assert not list(Path().iterdir())


@pytest.mark.slow
@needs_posix
def test_the_emulate_command_serves_until_it_is_stopped():
    sets = ["--set", f"log.database={Path.cwd()}/qcp.db", "--set", f"analysis.level={UNSEEDED_LEVEL}"]
    process = start(
        "emulate",
        CONFIGS / "motorised.yaml",
        "--write",
        "e.yaml",
        "--speed",
        2000,
        "--fault",
        "mounts:stop-short",
        *sets,
    )
    try:
        wait_for(Path("e.yaml").exists)
        (run,) = cli_json("run", "e.yaml", "--set", "protocol.n=4", "--set", "run.trials=500")["runs"]
    finally:
        process.terminate()
    assert (run["agrees"], run["simulated"], run["fault_count"]) == (True, True, 1)
    assert "127.0.0.1" in process.communicate(timeout=20)[0]
    assert process.returncode == 0
