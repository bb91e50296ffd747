from pathlib import Path

import numpy as np
import pytest
from qcodes.parameters import Parameter
from ruamel.yaml import YAML

import qcp_lab
from helpers import CONFIGS, cli, cli_json
from qcp_lab._config.document import parse_yaml
from qcp_protocols import strengths

CLEAN = """name: Mesure d'été
protocol:
  n: 8
  overlap: 0.4
  strategy: loss-aware
run:
  trials: 10000
  schedule: batched
bench:
  leakage: {transmitted: 0.001}
"""


def load(content):
    Path("c.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return qcp_lab.load_config("c.yaml")


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("0.001", "1e-3").replace("10000", "1e4").replace("n: 8", "n: 008"),
        CLEAN.replace("batched", "Batched").replace("loss-aware", "LOSS_AWARE"),
        CLEAN.replace("  n: 8", "  <<: {n: 8, overlap: 0.9}") + "mock:\n",
    ],
)
def test_however_it_was_saved(content):
    assert load(content).model_dump() == load(CLEAN).model_dump()


@pytest.mark.parametrize("pc", ["UTF-8", "cp1252", "cp1250"])
@pytest.mark.parametrize("name", ["Измерение точки изменения состояния", "Проба", "Иванов"])
def test_another_script_is_guessed_aloud_on_any_pc(name, pc, caplog, monkeypatch):
    monkeypatch.setattr("locale.getencoding", lambda: pc)
    assert load(CLEAN.replace("Mesure d'été", name).encode("cp1251") + b"# An English remark.\n" * 50).name == name
    assert "read as cp1251" in caplog.text


def test_damaged_text_is_refused_or_read_with_a_warning(caplog):
    with pytest.raises(qcp_lab.InputError, match="this is not valid utf-16"):
        load(CLEAN.encode("utf-16")[:-1])
    load(CLEAN.encode() + b"# \xff")
    assert "is not UTF-8" in caplog.text


BOMB = "a: &a [1,1,1,1,1,1,1,1]\n" + "".join(
    f"{b}: &{b} [{f'*{a},' * 8}]\n" for a, b in zip("abcdefg", "bcdefgh", strict=True)
)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("overlap", "overlpa"), "line 4: protocol.overlpa is not a key. Did you mean overlap?"),
        (
            CLEAN.replace("transmitted", "transmited"),
            "line 10: bench.leakage.transmited is not a key. Did you mean transmitted?",
        ),
        (CLEAN + "  leakage: {}\n", "line 11: bench.leakage is a duplicate of the key on line 10"),
        (CLEAN.replace("0.4", ".nan"), "protocol.overlap is nan, but it must be a finite number"),
        (CLEAN.replace("0.001", "NaN"), "line 10"),
        (CLEAN.replace("0.4", "1.2"), "line 4: protocol.overlap is 1.2, but it is ⟨0|φ⟩ and lies between 0 and 1."),
        (CLEAN.replace("0.4", "0,4"), "decimal point"),
        (CLEAN.replace("0.4", "0.3,0.5"), "brackets: [0.3,0.5]"),
        (CLEAN.replace("10000", "10,000"), "without commas: 10000"),
        (CLEAN.replace("strategy: loss-aware", "guard: none"), "write null"),
        (CLEAN.replace("strategy: loss-aware", "guard: 0"), "write null"),
        (CLEAN + "  visibility: 98 %\n", "as a share: 0.98"),
        (CLEAN + "  window_ns: 2ns\n", "the number alone"),
        (CLEAN + "visibility: 0.9\n", "Did you mean bench.visibility?"),
        (CLEAN + "  trials: 5\n", "Did you mean run.trials?"),
        (CLEAN + "mock: {swapped: 'zero, phi'}\n", "brackets: [zero, phi]"),
        (CLEAN.replace("transmitted: ", "transmitted:"), "a space after each colon"),
        ("protocol:\n  n:8\n  overlap:0.4\n", "a space after each colon"),
        (CLEAN + " mock: {}\n", "Check the indentation"),
        (CLEAN.replace("0.4", "[0.1, x]"), "protocol.overlap (item 2) is 'x'"),
        (CLEAN.replace("loss-aware", "[1, 1, 1, 3, 1, 1, 1]"), "strength at position 4 is 3"),
        (CLEAN.replace("loss-aware", "[1, 1]"), "lists 2 strengths, but 7"),
        (CLEAN.replace("loss-aware", "optiml"), "Did you mean optimal?"),
        (CLEAN.replace("batched", "batch"), "Did you mean batched?"),
        (CLEAN.replace("n: 8", "n: 1e9"), "1000000"),
        (CLEAN.replace("n: 8", "n: true"), "must be a number"),
        (CLEAN.replace("10000", "2.5"), "run.trials is 2.5"),
        (CLEAN.replace("  n: 8\n", ""), "protocol.n is missing"),
        (CLEAN.replace("  trials", "\ttrials"), "tabs"),
        (CLEAN.replace("trials: 10000", "change_point: 9"), "between 1 and 8"),
        (CLEAN.replace("trials: 10000", "change_point: external"), "source that we command"),
        (CLEAN + "  offsets_deg: {filter: 1}\n", "not in the two-plate layout"),
        (CLEAN + "  efficiency: 0\n", "would never end"),
        (CLEAN + "instruments: {devices: {a: {type: x.Y, adress: z}}}", "Did you mean address?"),
        (CLEAN + "log: !!python/object/apply:os.getcwd []", "no YAML tags"),
        ("", "is empty"),
        ("# only a comment\n", "is empty"),
        pytest.param("a: " + "[" * 5000, "nesting", id="nesting"),
        pytest.param("a: &a [*a]", "nesting", id="an alias within itself"),
        (CLEAN + "---\n" + CLEAN, "line 11: a second YAML document"),
        (CLEAN + "mock: &m {seed: 1}\nlog: {database: *m}\nmock: 1", "line 13: mock is a duplicate"),
        pytest.param(BOMB, "aliases", id="aliases"),
        pytest.param("#" * 5_000_000, "limit of 4 MB", id="size"),
    ],
)
def test_bad_input_gets_exit_2_and_its_cause_before_any_file_is_made(content, cause):
    Path("c.yaml").write_text(content, encoding="utf-8")
    result = cli("run", "c.yaml")
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr
    assert len(result.stderr.splitlines()) == 1
    assert list(Path().iterdir()) == [Path("c.yaml")]


def test_overrides_and_relative_paths():
    Path("sub").mkdir()
    Path("sub/c.yaml").write_text(CLEAN + "  efficiency: 0.5\nlog: {database: ../here.db}", encoding="utf-8")
    (run,) = cli_json("run", "sub/c.yaml", "--set", "run.trials=5e1", "--set", "bench.efficiency.phi=0.9")["runs"]
    assert run["trials"] == 50
    assert run["provenance"]["config"]["bench"]["efficiency"] == {"zero": 0.5, "phi": 0.9, "inconclusive": 0.5}
    assert Path("here.db").exists()
    assert "as overridden: run.trails is not a key" in cli("run", "sub/c.yaml", "--set", "run.trails=5").stderr


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_every_example_dry_runs(path):
    runs = cli_json("run", path, "--dry-run", "--db", "x.db", "--set", "run.trials=200", "--set", "protocol.n=5")[
        "runs"
    ]
    assert all(run["simulated"] and run["status"] == "completed" for run in runs)
    assert all(min(run["estimated_bench_time_s"].values()) > 0 for run in runs)


def test_an_override_changes_one_key_and_nothing_of_the_callers():
    protocol, parts = {"n": 4, "overlap": 0.5}, {"visibility": 0.99, "efficiency": {"zero": 0.6}}
    changes = {"mock.visibility": 0.9, "mock.efficiency.zero": 0.3}
    Path("alias.yaml").write_text(f"protocol: {protocol}\nbench: &parts {parts}\nmock: *parts\n")
    for loaded in (
        qcp_lab.load_config("alias.yaml", changes),
        qcp_lab.load_config({"protocol": protocol, "bench": parts, "mock": parts}, changes),
        qcp_lab.load_config({"protocol": protocol}, {"bench": parts, "mock": parts} | changes),
    ):
        assert (loaded.bench.visibility, loaded.bench.efficiency["zero"]) == (0.99, 0.6)
        assert (loaded.mock.visibility, loaded.mock.efficiency["zero"]) == (0.9, 0.3)
    assert parts == {"visibility": 0.99, "efficiency": {"zero": 0.6}}


@pytest.mark.parametrize(
    "text",
    [
        "0x0403",
        "-0xfF",
        "0o17",
        "0b101",
        "010",
        "1_000",
        "1_000.5",
        "1e-3",
        "1E4",
        "1.",
        ".5",
        "-.inf",
        "no",
        "on",
        "1:30",
        "0x",
        "0xg",
        "1e",
        "1.2.3",
        "~",
        "True",
    ],
)
def test_a_value_reads_as_by_the_library_of_a_station_file(text):
    ours, theirs = parse_yaml(f"a: {text}", "c.yaml").data["a"], YAML(typ="safe", pure=True).load(f"a: {text}")["a"]
    assert (ours, type(ours)) == (theirs, type(theirs))


def test_keys_names_and_places_stay_text():
    text = "name: 0x10\nlog: {database: 2024_01_05}\na: {1: &x 2024-01-05, no: &x 2, null: *x}"
    expected = {"name": "0x10", "log": {"database": "2024_01_05"}, "a": {"1": "2024-01-05", "no": 2, "null": 2}}
    assert parse_yaml(text, "c.yaml").data == expected


def test_numpy_values_serve_as_numbers_and_lists():
    wanted = strengths(n=4, overlap=0.4)
    protocol = {"n": np.int64(4), "overlap": np.array(0.4), "strategy": wanted, "feed_forward": np.True_}
    loaded = qcp_lab.load_config({"protocol": protocol}, {"run.change_point": np.int32(2)})
    plain = {"n": 4, "overlap": 0.4, "strategy": [float(one) for one in wanted], "feed_forward": True}
    assert loaded == qcp_lab.load_config({"protocol": plain, "run": {"change_point": 2}})
    assert qcp_lab.load_config(loaded, {"protocol.strategy": np.ones(3)}).protocol.strategy == [1, 1, 1]
    with pytest.raises(qcp_lab.InputError, match="must be a number"):
        qcp_lab.load_config(loaded, {"run.trials": np.True_})


@pytest.mark.parametrize("place", ["instruments.elements.tap", "instruments.elements.tap.angle", "instruments.source"])
def test_a_parameter_in_place_of_its_name_is_told_what_to_write(place):
    given = Parameter("plate", set_cmd=None)
    for part in reversed(place.split(".")):
        given = {part: given}
    with pytest.raises(qcp_lab.InputError, match=rf"{place} is the QCoDeS object plate.*mount.angle.*station="):
        qcp_lab.load_config({"protocol": {"n": 4, "overlap": 0.4}} | given)


@pytest.mark.parametrize("from_a_file", [True, False])
def test_paths_hold_when_the_working_folder_changes(from_a_file, tmp_path, monkeypatch):
    given = {"protocol": {"n": 4, "overlap": 0.4}, "run": {"trials": 20}, "calibration": {"photons": 5000}}
    loaded = load(str(given)) if from_a_file else qcp_lab.load_config(given)
    Path("plots").mkdir()
    monkeypatch.chdir("plots")
    made = qcp_lab.calibrate(loaded)
    qcp_lab.run(qcp_lab.load_config(loaded, {"calibration.use": f"logs/calibrations/{made.path.name}"}))
    assert (list(Path().iterdir()), qcp_lab.analyze(tmp_path / "logs/qcp.db")[-1].trials) == ([], 20)
