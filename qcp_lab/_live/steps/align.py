"""Aligning. Nothing moves the bench but a button, or Enter in the field."""

import math
from functools import partial
from typing import Any

import numpy as np
from nicegui import ui

from ..._procedures.aligner import AlignReading
from ..._procedures.listening import HISTOGRAM_BIN_NS
from ..._procedures.poses import COUPLING_TASKS
from ..._procedures.survey import REACH_NS
from ..alignment import Alignment, Update
from ..desk import ALIGN
from ..panel import SYMBOLS, Panel, field, html, menu, row, views
from ..plot import Series, plot
from ..typed import typed_value

_LABELS = {task: f"Couple {SYMBOLS[name]}" for task, name in COUPLING_TASKS.items()} | {
    "null": "Darken the null",
    "visibility": "Watch the visibility",
    "lock": "Lock the phase",
}
_STEPS = {"deg": (0.5, 5.0), "V": (0.01, 0.1), "level": (1.0, 1.0)}
_TRACES = {"rates_hz": "singles / s", "coincidences_hz": "coincidences / s", "efficiency": "efficiency"}
_AROUND_THE_PEAKS_NS = 40


def build(panel: Panel) -> None:
    desk = panel.desk
    if panel.folder.is_a_sheet:
        html(views.intro("Align", "A sheet of readings has no instrument to align. Its form is in Run."))
        return
    panel.depends_on(lambda: desk.alignment)
    if shown := desk.alignment:
        _Controls(panel, shown)
        panel.view(partial(_readings, shown), lambda: [update.time_s for update in list(shown.updates.copy())[-1:]])
    else:
        html(views.intro("Align", "See the counts live, as you couple each detector. It homes and moves the plates."))
        with row():
            panel.button("Start aligning", desk.align, kind="main", when=lambda: not desk.doing)
            panel.stopper(ALIGN)
    panel.command(lambda: panel.folder.command("align"))


class _Controls:
    def __init__(self, panel: Panel, alignment: Alignment) -> None:
        self._alignment, self._aligner = alignment, alignment.aligner
        with row():
            for task in self._aligner.tasks:
                button = panel.button(_LABELS[task], partial(alignment.choose, task, _LABELS[task]))
                panel.on_change(lambda: self._aligner.task, partial(self._mark, button, task))
            if "lock" in self._aligner.tasks:
                panel.button("Switch the lock off", alignment.unlock, when=lambda: self._aligner.is_locking)
            panel.stopper(ALIGN)
        with row():
            planned = sorted(self._aligner.planned)
            held = menu("Setting of a run", planned, planned[0]).classes("wide")
            panel.button("Hold this setting", lambda: alignment.choose(held.value, f"Hold {held.value}"))
        with row():
            elements = list(self._aligner.setup.actuators)
            self._element = menu("Element", elements, elements[0], on_change=self._describe_the_element)
            self._target = field("To").on("keydown.enter", panel.guarded(self._move))
            panel.button("Move there", self._move)
            with row():
                self._steps = [panel.button("", partial(self._nudge, index), repeats=True) for index in range(4)]
        self._describe_the_element()

    def _mark(self, button: ui.button, task: str) -> None:
        button.classes(replace="here" if task == self._aligner.task else "")

    def _step_sizes(self) -> list[float]:
        """In whole marks of a dial."""
        actuator = self._aligner.setup.actuators[self._element.value]
        small, large = _STEPS[actuator.kind.unit]
        if actuator.kind.is_plate and (mark := actuator.step):
            small, large = math.ceil(small / mark) * mark, max(math.ceil(large / mark), 2) * mark
        return [-large, -small, small, large]

    def _describe_the_element(self) -> None:
        symbol = self._aligner.setup.actuators[self._element.value].kind.symbol
        for button, step in zip(self._steps, self._step_sizes(), strict=True):
            button.text = f"{step:+g}{symbol}".replace("-", "−")
        low, high = self._aligner.limits(self._element.value)
        self._target.props["placeholder"] = f"{low:g} to {high:g}{symbol}"
        # What was typed was meant for another element.
        self._target.value = ""

    def _nudge(self, index: int) -> None:
        self._alignment.nudge(self._element.value, self._step_sizes()[index])

    def _move(self) -> None:
        unit = self._aligner.setup.actuators[self._element.value].kind.unit
        self._alignment.move(self._element.value, typed_value(self._target.value or "", unit))


def _readings(alignment: Alignment) -> str:
    if not (updates := list(alignment.updates.copy())):
        return ""
    reading, actuators = updates[-1].steady, alignment.aligner.setup.driven
    told = [f"{name} {value:.2f}{actuators[name].kind.symbol}" for name, value in reading.settings.items()]
    plots = _traces(updates) + _delays(alignment, reading)
    return str(views.alignment(reading, COUPLING_TASKS.get(reading.task), updates[-1].time_s, told, plots))


def _traces(updates: list[Update]) -> list[dict[str, Any]]:
    ago = [update.time_s - updates[-1].time_s for update in updates]
    plots, task = [], updates[-1].steady.task
    if task in ("null", "visibility"):
        instant = Series("now", ago, [getattr(update.instant, task) for update in updates])
        plots.append(plot(task, "s", [instant, Series("mean", ago, [getattr(one.steady, task) for one in updates])]))
    for key, title in _TRACES.items():
        rates = [getattr(update.instant, key) for update in updates]
        series = [Series(name, ago, [one.get(name) for one in rates]) for name in updates[-1].steady.efficiency]
        plots.append(plot(title, "s", series))
    return plots


def _delays(alignment: Alignment, reading: AlignReading) -> list[dict[str, Any]]:
    """Around the peaks, or the whole reach for as long as none has been found."""
    delays_ns = np.arange(-REACH_NS, REACH_NS, HISTOGRAM_BIN_NS)
    peaks = [delay for delay in reading.delays_ns.values() if delay is not None] or [-REACH_NS, REACH_NS]
    shown = (delays_ns >= min(peaks) - _AROUND_THE_PEAKS_NS) & (delays_ns <= max(peaks) + _AROUND_THE_PEAKS_NS)
    series = [Series(name, delays_ns[shown], counts[shown]) for name, counts in alignment.histograms.items()]
    return [plot("delays", "ns after the herald", series)] if series else []
