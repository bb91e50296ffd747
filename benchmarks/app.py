"""What an open app costs a run. Each round takes the command and the app back to back. It needs Linux and Chromium.

python benchmarks/app.py [ROUNDS]
"""

import contextlib
import json
import re
import shutil
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

import qcp_lab
from on_the_wire import CONFIGS, emulated

QCP_LAB = [sys.executable, "-m", "qcp_lab"]
# On motorised mounts these blocks take a little over 8 hours.
A_NIGHT = ["--set", "run.trials=1900000", "--set", "run.block_trials=2500"]


def processor_s(process):
    """Of the main thread, and of the others together. Unlike a time by the clock, other programs hardly change it."""
    threads = Path(f"/proc/{process.pid}/task").iterdir()
    seconds = {int(one.name): int((one / "schedstat").read_text().split()[0]) / 1e9 for one in threads}
    return seconds.pop(process.pid), sum(seconds.values())


@contextlib.contextmanager
def running(browser, folder, words):
    """The app with a tab on its step Run, just after Start. Also gives how long it took to come up."""
    began = time.monotonic()
    with subprocess.Popen([*QCP_LAB, "app", *words, "--json"], cwd=folder, stdout=subprocess.PIPE) as process:
        try:
            url = json.loads(process.stdout.readline())["url"]
            figures = {"to the address / s": time.monotonic() - began}
            with browser.new_page() as page:
                frames = []
                page.on("websocket", lambda socket: socket.on("framereceived", lambda frame: frames.append(frame)))
                page.set_default_timeout(900_000)
                page.goto(f"{url}&step=run")
                page.wait_for_function("window.did_handshake")
                figures["to the page / s"] = time.monotonic() - began
                figures["processor time to the page / s"] = sum(processor_s(process))
                page.get_by_role("button", name="Start").click()
                yield page, process, frames, figures
        finally:
            process.terminate()


def has_ended(page):
    page.wait_for_timeout(500)
    return page.locator("[data-figure=findings]").count()


def both(browser, folder, words, measure):
    """Of the command, and of the app."""
    database = folder / "run.db"
    words = [*words, "--set", f"log.database={database}"]
    subprocess.run([*QCP_LAB, "run", *words], cwd=folder, capture_output=True, check=True)
    alone = measure(database)
    database.unlink()
    with running(browser, folder, words) as (page, process, _, figures):
        looks = []
        while not has_ended(page):
            looks.append((time.monotonic(), processor_s(process)[1]))
    (began, server_before_s), (ended, server_s) = looks[0], looks[-2]
    watched = measure(database)
    database.unlink()
    share = (server_s - server_before_s) / (ended - began)
    return {"alone / s": alone, "in the app / s": watched, "ratio": watched / alone, "server's share": share, **figures}


def run_seconds(database):
    with contextlib.closing(sqlite3.connect(database)) as log:
        return log.execute("SELECT completed_timestamp - run_timestamp FROM runs WHERE run_id = 1").fetchone()[0]


def latency_s(database):
    return qcp_lab.analyze(database)[0].latency["p99_s"]


def a_night(browser, folder):
    words = [CONFIGS / "realistic.yaml", *A_NIGHT, "--set", f"log.database={folder / 'night.db'}"]
    with running(browser, folder, words) as (page, process, frames, _):
        memory_mb = []
        while not has_ended(page):
            memory_mb.append(
                int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1e3
            )
    sizes = [len(frame) for frame in frames if "data-plot" in frame][:-1]
    hours = qcp_lab.analyze(folder / "night.db")[0].bench_time_s / 3600
    print(f"{hours:.1f} h of bench time, in {len(sizes)} updates. By fifths of the run:")
    for name, values in ("memory / MB", memory_mb), ("an update / bytes", sizes):
        print(f"  {name}: {[round(values[(len(values) - 1) * fifth // 5]) for fifth in range(1, 6)]}")


def report(name, rounds):
    print(name)
    for figure in rounds[0]:
        values = [one[figure] for one in rounds]
        print(f"  {figure}: {statistics.median(values):.3g} ({min(values):.3g} to {max(values):.3g})", flush=True)


def main(rounds):
    with tempfile.TemporaryDirectory() as name, sync_playwright() as playwright:
        folder, browser = Path(name), playwright.chromium.launch(executable_path=shutil.which("chromium"))
        batched = [CONFIGS / "realistic.yaml", "--set", "run.trials=2000000"]
        report("batched on the mock", [both(browser, folder, batched, run_seconds) for _ in range(rounds)])
        with emulated(folder, "fast"):
            stream = [next(folder.glob("fast-*.yaml")), "--set", "run.trials=150", "--set", "calibration.use=none"]
            report("stream's 99th percentile", [both(browser, folder, stream, latency_s) for _ in range(rounds)])
        a_night(browser, folder)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5)
