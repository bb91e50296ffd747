"""Signs of life on standard error, where that is a terminal.

A bar is drawn only when the work calls it, so no timer can cut into a trial.
"""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING, Any

from rich.console import Console, RenderableType
from rich.progress import BarColumn, Progress, ProgressColumn, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.text import Text

from .._files.words import percent
from .screen import Screen

if TYPE_CHECKING:
    from .._acquisition.run_log import RunProgress
    from .._procedures.meter import CalibrationProgress

_REDRAW_EVERY_S = 0.2


class Bar(Progress):
    """One bar with a time left, and a caption beneath it."""

    caption = ""

    def __init__(self, amount: ProgressColumn, console: Console | None, screen: Screen) -> None:
        columns = TextColumn("{task.description}", markup=False), BarColumn(None), amount, TimeRemainingColumn()
        console = console or Console(file=sys.stderr)
        super().__init__(*columns, console=console, auto_refresh=False, transient=True, speed_estimate_period=3600)
        self._screen, self._drawn = screen, 0.0

    def get_renderables(self) -> Iterable[RenderableType]:
        yield from super().get_renderables()
        yield Text(self.caption)

    def refresh(self) -> None:
        if not self._screen.is_blocked:
            self._screen.show(super().refresh)

    def stop(self) -> None:
        with suppress(OSError):
            super().stop()

    def begin(self, label: str, *, done: float, total: float) -> None:
        self.add_task(label, completed=int(done), total=total, amount="")

    def move(self, done: float, *, at_once: bool = False, **changes: Any) -> None:
        due = at_once or time.perf_counter() > self._drawn + _REDRAW_EVERY_S
        self.update(self.task_ids[0], completed=done, refresh=due, **changes)
        if due:
            self._drawn = time.perf_counter()


class RunBar:
    """One bar for the whole sweep. A trial weighs as much as its string is long."""

    def __init__(self, bar: Bar) -> None:
        self._bar = bar
        self._now: RunProgress | None = None

    def __call__(self, now: "RunProgress") -> None:
        self._bar.caption = _rates(now)
        if self._now is None:
            self._bar.begin(_label(now), done=now.sweep_done, total=now.sweep_total)
        self._now = now
        self._bar.move(now.sweep_done, at_once=True, description=_label(now), amount=f"{now.trials:,}/{now.target:,}")

    def hear(self, event: object) -> None:
        from .._acquisition.events import Saved, UnderWay

        if isinstance(event, Saved):
            self(event.progress)
        elif isinstance(event, UnderWay) and (now := self._now):
            done = now.sweep_done + (event.trials - now.trials) * now.n
            self._bar.move(done, amount=f"{event.trials:,.0f}/{now.target:,}")


@contextmanager
def _bar(amount: ProgressColumn, console: Console | None) -> Iterator[Bar | None]:
    is_watched = console is not None or (sys.stderr.isatty() and sys.__stdout__ and sys.__stdout__.isatty())
    screen = Screen()
    with Bar(amount, console, screen) if is_watched else nullcontext() as bar, screen.taking_all_output():
        yield bar


@contextmanager
def progress_bar(console: Console | None = None) -> Iterator[RunBar | None]:
    with _bar(TextColumn("{task.fields[amount]}"), console) as bar:
        yield RunBar(bar) if bar else None


@contextmanager
def calibration_bar(console: Console | None = None) -> Iterator[Callable[["CalibrationProgress"], None] | None]:
    with _bar(TaskProgressColumn(), console) as bar:
        if bar is None:
            yield None
            return
        bar.begin("connecting, and listening to the detectors", done=0, total=1)
        yield lambda now: bar.move(now.events, total=now.total_events, description=now.stage)


@contextmanager
def reading_bar(console: Console | None = None, *, work: str = "reading") -> Iterator[Callable[[float], None] | None]:
    with _bar(TaskProgressColumn(), console) as bar:
        if bar:
            bar.begin(work, done=0, total=1)
        yield bar.move if bar else None


def _label(now: "RunProgress") -> str:
    parts = [f"all {now.runs} runs, now n={now.n}"] if now.runs > 1 else []
    parts += [f"c={now.overlap:g}", "control" * (not now.feed_forward), "post-selected" * now.post_selected]
    return f"{'SIMULATED ' if now.simulated else ''}{', '.join(filter(None, parts))}"


def _rates(now: "RunProgress") -> str:
    if now.success is None or now.wrong is None:
        return ""
    recent = "" if now.recent_wrong is None else f", lately {percent(now.recent_wrong)}"
    rates = (
        f"P_s {now.success:.4f} (predicted {now.predicted:.4f}), "
        f"wrong {percent(now.wrong)}{recent} (predicted {percent(now.wrong_predicted)})"
    )
    return f"{rates}\nWARNING: {now.warning}" if now.warning else rates
