"""The alignment page in a real browser, against the emulators."""

import http.client
import json
import re
import signal
import socket
import sys
from contextlib import closing, contextmanager
from urllib.parse import urlsplit

import pytest
from bokeh.util.token import generate_jwt_token, generate_session_id
from playwright.sync_api import expect, sync_playwright

import qcp_lab
from helpers import CONFIGS, chromium, cli, example, needs_posix, start, wait_for

pytestmark = needs_posix
expect.set_options(timeout=30_000)


@contextmanager
def aligning(name, **keys):
    with qcp_lab.emulate(example(name, **keys), speed=5) as emulation:
        emulation.write("e.yaml")
        with start("align", "e.yaml", "--json") as process:
            try:
                yield emulation, process, json.loads(process.stdout.readline())["url"]
            finally:
                process.kill()


def volts(emulation):
    return [emulation._devices[name].volts(channel) for name in ("source_awg", "awg") for channel in (1, 2)]


@pytest.mark.slow
def test_the_null_follows_a_misalignment_and_the_limits_hold():
    limits = {"instruments__elements__analyzer__limits_deg": [0, 200], "mock__delays_ns": {"inconclusive": 48}}
    with aligning("motorised", protocol__n=31, **limits) as (emulation, process, url), sync_playwright() as playwright:
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        page = playwright.chromium.launch(executable_path=chromium(), args=[offline]).new_page()
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        frames = []
        page.on("websocket", lambda websocket: websocket.on("framereceived", lambda frame: frames.append(str(frame))))
        assert page.goto(url.partition("?")[0]).status == 403
        expect(page.locator("body")).to_contain_text("needs its token")
        page.goto(url)

        def figure(name):
            return page.locator(f"[data-figure={name}]")

        def percent(name):
            return float(figure(name).inner_text().strip(" %").replace("–", "nan"))

        expect(figure("status")).to_contain_text("SIMULATED")
        wait_for(lambda: 50 < percent("coupling") < 70)
        page.get_by_text("Darken the null").click()
        wait_for(lambda: percent("null") < 1 and percent("wrong_rate") < 1.5)
        expect(figure("delay-inconclusive")).to_contain_text(re.compile(r"4[78]\."))

        # A browser that is busy for two seconds is not sent the sixteen updates of that time.
        def sent_times():
            page.wait_for_timeout(1)
            return sorted({float(time) for time in re.findall(r"data-time=\W+([\d.]+)", "".join(frames))})

        before = sent_times()[-1]
        page.evaluate("() => { for (const end = Date.now() + 2000; Date.now() < end; ); }")
        wait_for(lambda: sent_times()[-1] > before + 2.5)
        assert sum(before < time < before + 2 for time in sent_times()) < 8

        # Someone knocks the analyzer by 8°, which lets sin² 16° = 7.6 % of the light through.
        bus = emulation._devices["mounts"]
        track = bus._mounts["2"].track
        track.go(track.value + 8, start=bus.clock.now(), end=bus.clock.now())
        wait_for(lambda: 7 < percent("null") < 9)
        expect(figure("wrong_rate")).to_have_text("–")
        expect(figure("notes")).to_contain_text("start the task again")
        page.locator("select").last.select_option("analyzer")
        page.get_by_placeholder("0 to 200°").fill("250")
        page.get_by_text("Move there").click()
        expect(figure("slip")).to_contain_text("250 is outside its limits_deg")
        assert track.value == pytest.approx(83, abs=0.1)
        page.get_by_role("button", name="+0.5°", exact=True).click()
        wait_for(lambda: track.value == pytest.approx(75.5, abs=0.1))
        page.locator("select").first.select_option("armed, x = 1.0000, |φ⟩")
        page.get_by_text("Hold this setting").click()
        wait_for(lambda: track.value == pytest.approx(22.5 + 45, abs=0.1))

        page.get_by_text("Make safe and quit").click()
        assert process.wait(30) == 0
        expect(figure("ending")).to_contain_text("The bench is safe")
        expect(page.locator("[data-time]").first).to_have_css("opacity", "0.12")
    assert {urlsplit(one).netloc for one in requests if not one.startswith("data:")} == {urlsplit(url).netloc}


def status(url, path, **headers):
    with closing(http.client.HTTPConnection("127.0.0.1", urlsplit(url).port, timeout=20)) as connection:
        connection.request("GET", path, headers={key.replace("_", "-"): value for key, value in headers.items()})
        return connection.getresponse().status


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, "fault"])
def test_it_answers_only_its_own_url_and_ends_safe(ending):
    keys = {"run__attempts": 2, "instruments__devices__tagger__init__timeout": 0.3}
    with aligning("fast", instruments__elements__tap__zero_v=1, **keys) as (emulation, process, url):
        own, port = f"/?{urlsplit(url).query}", urlsplit(url).port
        assert (urlsplit(url).hostname, status(url, own)) == ("127.0.0.1", 200)
        for path in ("/", own + "x", "/?token=", "/autoload.js?bokeh-autoload-element=a", "/metadata"):
            assert status(url, path) == 403
        assert status(url, own, Host=f"other.invalid:{port}") == status(url, own, Origin="http://other.invalid") == 403
        wait_for(lambda: any(volts(emulation)))
        if ending == "fault":
            emulation.inject("tagger", "silent", times=10**6)
        else:
            process.send_signal(ending)
        assert (process.wait(60), "Traceback" in process.stderr.read()) == (int(ending == "fault"), False)
        assert volts(emulation) == [0] * 4


@pytest.mark.slow
def test_a_session_that_was_not_made_by_the_page_gets_no_websocket():
    with start("align", CONFIGS / "demo.yaml", "--json") as process:
        try:
            port = urlsplit(json.loads(process.stdout.readline())["url"]).port
            handshake = (
                f"GET /ws HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\nOrigin: http://127.0.0.1:{port}\r\n"
                "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n"
                "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n"
                f"Sec-WebSocket-Protocol: bokeh, {generate_jwt_token(generate_session_id())}\r\n\r\n"
            )
            with socket.create_connection(("127.0.0.1", port), timeout=20) as connection:
                connection.sendall(handshake.encode())
                assert b"ACK" not in b"".join(iter(lambda: connection.recv(4096), b""))
        finally:
            process.terminate()


def test_without_bokeh_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "qcp_lab._live.server", None)
    assert '".[align]"' in cli("align", CONFIGS / "demo.yaml").stderr


@pytest.mark.slow
def test_the_page_asks_for_each_turn_by_hand_and_takes_the_confirmation():
    with aligning("teaching") as (_, process, url), sync_playwright() as playwright:
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        page = playwright.chromium.launch(executable_path=chromium(), args=[offline]).new_page()
        page.goto(url)
        request, done = page.locator("[data-figure=request]"), page.get_by_role("button", name="It is there")
        expect(request).to_have_text("Turn prepare to 0°")
        done.dblclick()
        expect(request).to_have_text("Turn analyzer to 0°")
        page.wait_for_timeout(1000)
        expect(request).to_have_text("Turn analyzer to 0°")
        expect(page.locator("[data-figure=coupling]")).to_have_count(0)
        done.click()
        expect(page.locator("[data-figure=coupling]")).to_contain_text(re.compile(r"(19|20)\.\d %"))
        expect(done).to_be_hidden()
        page.get_by_text("Couple I").click()
        expect(request).to_have_text("Turn analyzer to 45°")
        page.get_by_text("Make safe and quit").click()
        assert process.wait(30) == 0


@contextmanager
def browsing(url, width=1280):
    with sync_playwright() as playwright:
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        browser = playwright.chromium.launch(executable_path=chromium(), args=[offline])
        page = browser.new_page(viewport={"width": width, "height": 700})
        page.goto(url)
        expect(page.locator("[data-figure=coupling]")).to_be_visible()
        yield page


def moves_of(emulation):
    """A list that grows with each command that turns an ELL14."""
    bus, moves = emulation._devices["mounts"], []
    receive = bus.receive
    bus.receive = lambda data: (moves.extend(re.findall(rb"\w(?:ma|mr|ho)", data)), receive(data))
    return moves


@pytest.mark.slow
def test_only_what_is_plain_moves_an_element():
    with aligning("motorised") as (emulation, _, url), browsing(url, width=390) as page:
        moves, track = moves_of(emulation), emulation._devices["mounts"]._mounts["2"].track
        page.locator("select").last.select_option("analyzer")
        field, slip = page.get_by_placeholder("0 to 360°"), page.locator("[data-figure=slip]")

        def enter(text, key="Enter"):
            field.click()
            field.press("Control+a")
            field.press_sequentially(text)
            field.press(key)

        enter("77", "Tab")
        page.locator("select").first.press("ArrowDown")
        for text, words in [
            ("abc", "Type an angle"),
            ("−5", "-5 is outside"),
            ("22,500", "two ways"),
            ("5 V", "Type an"),
            ("360.0001", "360.0001 is outside"),
        ]:
            enter(text)
            expect(slip).to_contain_text(words)
        assert moves == []
        place = field.bounding_box()
        for text, angle in [("22,5", 22.5), ("45 deg", 45), ("0,5°", 0.5)]:
            enter(text)
            wait_for(lambda angle=angle: track.value == pytest.approx(angle, abs=0.1))
        expect(page.locator("[data-figure=notes]")).to_contain_text("moved by hand")
        assert field.bounding_box() == place
        page.get_by_role("button", name="+5°").click()
        wait_for(lambda: track.value == pytest.approx(5.5, abs=0.1))
        page.keyboard.press("Space")
        enter("+5")
        expect(slip).to_contain_text("use the buttons")
        assert len(moves) == 4
        page.mouse.wheel(0, 5000)
        expect(page.get_by_text("Make safe and quit")).to_be_in_viewport(ratio=1)
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        emulation.inject("tagger", "dark", seconds=600)
        expect(page.locator("[data-figure=notes]")).to_contain_text("The source is DARK")


@pytest.mark.slow
def test_quit_drops_what_waits_and_a_repeat_adds_nothing():
    keys = {"instruments__elements__prepare__settle_s": 1.5}
    with aligning("motorised", **keys) as (emulation, process, url), browsing(url) as page:
        status, moves = page.locator("[data-figure=status]"), moves_of(emulation)
        page.get_by_text("Darken the null").click(click_count=5)
        page.get_by_role("button", name="Watch the visibility").click()
        expect(status).to_contain_text("Under way: Darken the null. Then: Watch the visibility.")
        page.get_by_text("Make safe and quit").click()
        expect(page.get_by_role("button", name="Darken the null")).to_be_disabled()
        begun = len(moves)
        assert process.wait(30) == 0
        # A command may have been on its way when the click arrived.
        assert len(moves) <= begun + 1
        expect(page.locator("[data-figure=ending]")).to_contain_text("The bench is safe")


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["hang", "kill"])
def test_the_page_says_when_the_bench_may_not_be_safe(ending):
    with aligning("motorised", run__attempts=1) as (emulation, process, url), browsing(url) as page:
        said = page.locator("[data-figure=ending]")
        if ending == "kill":
            process.kill()
            expect(said).to_contain_text("may NOT be safe")
        else:
            emulation.inject("mounts", "silent", times=10**6)
            page.get_by_role("button", name="+5°").click()
            expect(page.locator("[data-figure=status]")).to_contain_text("Waiting for prepare")
            expect(said).to_contain_text(re.compile(r"NOT safe[\s\S]*prepare"), timeout=120_000)
            assert process.wait(30) == 1
        expect(page.get_by_role("button", name="Move there")).to_be_disabled()
