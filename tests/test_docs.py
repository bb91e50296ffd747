"""The manual's commands and examples, run as they stand."""

import json
import re
import runpy
import shlex
import shutil
import sys
from contextlib import ExitStack
from pathlib import Path

import jsonschema
import nbformat
import pytest
import yaml
from nbclient import NotebookClient

import qcp_drivers
import qcp_lab
import qcp_protocols
from helpers import CONFIGS, ROOT, cli, example, lab_rows, start, wait_for
from qcp_lab._cli.app import app
from tag_files import PICOQUANT, t2, timeline

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
SHOWING_OUTPUT = ("tutorial.md", "bench.md", "paper.md")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh")], ids=lambda page: page.name)
def test_commands(page):
    if page.name == "README.md":
        shutil.copytree(CONFIGS, "configs")
        Path("logs").mkdir()
        shutil.copy(ROOT / "logs" / "example.db", "logs")
    Path("night.ptu").write_bytes(t2(timeline(lab_rows(31, 0.5, trials=20), 31), PICOQUANT))
    Path("scan.csv").write_text("angle,counts\n0,100\n15,76\n30,26\n45,1\n60,25\n75,74\n90,99\n")
    printed = ""
    with ExitStack() as stack:
        for line in "".join(blocks(page, "sh")).splitlines():
            program, *arguments = shlex.split(line, comments=True)
            assert program == "qcp-lab"
            if arguments[-1] == "&":
                stack.callback(stack.enter_context(start(*arguments[:-1])).terminate)
                wait_for(Path(arguments[arguments.index("--write") + 1]).exists)
            else:
                result = cli(*arguments)
                assert result.exit_code == 0, f"{line}\n{result.output}"
                printed += result.stdout
    if page.name in SHOWING_OUTPUT:
        for line in "".join(blocks(page, "text")).splitlines():
            assert " ".join(line.split()) in " ".join(printed.split())


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python(page):
    exec("\n".join(blocks(page, "python")), {})


@pytest.mark.slow
def test_the_mount_of_the_manual_joins_a_bench():
    Path("my_mount.py").write_text(blocks(DOCS / "instruments.md", "python")[0], encoding="utf-8")
    wiring = yaml.safe_load(blocks(DOCS / "instruments.md", "yaml")[-1])["instruments"]
    with qcp_lab.emulate(example("motorised", mock__offsets_deg={"tap": 20}), speed=2000) as emulation:
        emulation.write("bench.yaml")
        own = {f"instruments.{group}.{name}": value for group in wiring for name, value in wiring[group].items()}
        report = qcp_lab.check(qcp_lab.load_config("bench.yaml", own))
    assert (report.ok, report.devices["rotator"], report.ranges["tap"]["low"]) == (True, "Acme R1 2", 12.5)


@pytest.mark.slow
def test_init_names_commands_that_work():
    hints = re.findall(r" qcp-lab (.*)", cli("init").stdout)
    assert len(hints) == 5
    for hint in hints:
        assert cli(*hint.split(), "--set", "run.trials=20").exit_code == 0, hint


def test_the_example_log_is_simulated_and_shows_its_fault():
    (result,) = qcp_lab.analyze(ROOT / "logs" / "example.db")
    assert (result.simulated, result.diagnosis[0].parameter) == (True, "offsets_deg.analyzer")


@pytest.mark.slow
def test_the_notebook(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=";" if sys.platform == "win32" else ":")
    notebook = NotebookClient(
        nbformat.read(DOCS / "analysis.ipynb", 4), resources={"metadata": {"path": tmp_path}}
    ).execute()
    assert "likeliest cause: analyzer" in notebook.cells[3].outputs[0].text
    assert "image/png" in notebook.cells[7].outputs[-1].data


@pytest.mark.slow
def test_the_reference_and_the_schema_follow_the_models():
    generate = runpy.run_path(str(DOCS / "generate.py"))
    assert (DOCS / "config.md").read_text(encoding="utf-8") == generate["reference"]()
    schema = json.loads((CONFIGS / "schema.json").read_text(encoding="utf-8"))
    for name, section in generate["schema"]()["$defs"].items():
        assert section.get("properties", {}).keys() == schema["$defs"][name].get("properties", {}).keys()
    # PyYAML takes 1e-3 for text, which an editor does not.
    examples = [path.read_text(encoding="utf-8").replace(": 1e-", ": 1.0e-") for path in CONFIGS.glob("*.yaml")]
    for text in (*examples, *blocks(DOCS / "analysis.md", "yaml")):
        jsonschema.validate(yaml.safe_load(text), schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"protocol": {"n": 3, "overlap": 0.5}, "run": {"trails": 5}}, schema)


def test_the_python_reference_follows_the_code():
    written = (DOCS / "reference.md").read_text(encoding="utf-8")
    assert written == runpy.run_path(str(DOCS / "signatures.py"))["python_reference"]()
    assert "bound_with_errors(*, n: int, overlap: float, wrong_probability: float) -> float" in written


@pytest.mark.slow
def test_every_public_name_command_and_json_key_is_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for package in (qcp_lab, qcp_drivers, qcp_protocols):
        for name in package.__all__:
            assert getattr(package, name).__doc__
            assert re.search(rf"\b{name}\b", manual), name
    commands, keys = ((DOCS / name).read_text(encoding="utf-8") for name in ("commands.md", "json.md"))
    assert all(f"| `{name}" in commands for name in app.commands)
    assert all(f"`{key}`" in keys for key in qcp_lab.analyze(ROOT / "logs" / "example.db")[0].to_json())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r'(?:\]\(|src=")(?!http)([^)#"]*)#?([^)"]*)', page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
