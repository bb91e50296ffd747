"""One browser tab's view of the desk."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from bokeh.document import Document
from bokeh.events import DocumentReady
from bokeh.layouts import column, row
from bokeh.models import ColumnDataSource, CustomJS, DataRange1d
from bokeh.models.widgets.buttons import Button
from bokeh.models.widgets.inputs import NumericInput, Select
from bokeh.models.widgets.markups import Div
from bokeh.plotting import figure

from .._procedures.aligner import AlignReading
from .._procedures.listening import HISTOGRAM_BIN_NS
from .._procedures.poses import COUPLING_TASKS
from .._procedures.survey import REACH_NS
from . import figures
from .desk import UPDATE_S, Desk, Update
from .figures import COLOURS, DIM, SYMBOLS, TEXT

_POLL_MS = 40
_RECEIPT = "requestAnimationFrame(() => { cb_obj.tags = [performance.now()] })"
_PATIENCE_FOR_A_RECEIPT_S = 5.0
_TO_READ_A_REQUEST_S = 0.7
_TRACE_POINTS = round(30 / UPDATE_S)
_AROUND_THE_PEAKS_NS = 40
_TASK_LABELS = {task: f"Couple {SYMBOLS[name]}" for task, name in COUPLING_TASKS.items()} | {
    "null": "Darken the null",
    "visibility": "Watch the visibility",
    "lock": "Lock the phase",
}
_STEPS = {"deg": (-5.0, -0.5, 0.5, 5.0), "V": (-0.1, -0.01, 0.01, 0.1), "level": (-1.0, -1.0, 1.0, 1.0)}
_TEMPLATE = """{% block preamble %}<link rel="icon" href="data:,">
<style>html, body { background: #000; color-scheme: dark; }</style>{% endblock %}"""
_DARK_CONTROLS = """
:host { --font-size: 15px; color: #bbb; }
.bk-btn, .bk-btn:hover, .bk-btn:focus, .bk-input { background-color: #1c1c1c; color: #ccc; border-color: #555; }
.bk-btn-primary, .bk-btn-primary:hover, .bk-btn-primary:focus { background-color: #1d4560; color: #fff; }
"""


class Page:
    def __init__(self, desk: Desk, document: Document) -> None:
        self._desk, self._names = desk, list(desk.aligner.detectors)
        self._shown: Update | None = None
        self._requested: tuple[int, str] | None = None
        self._busy_until = self._requested_at = 0.0
        self._headline, self._detectors, self._notes = (Div(disable_math=True, margin=0) for _ in range(3))
        self._traces = ColumnDataSource(
            {name: [] for name in ("time", "watched", "steady", *_trace_names(self._names))}
        )
        self._histograms = ColumnDataSource({name: [] for name in ("delay", *self._names)})
        self._buttons: dict[str, Button] = {}
        self._element = _menu(list(desk.aligner.setup.actuators))
        self._position = Div(disable_math=True, styles={"font-size": "15px", "color": DIM}, align="center")
        self._watched_plot = _plot("", "time / s")
        self._watched_plot.line("time", "watched", source=self._traces, color=DIM, line_width=1)
        self._watched_plot.line("time", "steady", source=self._traces, color=TEXT, line_width=4)
        document.title, document.theme = "qcp-lab align", "dark_minimal"
        document.template = _TEMPLATE  # type: ignore[assignment]  # Bokeh takes text too.
        parts = (
            self._tasks(),
            self._turn(),
            self._headline,
            self._detectors,
            self._notes,
            self._plots(),
            self._by_hand(),
        )
        document.add_root(column(*parts, sizing_mode="stretch_both"))
        self._ask_for_receipts(document)
        document.add_periodic_callback(self._refresh, _POLL_MS)

    def _ask_for_receipts(self, document: Document) -> None:
        """A slow browser would queue the updates, and show ever older figures as new. So each waits for the last."""

        def drawn() -> None:
            self._busy_until = 0.0

        self._headline.js_on_change("text", CustomJS(code=_RECEIPT))
        self._headline.on_change("tags", lambda attr, old, new: drawn())
        document.on_event(DocumentReady, lambda event: drawn())

    def _tasks(self) -> Any:
        for task in self._desk.aligner.tasks:
            self._buttons[task] = _button(_TASK_LABELS[task], partial(self._desk.choose, task))
        prompt = "Hold a setting of the plan"
        held = _menu([prompt, *self._desk.aligner.planned])

        def hold(attr: str, old: str, new: str) -> None:
            if new != prompt:
                self._desk.choose(new)
                held.value = prompt

        held.on_change("value", hold)
        return row(*self._buttons.values(), held, _button("Make safe and quit", self._desk.finish))

    def _turn(self) -> Any:
        """Where a plate that is turned by hand is asked for."""
        self._request = Div(disable_math=True, margin=0)
        self._done = _button("It is there", self._confirm)
        self._done.button_type, self._done.align = "primary", "center"
        self._asking = row(self._request, self._done, visible=False)
        return self._asking

    def _confirm(self) -> None:
        # A second click, or a slow browser's first, may have been meant for the request before.
        if self._requested and time.monotonic() > self._requested_at + _TO_READ_A_REQUEST_S:
            self._desk.person.confirm(self._requested[0])

    def _show_the_request(self) -> None:
        request = self._desk.person.request
        if request != self._requested:
            self._requested, self._requested_at = request, time.monotonic()
            self._request.text = figures.request(request[1] if request else "")
            self._asking.visible = request is not None
        self._done.disabled = time.monotonic() <= self._requested_at + _TO_READ_A_REQUEST_S

    def _by_hand(self) -> Any:
        actuators = self._desk.aligner.setup.actuators
        target = NumericInput(mode="float", placeholder="° or V", width=100, stylesheets=[_DARK_CONTROLS])

        def nudge(index: int) -> None:
            self._desk.nudge(self._element.value, _STEPS[actuators[self._element.value].kind.unit][index])

        def move() -> None:
            if target.value is not None:
                self._desk.move(self._element.value, float(target.value))

        steps = [_button(label, partial(nudge, index)) for index, label in enumerate(("−−", "−", "+", "++"))]
        return row(self._element, *steps, target, _button("Move there", move), self._position)

    def _plots(self) -> Any:
        plots = [self._watched_plot]
        for kind, title in (
            ("singles", "singles / s"),
            ("coincidences", "coincidences / s"),
            ("efficiency", "efficiency / %"),
        ):
            plots.append(_plot(title, "time / s"))
            for name in self._names:
                plots[-1].line("time", f"{kind}-{name}", source=self._traces, color=COLOURS[name], line_width=3)
        plots.append(_plot("delays after the herald", "ns"))
        for name in self._names:
            plots[-1].step("delay", name, source=self._histograms, color=COLOURS[name], line_width=2, mode="after")
        return row(*plots, sizing_mode="stretch_both")

    def _refresh(self) -> None:
        self._show_the_request()
        update = self._desk.latest
        if update is None or time.monotonic() < self._busy_until:
            return
        reading = update.steady
        label = "SIMULATED." if reading.simulated else ""
        self._notes.text = figures.notes([label, self._desk.status, *reading.notes])
        if update is self._shown:
            return
        if self._shown is None or self._shown.steady.task != reading.task:
            self._begin(reading)
        self._shown, self._busy_until = update, time.monotonic() + _PATIENCE_FOR_A_RECEIPT_S
        self._detectors.text = figures.fading(figures.detectors(reading), update.time_s)
        units = {name: one.kind.symbol.strip() for name, one in self._desk.aligner.setup.actuators.items()}
        self._position.text = ", ".join(f"{name} {value:.2f}{units[name]}" for name, value in reading.settings.items())
        self._traces.stream(_trace_point(update), _TRACE_POINTS)
        if update.histograms:
            self._histograms.data = _around_the_peaks(update)
        # Last, because its receipt stands for the whole update.
        self._headline.text = figures.fading(figures.headline(reading), update.time_s)

    def _begin(self, reading: AlignReading) -> None:
        """A new task starts the traces anew."""
        self._traces.data = {str(name): [] for name in self._traces.data}
        self._watched_plot.title.text = figures.watched(reading)[0]
        for task, button in self._buttons.items():
            button.button_type = "primary" if task == reading.task else "default"


def _menu(options: list[Any]) -> Select:
    return Select(options=options, value=options[0], stylesheets=[_DARK_CONTROLS])


def _button(label: str, action: Callable[[], None]) -> Button:
    button = Button(label=label, stylesheets=[_DARK_CONTROLS])
    button.on_click(lambda event: action())
    return button


def _plot(title: str, xlabel: str) -> Any:
    plot: Any = figure(title=title, x_axis_label=xlabel, toolbar_location=None, tools="", sizing_mode="stretch_both")
    plot.x_range, plot.min_height = DataRange1d(range_padding=0), 140
    plot.background_fill_color = plot.border_fill_color = "#000"
    plot.title.text_font_size, plot.title.text_color = "16px", DIM
    plot.axis.major_label_text_font_size = plot.axis.axis_label_text_font_size = "13px"
    return plot


def _trace_names(detectors: list[str]) -> list[str]:
    return [f"{kind}-{name}" for kind in ("singles", "coincidences", "efficiency") for name in detectors]


def _trace_point(update: Update) -> Any:
    reading = update.instant
    point = {"time": update.time_s, "watched": figures.watched(reading)[1], "steady": figures.watched(update.steady)[1]}
    for name, efficiency in reading.efficiency.items():
        point[f"singles-{name}"] = reading.rates_hz.get(name)
        point[f"coincidences-{name}"] = reading.coincidences_hz[name]
        point[f"efficiency-{name}"] = None if efficiency is None else 100 * efficiency
    return {name: [math.nan if value is None else value] for name, value in point.items()}


def _around_the_peaks(update: Update) -> Any:
    """Or the whole reach, for as long as no peak has been found."""
    delays_ns = np.arange(-REACH_NS, REACH_NS, HISTOGRAM_BIN_NS)
    peaks = [delay for delay in update.steady.delays_ns.values() if delay is not None] or [-REACH_NS, REACH_NS]
    shown = (delays_ns >= min(peaks) - _AROUND_THE_PEAKS_NS) & (delays_ns <= max(peaks) + _AROUND_THE_PEAKS_NS)
    return {
        "delay": delays_ns[shown],
        **{name: counts[shown].astype(np.int32) for name, counts in update.histograms.items()},
    }
