"""The app in a real browser."""

import json
import re
import threading
from concurrent.futures import Future
from contextlib import contextmanager
from unittest.mock import patch

from playwright.sync_api import expect

import qcp_lab
from helpers import start
from qcp_lab._live import serve
from qcp_lab._live.desk import Desk

expect.set_options(timeout=60_000)


@contextmanager
def served(config=None, entry=qcp_lab.serve_app):
    """In this process, which saves starting one. Gives the URL, and a future of how the app ended."""
    url, ended, desks = Future(), Future(), []

    def work():
        try:
            ended.set_result(entry(config, on_ready=url.set_result))
        except BaseException as error:
            ended.set_exception(error)
            if not url.done():
                url.set_exception(error)

    with patch.object(serve, "Desk", lambda *arguments: desks.append(Desk(*arguments)) or desks[-1]):
        threading.Thread(target=work, daemon=True).start()
        url.result(120)
    try:
        yield url.result(), ended
    finally:
        desks[0].readers.clear()
        desks[0].quit()
        ended.exception(120)


@contextmanager
def started(*arguments):
    with start(*arguments, "--json") as process:
        try:
            yield json.loads(process.stdout.readline())["url"], process
        finally:
            process.kill()


class Tab:
    def __init__(self, page):
        self.page = page

    def figure(self, name):
        return self.page.locator(f"[data-figure={name}]:visible")

    def number(self, name):
        return float(self.figure(name).inner_text().strip(" \N{NO-BREAK SPACE}%").replace(",", "").replace("–", "nan"))

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def click(self, *names):
        for name in names:
            self.button(name).click()

    def type(self, field, text, key="Tab"):
        field = self.page.get_by_label(field, exact=True) if isinstance(field, str) else field
        field.click()
        field.press("Control+a")
        field.press_sequentially(text)
        field.press(key)

    def choose(self, label, option):
        self.page.locator(".q-select", has_text=label).click()
        self.page.get_by_role("option", name=option, exact=True).click()

    def download(self, what):
        with self.page.expect_download() as download:
            self.click(f"Download the {what}")
        return download.value.path().read_text(encoding="utf-8")

    def fits(self):
        return self.page.evaluate("document.documentElement.scrollWidth") <= self.page.viewport_size["width"]


def moves_of(emulation):
    """A list that grows with each command that turns an ELL14."""
    bus, moves = emulation._devices["mounts"], []
    receive = bus.receive
    bus.receive = lambda data: (moves.extend(re.findall(rb"\w(?:ma|mr|ho)", data)), receive(data))
    return moves
