"""What a step is built from: buttons, and views that follow the desk."""

import asyncio
import base64
import inspect
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jinja2
from nicegui import ui

from qcp_protocols import QcpError

from .._analysis import answer, calculated_cells, calibration_wording, cells
from .._files.words import counted, percent
from .desk import Desk
from .draft import Draft

_Result = TypeVar("_Result")
SYMBOLS = {"zero": "0", "conclusive": "C", "phi": "φ", "inconclusive": "I"}
# A button that kept the focus would be pressed again by the space bar. A double click is one click.
_EVERY_CLICK = "() => { document.activeElement.blur(); emit() }"
_FIRST_CLICK = "(click) => { document.activeElement.blur(); if (click.detail < 2) emit() }"
# One thread, since Matplotlib's settings are the process's.
_ASIDE = ThreadPoolExecutor(1, "files")
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__, "."), autoescape=True, undefined=jinja2.StrictUndefined
)
_TEMPLATES.filters |= {
    "percent": lambda share: percent(round(share, 6)).replace(" ", "\N{NO-BREAK SPACE}"),
    "counted": counted,
    "base64": lambda data: base64.b64encode(data).decode(),
}
_TEMPLATES.filters["number"] = lambda value, form, scale=1: "–" if value is None else format(scale * value, form)
_TEMPLATES.globals |= {"symbols": SYMBOLS, "cells": cells, "calculated_cells": calculated_cells}
_TEMPLATES.globals |= {"answer": answer, "calibration_wording": calibration_wording}
views: Any = _TEMPLATES.get_template("views.html").module
"""Its macros escape every value, so users' text stays text."""


class Panel:
    """One browser tab's."""

    def __init__(self, desk: Desk, go_to: Callable[[str], None]) -> None:
        self.desk, self.folder, self.go_to = desk, desk.folder, go_to
        self.draft: Draft | None = None
        self.refusal = ""
        self.refreshers: list[Callable[[], object]] = []
        self.premises: list[tuple[Callable[[], object], object]] = []

    def depends_on(self, key: Callable[[], object]) -> None:
        """The step is built anew once the key gives another object."""
        self.premises.append((key, key()))

    def keep(self, refresh: Callable[[], object]) -> None:
        """Call it now, and at every update for as long as the step is shown."""
        self.refreshers.append(refresh)
        refresh()

    def on_change(self, key: Callable[[], object], refresh: Callable[[], object]) -> None:
        seen: object = refresh

        def look() -> None:
            nonlocal seen
            if (now := key()) != seen:
                seen = now
                refresh()

        self.keep(look)

    def view(self, render: Callable[[], str], key: Callable[[], object]) -> ui.html:
        """It is rendered again when the key has changed."""
        element = html("")
        self.on_change(key, lambda: element.set_content(str(render())))
        return element

    def button(
        self,
        label: str,
        action: Callable[[], object],
        *,
        kind: str = "",
        when: Callable[[], object] | None = None,
        repeats: bool = False,
    ) -> ui.button:
        button = ui.button(label, color=None).props("no-caps unelevated").classes(kind)
        button.on("click", self.guarded(action), js_handler=_EVERY_CLICK if repeats else _FIRST_CLICK)
        if when:
            self.keep(lambda: button.set_enabled(bool(when())))
        return button

    def starter(self, label: str, action: Callable[[], object], kind: str = "main") -> ui.button:
        return self.button(label, action, kind=kind, when=lambda: self.desk.owner.is_free)

    def stopper(self, *tasks: str) -> None:
        self.button("Stop", self.desk.owner.cancel, when=lambda: self.desk.doing in tasks)

    def guarded(self, action: Callable[[], object]) -> Callable[[], Any]:
        """What it refuses is said on the page."""

        async def act() -> None:
            self.refusal = ""
            try:
                if not self.desk.owner.stop.is_final and inspect.isawaitable(result := action()):
                    await result
            except (QcpError, OSError) as error:
                self.refusal = str(error)

        return act

    def command(self, words: Callable[[], str]) -> None:
        self.view(lambda: views.command(words()), words)


async def aside(work: Callable[[], _Result]) -> _Result:
    """Slow work must not hold up the quit button."""
    return await asyncio.get_running_loop().run_in_executor(_ASIDE, work)


async def show_aside(element: ui.html, render: Callable[[], str], is_wanted: Callable[[], bool]) -> None:
    """Slow content, or why there is none. Once it is no longer wanted, it is neither rendered nor shown."""
    try:
        content = await aside(lambda: render() if is_wanted() else "")
    except QcpError as error:
        content = views.problem(str(error))
    if is_wanted() and not element.is_deleted:
        element.set_content(str(content))


def html(content: str) -> ui.html:
    return ui.html(str(content), sanitize=False).classes("view")


def row(kind: str = "") -> ui.element:
    return ui.element().classes(f"line {kind}")


def field(label: str, value: str = "", **options: Any) -> ui.input:
    return ui.input(label, value=value, **options).props("outlined dense stack-label")


def menu(label: str, options: Any, value: Any, **others: Any) -> ui.select:
    return ui.select(options, label=label, value=value, **others).props("outlined dense stack-label options-dense")
