"""The step Align and the page's safety, in a real browser, against the emulators."""

import http.client
import itertools
import re
import signal
import sys
from contextlib import closing, contextmanager
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

import qcp_lab
from browsers import moves_of, served, started
from helpers import CONFIGS, cli, config, example, needs_posix, wait_for

pytestmark = [needs_posix, pytest.mark.slow]


@contextmanager
def aligning(name, **keys):
    with (
        qcp_lab.emulate(example(name, **keys), speed=5) as emulation,
        served(emulation.config, qcp_lab.align_page) as (url, ended),
    ):
        yield emulation, ended, url


def volts(emulation):
    return [emulation._devices[name].volts(channel) for name in ("source_awg", "awg") for channel in (1, 2)]


def test_the_null_follows_a_misalignment_and_the_limits_hold(open_tab):
    limits = {"instruments__elements__analyzer__limits_deg": [0, 200], "mock__delays_ns": {"inconclusive": 48}}
    with aligning("motorised", protocol__n=31, **limits) as (emulation, ended, url):
        tab, requests, frames = open_tab(None), [], []
        page, figure = tab.page, tab.figure
        page.on("request", lambda request: requests.append(request.url))
        page.on("websocket", lambda websocket: websocket.on("framereceived", lambda frame: frames.append(str(frame))))
        assert page.goto(url.partition("?")[0]).status == 403
        expect(page.locator("body")).to_contain_text("needs its token")
        page.goto(url)
        expect(figure("simulated")).to_be_visible()
        wait_for(lambda: 50 < tab.number("coupling") < 70)
        tab.click("Darken the null")
        wait_for(lambda: tab.number("null") < 1 and tab.number("wrong_rate") < 1.5)
        expect(figure("delay-inconclusive")).to_contain_text(re.compile(r"4[78]\."))

        # A browser that is busy for two seconds is not sent the sixteen updates of that time.
        def sent_times():
            page.wait_for_timeout(1)
            return sorted({float(time) for time in re.findall(r"data-time=\W+([\d.]+)", "".join(frames))})

        busy = "() => { for (const end = Date.now() + 2000; Date.now() < end; ); }"
        before = sent_times()[-1]
        page.evaluate(busy)
        wait_for(lambda: sent_times()[-1] > before + 4)
        times = [time for time in sent_times() if time >= before]
        assert max(later - time for time, later in itertools.pairwise(times)) > 1

        # Someone knocks the analyzer by 8°, which lets sin² 16° = 7.6 % of the light through.
        bus = emulation._devices["mounts"]
        track = bus._mounts["2"].track
        track.go(track.value + 8, start=bus.clock.now(), end=bus.clock.now())
        wait_for(lambda: 7 < tab.number("null") < 9)
        expect(figure("wrong_rate")).to_have_text("–")
        expect(figure("notes")).to_contain_text("start the task again")
        tab.choose("Element", "analyzer")
        page.get_by_placeholder("0 to 200°").fill("250")
        tab.click("Move there")
        expect(figure("slip")).to_contain_text("250 is outside its limits_deg")
        assert track.value == pytest.approx(83, abs=0.1)
        tab.click("+0.5°")
        wait_for(lambda: track.value == pytest.approx(75.5, abs=0.1))
        tab.choose("Setting of a run", "armed, x = 1.0000, |φ⟩")
        tab.click("Hold this setting")
        wait_for(lambda: track.value == pytest.approx(22.5 + 45, abs=0.1))

        tab.click("Make safe and quit")
        assert ended.result(60) is None
        expect(figure("ending")).to_contain_text("The bench is safe")
        expect(page.locator("[data-time]")).to_have_css("opacity", "0.12")
    assert {urlsplit(one).netloc for one in requests if not one.startswith("data:")} == {urlsplit(url).netloc}


def answer(url, path, **headers):
    with closing(http.client.HTTPConnection("127.0.0.1", urlsplit(url).port, timeout=60)) as connection:
        connection.request("GET", path, headers={key.replace("_", "-"): value for key, value in headers.items()})
        return connection.getresponse()


def test_it_answers_only_its_own_url_on_any_forwarded_port():
    with served() as (url, _), served() as (other, _):
        own, port, token = f"/?{urlsplit(url).query}", urlsplit(url).port, url.partition("=")[2]
        assert (urlsplit(url).hostname, answer(url, own).status) == ("127.0.0.1", 200)
        assert "default-src 'self'" in answer(url, own).headers["Content-Security-Policy"]
        for path in (
            "/",
            own + "x",
            "/?token=",
            "/?token=%C3%A9",
            "/docs",
            f"/_nicegui{own}",
            f"/?{urlsplit(other).query}",
        ):
            assert answer(url, path).status == 403
        for host in (f"other.invalid:{port}", f"127.0.0.1.invalid:{port}"):
            assert answer(url, own, Host=host).status == 403
        for origin in ("http://other.invalid", "null", f"http://127.0.0.1:{urlsplit(other).port}"):
            assert answer(url, own, Origin=origin).status == 403

        socket = "/_nicegui_ws/socket.io/?EIO=4&transport=websocket"
        upgrade = {"Upgrade": "websocket", "Connection": "Upgrade", "Sec_WebSocket_Version": "13"}
        upgrade["Sec_WebSocket_Key"] = "AAAAAAAAAAAAAAAAAAAAAA=="
        forwarded = {"Host": f"localhost:{port + 1}", "Origin": f"http://localhost:{port + 1}"}
        assert answer(url, own, **forwarded).status == 200
        assert answer(url, f"/{token}{socket}", **upgrade, **forwarded).status == 101
        assert answer(url, socket, **upgrade).status == 403
        assert answer(url, f"/{token}{socket}", **upgrade, Origin="http://other.invalid").status == 403


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, "fault"])
def test_the_command_ends_safe(ending):
    keys = {"run__attempts": 2, "instruments__devices__tagger__init__timeout": 0.3}
    with qcp_lab.emulate(example("fast", instruments__elements__tap__zero_v=1, **keys), speed=5) as emulation:
        emulation.write("e.yaml")
        with started("align", "e.yaml") as (_, process):
            wait_for(lambda: any(volts(emulation)))
            if ending == "fault":
                emulation.inject("tagger", "silent", times=10**6)
            else:
                process.send_signal(ending)
            assert (process.wait(60), "Traceback" in process.stderr.read()) == (int(ending == "fault"), False)
            assert volts(emulation) == [0] * 4


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "qcp_lab._live.server", None)
    assert '".[align]"' in cli("align", CONFIGS / "demo.yaml").stderr


def test_a_turn_by_hand_is_confirmed_replaced_or_withdrawn(open_tab):
    with aligning("teaching") as (_, ended, url):
        tab = open_tab(url)
        request, done = tab.figure("request"), tab.button("It is there")
        expect(request).to_have_text("Turn prepare to 0°")
        done.dblclick()
        expect(request).to_have_text("Turn analyzer to 0°")
        expect(done).to_be_enabled()
        expect(request).to_have_text("Turn analyzer to 0°")
        expect(tab.figure("coupling")).to_have_count(0)
        done.click()
        expect(tab.figure("coupling")).to_contain_text(re.compile(r"(19|20)\.\d %"))
        expect(done).to_be_hidden()
        tab.click("Couple I")
        expect(request).to_have_text("Turn analyzer to 45°")
        tab.click("Withdraw")
        expect(tab.figure("slip")).to_contain_text("Nothing counts until")
        expect(done).to_be_hidden()
        tab.choose("Element", "analyzer")
        for step, reading in ("−1°", 359), ("−5°", 354):
            tab.click(step)
            expect(request).to_have_text(f"Turn analyzer to {reading}°")
        done.click()
        expect(tab.figure("told")).to_contain_text("analyzer 354.00°")
        tab.click("Couple I", "Make safe and quit")
        assert ended.result(60) is None


def test_the_lock_says_what_it_does_and_can_be_switched_off(open_tab):
    with served(config(run__lock_every_s=2), qcp_lab.align_page) as (url, _):
        tab = open_tab(url)
        lock = tab.figure("lock")
        expect(lock).to_have_text("The lock is off.")
        tab.click("Lock the phase")
        expect(lock).to_contain_text(re.compile(r"The phase is locked.*A correction moves the plates in"))
        expect(lock).to_be_in_viewport(ratio=1)
        tab.click("+5°")
        expect(lock).to_contain_text("NOT locked")
        expect(tab.figure("notes")).to_contain_text("moved by hand")
        expect(tab.page.get_by_text("The phase is locked")).to_have_count(0)
        tab.click("Switch the lock off")
        expect(lock).to_have_text("The lock is off.")


def test_only_what_is_plain_moves_an_element(open_tab):
    with aligning("motorised") as (emulation, _, url):
        tab = open_tab(url, width=390)
        expect(tab.figure("coupling")).to_be_visible()
        moves, track = moves_of(emulation), emulation._devices["mounts"]._mounts["2"].track
        tab.choose("Element", "analyzer")
        field, slip = tab.page.get_by_placeholder("0 to 360°"), tab.figure("slip")
        tab.type(field, "77", "Tab")
        tab.choose("Setting of a run", "armed, x = 1.0000, |φ⟩")
        for text, words in [
            ("abc", "Type an angle"),
            ("−5", "-5 is outside"),
            ("22,500", "two ways"),
            ("5 V", "Type an"),
            ("360.0001", "360.0001 is outside"),
        ]:
            tab.type(field, text, "Enter")
            expect(slip).to_contain_text(words)
        expect(slip).to_be_in_viewport(ratio=1)
        assert moves == []
        place = field.bounding_box()
        for text, angle in [("22,5", 22.5), ("45 deg", 45), ("0,5°", 0.5)]:
            tab.type(field, text, "Enter")
            wait_for(lambda angle=angle: track.value == pytest.approx(angle, abs=0.1))
        expect(tab.figure("notes")).to_contain_text("moved by hand")
        assert field.bounding_box() == place
        tab.click("+5°")
        wait_for(lambda: track.value == pytest.approx(5.5, abs=0.1))
        tab.page.keyboard.press("Space")
        tab.type(field, "+5", "Enter")
        expect(slip).to_contain_text("use the buttons")
        assert len(moves) == 4
        tab.page.mouse.wheel(0, 5000)
        expect(tab.button("Make safe and quit")).to_be_in_viewport(ratio=1)
        assert tab.fits()
        emulation.inject("tagger", "dark", seconds=600)
        expect(tab.figure("notes")).to_contain_text("The source is DARK")


def test_quit_drops_what_waits_and_a_repeat_adds_nothing(open_tab):
    with aligning("motorised") as (emulation, ended, url):
        tab = open_tab(url)
        expect(tab.figure("coupling")).to_be_visible()
        moves = moves_of(emulation)
        # Each look of the task then lasts for longer than any test.
        with pytest.MonkeyPatch.context() as patch:
            patch.setitem(qcp_lab._procedures.aligner.Aligner.choose.__kwdefaults__, "look_s", 10**5)
            tab.click("Darken the null", "Darken the null", "Watch the visibility")
            expect(tab.figure("status")).to_contain_text("Under way: Darken the null. Then: Watch the visibility.")
        tab.click("Make safe and quit")
        expect(tab.button("Darken the null")).to_be_disabled()
        begun = len(moves)
        assert ended.result(60) is None
        assert len(moves) == begun
        expect(tab.figure("ending")).to_contain_text("The bench is safe")


def test_the_page_says_once_what_is_not_safe(open_tab):
    with aligning("motorised", run__attempts=1) as (emulation, ended, url):
        tab = open_tab(url)
        expect(tab.figure("coupling")).to_be_visible()
        emulation.inject("mounts", "silent", times=10**6)
        tab.click("+5°")
        expect(tab.figure("status")).to_contain_text("Waiting for prepare")
        expect(tab.figure("ending")).to_contain_text(re.compile(r"NOT safe[\s\S]*prepare"), timeout=120_000)
        assert tab.figure("ending").inner_text().count("by hand") == 1
        assert "could not be made safe" in str(ended.exception(60))
        expect(tab.button("Move there")).to_be_disabled()
