"""The app in a real browser, from an empty folder to a downloaded report, and when things go wrong."""

import re
import shlex
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml
from playwright.sync_api import expect

import qcp_lab
import sheets
from browsers import moves_of, served, started
from helpers import cli, cli_json, counts, example, needs_posix, saved, start, wait_for

pytestmark = [needs_posix, pytest.mark.slow]
MARKUP = "<img src=x onerror=alert(1)> `${x}` {{ 7*7 }}"
ENDLESS = {"protocol__n": 3, "run__trials": 10**7, "run__block_trials": 100}


def test_on_the_mock(open_tab):
    with served() as (url, ended):
        tab = open_tab(url, width=390)
        tab.click("Run", "Go to Set up", "Nothing: simulate a bench")
        expect(tab.figure("predicted")).to_have_text("0.3477")
        tab.type("Overlap c", "1.2")
        expect(tab.figure("problem")).to_contain_text("Set up: protocol.overlap is 1.2")
        tab.click("Motors and a time tagger")
        expect(tab.page.get_by_label("Save as")).to_have_value("motorised.yaml")
        expect(tab.page.get_by_label("Overlap c")).to_have_value("1.2")
        tab.click("Nothing: simulate a bench")
        expect(tab.page.get_by_label("Save as")).to_have_value("demo.yaml")
        tab.click("Save")
        expect(tab.figure("slip")).to_contain_text("protocol.overlap is 1.2")
        assert not list(Path().iterdir())
        for label, text in {"Name": MARKUP, "Length n of a string": "4", "Overlap c": "0.5", "Seed": "7"}.items():
            tab.type(label, text)
        # The paper's bound, (1 − c)/(1 + c) + 2c·(1 − (−c)ⁿ)/(n·(1 + c)²).
        expect(tab.figure("predicted")).to_have_text("0.4375")
        tab.type("Save as", "../../mine")
        tab.click("Save")
        expect(tab.figure("slip")).to_contain_text("Nothing was saved")
        tab.type("Save as", "mine")
        tab.click("Save", "Next step", "New trial")
        expect(tab.page.locator("[data-outcome]")).to_have_count(1)
        expect(tab.figure("source")).to_contain_text("SIMULATED This trial is on the mock")
        expect(tab.page.locator(".truth")).to_have_text(["?"] * 4)
        tab.click("Play to the end")
        expect(tab.figure("verdict")).to_have_text(re.compile("That is right|No verdict"))
        assert not Path("logs").exists()

        tab.click("Calibrate", "Calibrate the bench")
        expect(tab.figure("calibrated")).to_contain_text("The bench is calibrated. SIMULATED")
        assert tab.page.locator("[data-plot^=scan]").count() >= 3
        tab.click("Check the bench")
        expect(tab.figure("checked")).to_contain_text("The bench works, with the calibration")
        tab.click("Results")
        expect(tab.page.get_by_text("There is no run yet.")).to_be_visible()
        tab.click("Align", "Start aligning")
        expect(tab.figure("coupling")).to_be_visible()

        tab.click("Run")
        tab.button("Start").dblclick(delay=100)
        expect(tab.figure("findings")).to_be_visible()
        assert tab.fits()
        command = shlex.split(tab.figure("command").inner_text())
        (theirs,) = cli_json(*command[1:], "--db", "command.db")["runs"]
        (ours,) = qcp_lab.analyze("logs/qcp.db")
        assert counts(ours) == tuple(theirs[key] for key in ("trials", "correct", "wrong", "inconclusive", "photons"))
        assert (tab.number("success"), tab.number("wrong")) == (ours.correct / 10_000, ours.wrong / 100)

        tab.click("Results")
        tab.type(f"Note on run {ours.run_id}", MARKUP, "Enter")
        wait_for(lambda: qcp_lab.list_runs("logs/qcp.db")[0].note == MARKUP)
        tab.page.reload()
        expect(tab.page.get_by_label(f"Note on run {ours.run_id}")).to_have_value(MARKUP)
        expect(tab.page.locator(".entry")).to_contain_text(MARKUP)
        expect(tab.page.locator(".figures img").first).to_be_visible()
        assert (tab.page.locator("img[src=x]").count(), tab.fits()) == (0, True)
        assert f"{ours.correct:,} correct" in tab.download("report")
        assert str(ours.correct) in tab.download("table")
        assert "simulated" in tab.download("methods").lower()
        tab.page.get_by_role("checkbox", name=f"Exclude run {ours.run_id}").click()
        expect(tab.figure("findings")).to_contain_text("1 run was excluded")

        before = Path("configs/mine.yaml").read_text()
        tab.click("Set up")
        tab.type("Trials", "500")
        tab.click("Save", "Keep it")
        expect(tab.button("Keep it")).to_be_hidden()
        assert Path("configs/mine.yaml").read_text() == before
        tab.click("Save", "Replace it")
        wait_for(lambda: Path("configs/mine.yaml").read_text() == before.replace("trials: 10000", "trials: 500"))
        assert "# one photon at a time" in before
        tab.click("Make safe and quit")
        assert ended.result(60) is None
    assert {path.name for path in Path().iterdir() if "command" not in path.name} == {"configs", "logs"}


def test_the_form_alone_reaches_the_advantage_at_equal_error(open_tab):
    with served() as (url, _):
        tab = open_tab(url)
        tab.click("Nothing: simulate a bench")
        for label, text in {"Length n of a string": "4", "Trials": "600", "Alternate after (trials)": "100"}.items():
            tab.type(label, text)
        tab.choose("Run", "with it, and a control")
        tab.choose("Tune for equal error", "yes")
        tab.click("Save")
        expect(tab.button("Next step")).to_be_visible()
        tab.click("Run", "Start")
        expect(tab.figure("findings")).to_contain_text("advantage at equal error is")
        (found,) = qcp_lab.advantages(qcp_lab.analyze("logs/qcp.db"))
        assert found.interleaved


def test_on_the_teaching_kit(open_tab):
    kit = example("teaching", protocol__n=3, protocol__confirm=0, run__trials=1000)
    with qcp_lab.emulate(kit, speed=20) as emulation, served() as (url, _):
        emulation.write("emulated.yaml")
        tab = open_tab(url)
        tab.choose("Or open a config", "emulated.yaml")
        expect(tab.page.get_by_label("Address of counter")).to_have_value(re.compile("127.0.0.1"))
        tab.click("Run", "Start")
        ready, turns = tab.button("It is there").and_(tab.page.locator(":enabled")), []
        while True:
            expect(ready.or_(tab.figure("findings"))).to_be_visible()
            if tab.figure("findings").count():
                break
            turns.append(tab.figure("request").inner_text())
            ready.click()
            expect(tab.page.get_by_text(turns[-1], exact=True)).to_have_count(0)
        assert {"Turn prepare to 30°", "Turn analyzer to 45°", "Turn analyzer to 75°"} <= set(turns)
        (result,) = qcp_lab.analyze("qcp.db")
        assert (result.trials, result.agrees) == (1000, True)
        tab.click("See the results")
        assert f"{result.correct:,} correct" in tab.download("report")


def test_with_a_typed_sheet(open_tab):
    with served() as (url, _):
        tab = open_tab(url)
        tab.click("A meter, and a sheet of readings")
        expect(tab.page.get_by_label("Length n of a string")).to_have_value("[4, 8, 16, 31]")
        tab.type("Length n of a string", "4")
        tab.click("Save", "Next step")
        for index in range(5):
            row = tab.page.locator(".reading").nth(index)
            angles = [float(angle) for angle in re.findall(r"([\d.]+)°", row.inner_text())]
            light = [sheets.transmitted(*angles[:2]), 1 - sheets.transmitted(*angles[:2])] if angles else [0, 0]
            for port, share in zip(("conclusive", "inconclusive"), light, strict=True):
                tab.type(row.get_by_label(port, exact=True), f"{share + 0.01:.4f}")
        wait_for(lambda: sheets.rows_of("readings/power-meter-1.csv")[1][4]["inconclusive"] == "0.0100")
        tab.page.reload()
        expect(tab.page.get_by_label("inconclusive").nth(4)).to_have_value("0.0100")
        tab.click("Calculate")
        expect(tab.figure("findings")).to_contain_text("classical analogue")
        assert "classical analogue" in tab.download("report")
        command = shlex.split(tab.figure("command").inner_text())
        (calculated,) = cli_json("analyze", command[2], "--config", command[-1])["readings"]
        expect(tab.page.locator("table")).to_contain_text(f"{calculated['success']['calculated']:.4f}")
        tab.click("One trial", "New trial", "Play to the end")
        expect(tab.figure("truth")).to_be_visible()
        expect(tab.figure("source")).to_contain_text("power-meter-1.csv. Those are powers")
        assert "photon" not in tab.page.locator("body").inner_text().lower()


def test_a_run_outlives_its_tabs_a_stop_and_a_kill(open_tab):
    with qcp_lab.emulate(example("motorised", **ENDLESS), speed=20) as emulation:
        emulation.write("e.yaml")
        moves = moves_of(emulation)
        with started("app", "e.yaml") as (url, process):
            first = open_tab(url)
            first.click("Run")
            first.button("Start").dblclick()
            wait_for(lambda: first.number("trials") > 0)
            first.page.reload()
            expect(first.figure("left")).to_contain_text("left")
            first.page.close()
            unwatched = saved()
            wait_for(lambda: saved() > unwatched)
            tab = open_tab(url)
            expect(tab.button("Start")).to_be_disabled()
            tab.click("Stop")
            expect(tab.figure("unfinished")).to_contain_text("was stopped")
            stopped = saved()
            expect(tab.figure("unfinished")).to_contain_text(f"{stopped:,} trials saved")
            tab.click("Resume")
            wait_for(lambda: tab.number("trials") > stopped)
            shown = tab.number("trials")
            process.kill()
            expect(tab.figure("ending")).to_contain_text("may NOT be safe")
            expect(tab.button("Stop")).to_be_disabled()
        killed = saved()
        assert killed >= shown

        with served("e.yaml") as (url, ended):
            tab = open_tab(url)
            tab.click("Run", "Resume")
            wait_for(lambda: tab.number("trials") > killed)
            shown = tab.number("trials")
            tab.click("Make safe and quit")
            expect(tab.figure("ending")).to_contain_text("The bench is safe")
            at_the_ending = len(moves)
            assert (ended.result(60), len(moves)) == (None, at_the_ending)
    (entry,) = qcp_lab.list_runs("qcp.db")
    assert (entry.status, entry.trials >= shown) == ("interrupted", True)


def test_a_dead_emulator_is_plain_on_return(open_tab):
    with ExitStack() as emulators:
        emulation = emulators.enter_context(qcp_lab.emulate(example("motorised", run__attempts=2, **ENDLESS), speed=20))
        emulation.write("e.yaml")
        with served("e.yaml") as (url, ended):
            tab = open_tab(url)
            tab.click("Run", "Start")
            wait_for(lambda: tab.number("trials") > 0)
            shown = tab.number("trials")
            tab.page.close()
            emulators.close()
            wait_for(lambda: qcp_lab.list_runs("qcp.db")[0].status == "failed", 120)
            tab = open_tab(url, width=390)
            expect(tab.figure("fault")).to_contain_text(["NOT safe", "trials are saved"])
            expect(tab.figure("unfinished")).to_contain_text("failed")
            said = tab.page.locator("footer").inner_text()
            assert ("Errno" in said, said.count("by hand"), saved() >= shown) == (False, 1, True)
            tab.click("Dismiss")
            expect(tab.figure("fault")).to_have_text([re.compile("NOT safe")])
            tab.click("Make safe and quit")
            expect(tab.figure("ending")).to_contain_text(re.compile("NOT safe. Check .*mounts"))
            assert isinstance(ended.exception(60), qcp_lab.QcpError)


def test_it_follows_a_run_of_a_terminal(open_tab):
    keys = ENDLESS | {"protocol__feed_forward": [True, False], "run__round_trials": 100}
    with qcp_lab.emulate(example("motorised", **keys), speed=20) as emulation:
        emulation.write("e.yaml")
        with start("run", "e.yaml") as process, served("e.yaml") as (url, _):
            try:
                tab = open_tab(url)
                tab.click("Run")
                expect(tab.figure("followed")).to_be_visible()
                expect(tab.figure("advantage")).to_contain_text("in P_s alone")
                for name in ("Start", "Stop", "Resume"):
                    expect(tab.button(name)).to_be_disabled()
            finally:
                process.terminate()
            process.wait(60)
            expect(tab.figure("unfinished")).to_contain_text("was stopped")
            run, control = qcp_lab.analyze("qcp.db")
            difference = run.correct / run.trials - control.correct / control.trials
            expect(tab.figure("advantage")).to_contain_text(f"{difference:+.4f}")


def test_it_keeps_to_its_folder(open_tab, tmp_path, monkeypatch):
    Path("inside").mkdir()
    monkeypatch.chdir("inside")
    astray = {"protocol": {"n": 4, "overlap": 0.5}, "log": {"database": "../outside.db"}}
    Path("astray.yaml").write_text(yaml.safe_dump(astray))
    with served() as (url, _):
        tab = open_tab(url)
        tab.choose("Or open a config", "astray.yaml")
        expect(tab.figure("slip")).to_contain_text("outside the app's folder")
    assert [path.name for path in tmp_path.iterdir()] == ["inside"]
    with served("astray.yaml") as (url, _):
        tab = open_tab(url)
        tab.click("Run", "Start")
        expect(tab.figure("trials")).to_have_text("10,000")
    assert "--set needs a CONFIG" in cli("app", "--set", "run.trials=1").stderr
