"""Whatever on the page can move the bench. Nothing does so but a button, or Enter in the field."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from bokeh.events import ValueSubmit
from bokeh.layouts import row
from bokeh.models import CustomJS
from bokeh.models.widgets.buttons import Button
from bokeh.models.widgets.inputs import Select, TextInput
from bokeh.models.widgets.markups import Div

from qcp_protocols import InputError

from .._procedures.aligner import AlignReading
from .._procedures.poses import COUPLING_TASKS
from . import figures
from .desk import Desk
from .figures import DIM, SYMBOLS
from .typed import typed_value

_TO_READ_A_REQUEST_S = 0.7
_TASK_LABELS = {task: f"Couple {SYMBOLS[name]}" for task, name in COUPLING_TASKS.items()} | {
    "null": "Darken the null",
    "visibility": "Watch the visibility",
    "lock": "Lock the phase",
}
_STEPS = {"deg": (-5.0, -0.5, 0.5, 5.0), "V": (-0.1, -0.01, 0.01, 0.1), "level": (-1.0, -1.0, 1.0, 1.0)}
# A button that kept the focus would be pressed again by the space bar, which also scrolls.
_LET_GO = "document.activeElement.blur()"
_DARK = """
:host { --font-size: 15px; color: #bbb; }
.bk-btn, .bk-btn:hover, .bk-btn:focus, .bk-input { background-color: #1c1c1c; color: #ccc; border-color: #555; }
.bk-btn-primary, .bk-btn-primary:hover, .bk-btn-primary:focus { background-color: #1d4560; color: #fff; }
.bk-btn-danger, .bk-btn-danger:hover, .bk-btn-danger:focus { background-color: #7a2e00; color: #fff; }
select.bk-input { appearance: auto; background-image: none; }
.bk-btn[disabled], .bk-input[disabled] { background-color: #111; color: #777; border-color: #333; }
"""


def wrapping_row(*parts: Any, **options: Any) -> Any:
    return row(*parts, sizing_mode="stretch_width", styles={"flex-wrap": "wrap"}, **options)


class Controls:
    def __init__(self, desk: Desk) -> None:
        self._desk, self._widgets = desk, list[Any]()
        self._requested: tuple[int, str] | None = None
        self._requested_at = 0.0
        self.quit = self._button("Make safe and quit", desk.finish)
        self.quit.button_type = "danger"
        self.tasks, self.turn, self.by_hand = self._tasks(), self._turn(), self._by_hand()

    def refresh(self) -> None:
        request = None if self._desk.is_closing else self._desk.person.request
        if request != self._requested:
            self._requested, self._requested_at = request, time.monotonic()
            self._request.text = figures.request(request[1] if request else "")
            self.turn.visible = request is not None
        for widget in self._widgets:
            widget.disabled = self._desk.is_closing or (widget is self._done and not self._was_read())

    def show(self, reading: AlignReading) -> None:
        for task, button in self._task_buttons.items():
            button.button_type = "primary" if task == reading.task else "default"
        told = [f"{name} {value:.2f}{self._symbol(name)}" for name, value in reading.settings.items()]
        self._position.text = ", ".join(told)

    def clear(self) -> None:
        """Once the bench has been made safe, the last setting no longer holds."""
        self._position.text = ""

    def _tasks(self) -> Any:
        self._task_buttons = {
            task: self._button(_TASK_LABELS[task], partial(self._desk.choose, task, _TASK_LABELS[task]))
            for task in self._desk.aligner.tasks
        }
        held = self._menu(sorted(self._desk.aligner.planned))
        hold = self._button("Hold this setting", lambda: self._desk.choose(held.value, f"Hold {held.value}"))
        return wrapping_row(*self._task_buttons.values(), held, hold)

    def _turn(self) -> Any:
        """Where a plate that is turned by hand is asked for."""
        self._request = Div(disable_math=True, margin=0)
        self._done = self._button("It is there", self._confirm)
        self._done.button_type, self._done.align = "primary", "center"
        return wrapping_row(self._request, self._done, visible=False)

    def _was_read(self) -> bool:
        """A second click, or a slow browser's first, may have been meant for the request before."""
        return time.monotonic() > self._requested_at + _TO_READ_A_REQUEST_S

    def _confirm(self) -> None:
        if self._requested and self._was_read():
            self._desk.person.confirm(self._requested[0])

    def _by_hand(self) -> Any:
        self._element = self._menu(list(self._desk.aligner.setup.actuators))
        self._element.on_change("value", lambda attr, old, new: self._describe_the_element())
        self._steps = [self._button("", partial(self._nudge, index)) for index in range(4)]
        self._target = TextInput(width=150, stylesheets=[_DARK])
        self._target.on_event(ValueSubmit, lambda event: self._move(event.value))
        self._widgets.append(self._target)
        move = self._button("Move there", lambda: self._move(self._target.value_input))
        self._slip = Div(disable_math=True, align="center")
        self._position = Div(disable_math=True, styles={"font-size": "15px", "color": DIM}, align="center")
        self._describe_the_element()
        return wrapping_row(self._element, *self._steps, self._target, move, self._slip, self._position)

    def _describe_the_element(self) -> None:
        name = self._element.value
        for button, step in zip(self._steps, _STEPS[self._unit()], strict=True):
            button.label = f"{step:+g}{self._symbol(name)}".replace("-", "−")
        low, high = self._desk.aligner.limits(name)
        self._target.placeholder = f"{low:g} to {high:g}{self._symbol(name)}"
        # What was typed was meant for another element.
        self._target.value = self._target.value_input = self._slip.text = ""

    def _unit(self) -> str:
        return self._desk.aligner.setup.actuators[self._element.value].kind.unit

    def _symbol(self, name: str) -> str:
        return self._desk.aligner.setup.actuators[name].kind.symbol

    def _nudge(self, index: int) -> None:
        self._slip.text = ""
        self._desk.nudge(self._element.value, _STEPS[self._unit()][index])

    def _move(self, text: str) -> None:
        try:
            self._desk.move(self._element.value, typed_value(text, self._unit()))
            self._slip.text = ""
        except InputError as refusal:
            self._slip.text = figures.slip(str(refusal))

    def _menu(self, options: list[Any]) -> Select:
        self._widgets.append(menu := Select(options=options, value=options[0], stylesheets=[_DARK]))
        return menu

    def _button(self, label: str, action: Callable[[], None]) -> Button:
        self._widgets.append(button := Button(label=label, stylesheets=[_DARK]))
        button.on_click(lambda event: action())
        button.js_on_click(CustomJS(code=_LET_GO))
        return button
