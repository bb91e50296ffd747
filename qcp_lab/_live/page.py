"""One browser tab's view of the desk."""

import math
import time
from typing import Any

import numpy as np
from bokeh.document import Document
from bokeh.events import DocumentReady
from bokeh.layouts import column, row
from bokeh.models import ColumnDataSource, CustomJS, DataRange1d
from bokeh.models.widgets.markups import Div
from bokeh.plotting import figure

from .._procedures.aligner import AlignReading
from .._procedures.listening import HISTOGRAM_BIN_NS
from .._procedures.survey import REACH_NS
from . import figures
from .controls import Controls, wrapping_row
from .desk import UPDATE_S, Desk, Update
from .figures import COLOURS, DIM, TEXT

_POLL_MS = 40
_RECEIPT = "requestAnimationFrame(() => { cb_obj.tags = [performance.now()] })"
_RECEIPT_OF_THE_ENDING = """if (cb_obj.text.includes('data-figure="ending"')) cb_obj.tags = [1]"""
_PATIENCE_FOR_A_RECEIPT_S = 5.0
_TRACE_POINTS = round(30 / UPDATE_S)
_AROUND_THE_PEAKS_NS = 40
_TEMPLATE = """{% block preamble %}<link rel="icon" href="data:,">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>html, body { background: #000; color-scheme: dark; }</style>{% endblock %}"""
_LOST = "The connection was lost, so the bench may NOT be safe. Look at the terminal, and check the bench by hand."
_ON_LOSS = """
if (!status.text.includes('data-figure="ending"')) status.text = lost
body.styles = {opacity: "0.4"}
body.disabled = true
quit.visible = false
"""
_IN_VIEW = {"position": "sticky", "top": "0", "z-index": "10", "background": "#000"}


class Page:
    def __init__(self, desk: Desk, document: Document) -> None:
        self._desk, self._names = desk, list(desk.aligner.detectors)
        self._shown: Update | None = None
        self._busy_until = 0.0
        self._status, self._headline, self._detectors, self._notes = (
            Div(disable_math=True, margin=0, sizing_mode="stretch_width") for _ in range(4)
        )
        self._traces = ColumnDataSource(
            {name: [] for name in ("time", "watched", "steady", *_trace_names(self._names))}
        )
        self._histograms = ColumnDataSource({name: [] for name in ("delay", *self._names)})
        self._controls = controls = Controls(desk)
        self._watched_plot = _plot("", "time / s")
        self._watched_plot.line("time", "watched", source=self._traces, color=DIM, line_width=1)
        self._watched_plot.line("time", "steady", source=self._traces, color=TEXT, line_width=4)
        document.title, document.theme = "qcp-lab align", "dark_minimal"
        document.template = _TEMPLATE  # type: ignore[assignment]  # Bokeh takes text too.
        # Nothing above a control changes its height, or a second click could land on another one.
        parts = controls.tasks, controls.by_hand, controls.turn, self._headline, self._detectors, self._notes
        self._body = column(*parts, self._plots(), sizing_mode="stretch_width")
        bar = row(self._status, controls.quit, sizing_mode="stretch_width", styles=_IN_VIEW)
        document.add_root(column(bar, self._body, sizing_mode="stretch_width"))
        self._ask_for_receipts(document)
        self._say_if_the_connection_is_lost(document)
        document.add_periodic_callback(self._refresh, _POLL_MS)

    def _say_if_the_connection_is_lost(self, document: Document) -> None:
        if config := getattr(document, "config", None):
            config.notify_connection_status = config.reconnect_session = False
        lost = figures.ending(_LOST, is_safe=False)
        parts = {"status": self._status, "body": self._body, "quit": self._controls.quit, "lost": lost}
        document.js_on_event("connection_lost", CustomJS(args=parts, code=_ON_LOSS))

    def _ask_for_receipts(self, document: Document) -> None:
        """A slow browser would queue the updates, and show ever older figures as new. So each waits for the last."""

        def drawn() -> None:
            self._busy_until = 0.0

        self._headline.js_on_change("text", CustomJS(code=_RECEIPT))
        self._headline.on_change("tags", lambda attr, old, new: drawn())
        document.on_event(DocumentReady, lambda event: drawn())
        self._status.js_on_change("text", CustomJS(code=_RECEIPT_OF_THE_ENDING))
        self._status.on_change("tags", lambda attr, old, new: self._desk.readers.discard(self))
        document.on_event(DocumentReady, lambda event: self._desk.readers.add(self))
        readers, page = self._desk.readers, self
        document.on_session_destroyed(lambda context: readers.discard(page))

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
        plots.append(_plot("delays", "ns after the herald"))
        for name in self._names:
            plots[-1].step("delay", name, source=self._histograms, color=COLOURS[name], line_width=2, mode="after")
        return wrapping_row(*plots)

    def _refresh(self) -> None:
        self._controls.refresh()
        if ending := self._desk.ending:
            self._controls.clear()
            self._body.styles, self._controls.quit.visible = {"opacity": "0.4"}, False
            self._status.text = figures.ending(ending.text, is_safe=ending.is_safe)
            return
        self._status.text = figures.status(["SIMULATED." if self._desk.simulated else "", *self._desk.status()])
        update = self._desk.latest
        if update is None or time.monotonic() < self._busy_until:
            return
        reading = update.steady
        self._notes.text = figures.notes(reading.notes)
        if update is self._shown:
            return
        if self._shown is None or self._shown.steady.task != reading.task:
            self._begin(reading)
        self._shown, self._busy_until = update, time.monotonic() + _PATIENCE_FOR_A_RECEIPT_S
        self._detectors.text = figures.fading(figures.detectors(reading), update.time_s)
        self._controls.show(reading)
        self._traces.stream(_trace_point(update), _TRACE_POINTS)
        if update.histograms:
            self._histograms.data = _around_the_peaks(update)
        # Last, because its receipt stands for the whole update.
        self._headline.text = figures.fading(figures.headline(reading), update.time_s)

    def _begin(self, reading: AlignReading) -> None:
        """A new task starts the traces anew."""
        self._traces.data = {str(name): [] for name in self._traces.data}
        self._watched_plot.title.text = figures.watched(reading)[0]


def _plot(title: str, xlabel: str) -> Any:
    plot: Any = figure(title=title, x_axis_label=xlabel, toolbar_location=None, tools="", sizing_mode="stretch_width")
    plot.x_range, plot.min_width, plot.height = DataRange1d(range_padding=0), 230, 200
    plot.xaxis.ticker.desired_num_ticks = 3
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
