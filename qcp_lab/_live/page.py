"""One browser tab: the bar that is always in view, the step, and the dock in which the bench speaks."""

import time
from contextlib import suppress
from functools import partial
from importlib.resources import files

from nicegui import ui

from .desk import ALIGN, CALIBRATE, CHECK, RUN, TRIAL, Desk
from .panel import Panel, html, row, views
from .steps import align, calibrate, results, run, set_up, trial

_STEPS = {
    "set-up": ("Set up", set_up.build),
    "align": ("Align", align.build),
    "calibrate": ("Calibrate", calibrate.build),
    "trial": ("One trial", trial.Player),
    "run": ("Run", run.build),
    "results": ("Results", results.build),
}
_STEP_OF = {ALIGN: "align", CALIBRATE: "calibrate", CHECK: "calibrate", TRIAL: "trial", RUN: "run"}
_POLL_S, _PATIENCE_FOR_A_RECEIPT_S, _TO_READ_A_REQUEST_S = 0.1, 10.0, 0.7
_RECEIPT = "await new Promise(done => document.hidden ? done() : requestAnimationFrame(done)); return 1"


class Page:
    def __init__(self, desk: Desk, step: str) -> None:
        self._desk, self._client = desk, ui.context.client
        self._panel = panel = Panel(desk, self._go_to)
        self._step = ""
        self._request: tuple[int, str] | None = None
        self._requested_at = 0.0
        ui.add_head_html(files(__package__).joinpath("head.html").read_text(encoding="utf-8"))
        ui.colors(primary="#56B4E9")
        # Nothing above a control changes its height, or a second click could land on another one.
        with ui.element("fieldset").classes("app"), ui.element("fieldset").classes("sheet") as self._all:
            self._bar()
            self._body = ui.element().classes("step")
            self._dock()
        self._ending = html(views.lost())
        self._always = list(panel.refreshers)
        self._show(step if step in _STEPS else _STEP_OF.get(desk.doing, "run" if desk.fault else "set-up"))
        self._client.on_connect(lambda: desk.readers.add(self))
        self._client.on_disconnect(lambda: desk.readers.discard(self))
        self._timer = ui.timer(_POLL_S, self._refresh)

    def _bar(self) -> None:
        panel = self._panel
        with ui.element("header"):
            with row("top"):
                panel.view(lambda: views.title(self._desk.folder), lambda: self._desk.folder.loaded)
                panel.button("Make safe and quit", self._desk.quit, kind="quit")
            with ui.element("nav"):
                self._tabs = {
                    step: panel.button(title, partial(self._go_to, step)) for step, (title, _) in _STEPS.items()
                }

    def _dock(self) -> None:
        panel, desk = self._panel, self._desk
        with ui.element("footer"):
            with row("request") as asking:
                panel.view(lambda: views.request(self._request), lambda: self._request)
                panel.button("It is there", self._confirm, kind="main", when=self._was_read)
                withdraw = panel.button("Withdraw", desk.person.withdraw)
            with row():
                panel.view(lambda: views.dock(*self._said()), self._said)
                dismiss = panel.button("Dismiss", desk.dismiss)
                let_go = panel.button(
                    "Close the instruments", partial(desk.start, "Closing the instruments", desk.owner.close)
                )
        panel.keep(lambda: asking.set_visibility(self._request is not None))
        panel.keep(lambda: withdraw.set_visibility(desk.doing == ALIGN))
        panel.keep(lambda: dismiss.set_visibility(bool(desk.fault or desk.warnings)))
        panel.keep(lambda: let_go.set_visibility(desk.owner.is_open and not desk.doing))

    def _said(self) -> tuple[str, str, str, list[str], list[str]]:
        """The status, the lock, this tab's refusal, the faults and the warnings."""
        desk, alignment, draft = self._desk, self._desk.alignment, self._panel.draft
        if desk.owner.stop.is_final:
            return "" if desk.ending else "Making the bench safe.", "", "", [], []
        status = f"{desk.doing}." if desk.doing else "The bench is at rest."
        if desk.doing and desk.owner.stop.requested:
            status = "Stopping."
        elif alignment:
            status = alignment.status()
        lock = alignment.aligner.lock_state if alignment else desk.watch.lock if desk.doing == RUN else ""
        warnings = list(desk.warnings.copy())
        if draft and (draft.edits or draft.source != desk.folder.file) and self._step != "set-up":
            warnings.append("Set up has changes that are not saved, and so not in use.")
        refusal = self._panel.refusal or (alignment.refusal if alignment else "")
        return status, lock, refusal, [text for text in (desk.not_safe, desk.fault) if text], warnings

    def _go_to(self, step: str) -> None:
        self._show(step)
        self._client.run_javascript(f"rememberStep('{step}')")

    def _show(self, step: str) -> None:
        self._step = step
        self._panel.refreshers, self._panel.premises = list(self._always), []
        self._panel.depends_on(lambda: self._desk.folder.loaded)
        for name, tab in self._tabs.items():
            tab.classes(replace="here" if name == step else "")
        self._body.clear()
        with self._body:
            if step == "set-up" or self._desk.folder.loaded:
                _STEPS[step][1](self._panel)
            else:
                html(views.intro(_STEPS[step][0], "First choose your bench in Set up, and save it."))
                self._panel.button("Go to Set up", partial(self._go_to, "set-up"), kind="main")

    def _was_read(self) -> bool:
        """A second click, or a slow browser's first, may have been meant for the request before."""
        return time.perf_counter() > self._requested_at + _TO_READ_A_REQUEST_S

    def _confirm(self) -> None:
        if self._request and self._was_read():
            self._desk.person.confirm(self._request[0])

    async def _refresh(self) -> None:
        desk, ending = self._desk, self._desk.ending
        if (request := desk.person.request) != self._request:
            self._request, self._requested_at = request, time.perf_counter()
        if not desk.owner.stop.is_final and any(key() is not then for key, then in self._panel.premises):
            self._show(self._step)
        for refresh in self._always if desk.owner.stop.is_final else list(self._panel.refreshers):
            refresh()
        if desk.owner.stop.is_final:
            self._all.props("disabled")
        if ending:
            self._ending.set_content(str(views.ending(ending, is_safe=not desk.owner.unsafe)))
            self._timer.deactivate()
        # A slow browser would queue the updates, and show ever older figures as new. So each waits for the last.
        if self._client.outbox.updates:
            with suppress(TimeoutError):
                await self._client.run_javascript(_RECEIPT, timeout=_PATIENCE_FOR_A_RECEIPT_S)
        if ending:
            desk.readers.discard(self)
