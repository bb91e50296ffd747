"""What is found before a night is spent: by a dry run, by loading a config, and at the start of a procedure."""

import pytest
from qcodes.validators import Numbers

import qcp_lab
from helpers import CONFIGS, cli, example
from qcp_drivers import InstrumentError
from qcp_lab._config.plausible import PLAUSIBLE, implausible
from qcp_lab._lab.lab import open_lab
from qcp_lab._planning.setup import load_setup
from qcp_lab._procedures.aligner import Aligner


def dry_run(name, *sets):
    flags = [flag for one in ("run.trials=20", *sets) for flag in ("--set", one)]
    return cli("run", CONFIGS / f"{name}.yaml", "--dry-run", "--verbose", "--db", "dry.db", *flags)


@pytest.mark.parametrize(
    ("name", "key", "words"),
    [
        ("motorised", "tagger.type=no_such_module.Counter", "cannot be imported"),
        ("motorised", "tagger.type=qcp_drivers.TDC2", "not a QCoDeS instrument"),
        ("motorised", "mounts.init.tolerence_deg=1", "no option tolerence_deg"),
        ("apt", "tap.init.model=K10CR9", "must be one of"),
        ("apt", "tap.init.speed_deg_s=fast", "speed_deg_s"),
        ("apt", "tap.init.speed_deg_s=0", "speed_deg_s"),
    ],
)
def test_a_dry_run_refuses_what_the_real_run_would(name, key, words):
    done = dry_run(name, f"instruments.devices.{key}")
    assert (done.exit_code, words in done.stderr) == (2, True)


def test_a_dry_run_says_what_it_could_not_check(tmp_path, monkeypatch, caplog):
    (tmp_path / "vendor_counter.py").write_text("import a_library_of_the_lab_computer\n")
    monkeypatch.syspath_prepend(tmp_path)
    done = dry_run("motorised", "instruments.devices.tagger.type=vendor_counter.Counter")
    assert done.exit_code == 0
    assert "its options were not checked" in caplog.text
    assert "the names of parameters" in " ".join(done.stdout.split())


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("realistic", "bench.window_ns", 2e-9),
        ("motorised", "instruments.detector.delays_ns.zero", 3e-8),
        ("sequencer", "instruments.devices.sequencer.init.full_scale_v", 5000),
        ("realistic", "analysis.level", 0.95),
        ("realistic", "run.stop_above_wrong_rate", 1),
    ],
)
def test_a_value_in_the_wrong_unit_is_named_and_still_loads(name, key, value, caplog):
    qcp_lab.load_config(CONFIGS / f"{name}.yaml", {key: value})
    assert [record.getMessage().split()[0] for record in caplog.records] == [key]


def test_a_detector_left_out_and_a_stop_below_the_prediction_are_named(caplog):
    dry_run("realistic", "bench.efficiency={zero: 0.6, inconclusive: 0.6}", "run.stop_above_wrong_rate=0.0001")
    assert "leaves out phi" in caplog.text
    assert "below the predicted wrong rate" in caplog.text


def test_no_example_earns_a_warning_and_every_number_has_a_range():
    assert [doubt for path in CONFIGS.glob("*.yaml") for doubt in implausible(qcp_lab.load_config(path))] == []
    sections = qcp_lab.Config.model_json_schema()["$defs"].values()
    keys = [item for section in sections for item in section.get("properties", {}).items()]
    numeric = {key for key, schema in keys if "'number'" in str(schema) or "'integer'" in str(schema)}
    assert "window_ns" in numeric
    assert numeric - PLAUSIBLE.keys() == set()


def test_a_rate_that_cannot_be_simulated_is_refused():
    done = cli("align", CONFIGS / "demo.yaml", "--seconds", "1", "--set", "bench.herald_rate_hz=1e12")
    assert (done.exit_code, "Lower herald_rate_hz" in done.stderr) == (2, True)


@pytest.mark.slow
@pytest.mark.parametrize("gain", [1.17, 0.8])
@pytest.mark.parametrize("plate", ["prepare", "tap", "analyzer"])
def test_calibrate_names_a_mount_that_turns_too_far_or_too_little(plate, gain):
    with pytest.raises(InstrumentError, match=f"^{plate} turns about") as refusal:
        qcp_lab.calibrate(example("realistic", mock__gain={plate: gain}))
    assert float(str(refusal.value).split()[3]) == pytest.approx(gain, abs=0.02)


def test_calibrate_looks_at_its_folder_before_it_measures(tmp_path):
    (tmp_path / "taken").write_text("a file")
    stages = []
    with pytest.raises(qcp_lab.StorageError, match="Nothing was measured"):
        qcp_lab.calibrate(example("realistic", calibration__folder=str(tmp_path / "taken")), progress=stages.append)
    assert stages == []


@pytest.mark.slow
def test_check_names_a_herald_rate_far_from_the_config():
    with qcp_lab.emulate(
        example("motorised", bench__herald_rate_hz=50, mock__herald_rate_hz=50_000), speed=20
    ) as bench:
        assert any("against 50 by bench.herald_rate_hz" in text for text in qcp_lab.check(bench.config).warnings)


@pytest.mark.slow
def test_the_wrong_rate_beside_the_null_is_that_of_a_run():
    config = example(
        "realistic", mock__offsets_deg={"prepare": 3}, run__trials=40_000, protocol__n=31, protocol__guard=None
    )
    (run,) = qcp_lab.run(config)
    assert run.wrong_rate.measured > 0.04
    # Two seconds give over 120 false clicks at the settings that matter, so three sigma are at most 27 %.
    assert qcp_lab.align(config, seconds=2, task="null").wrong_rate == pytest.approx(run.wrong_rate.measured, rel=0.27)


@pytest.mark.slow
def test_a_task_that_a_driver_refuses_moves_nothing_and_a_move_by_hand_ends_the_figures():
    with qcp_lab.emulate(example("motorised"), speed=20) as bench, open_lab(load_setup(bench.config), None) as lab:
        aligner = Aligner(lab)
        aligner.choose("visibility")
        assert aligner.reading(aligner.listen(0.3)).visibility > 0.9
        aligner.nudge("analyzer", 0.5)
        assert aligner.reading(aligner.listen(0.3)).visibility is None
        held = lab.bench.setting
        # The null needs the analyzer at 75°.
        lab.rig._elements["analyzer"].parameter.vals = Numbers(0, 70)
        with pytest.raises(qcp_lab.InputError, match="its driver refuses"):
            aligner.choose("null")
        assert (lab.bench.setting, aligner.task) == (held, "visibility")
