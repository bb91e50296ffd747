"""A run as it grows: the app's own, or one that another program is writing."""

import time
from contextlib import suppress
from functools import partial

from nicegui import ui

from qcp_protocols import QcpError

from ..._acquisition.resume import resume_with
from ..._acquisition.run import run_with
from ..._analysis.answer import kind_text
from ..._analysis.so_far import advantages_so_far
from ..._analysis.summary import summarise
from ..._storage.listing import RunEntry, list_runs
from ..desk import RUN
from ..panel import Panel, aside, html, row, views
from ..plot import Series, plot
from ..watch import Watch
from . import sheet

_FOLLOW_EVERY_S = 1.0


def build(panel: Panel) -> None:
    if panel.folder.is_a_sheet:
        sheet.build(panel)
    else:
        _Run(panel)


class _Run:
    def __init__(self, panel: Panel) -> None:
        self._desk, self._folder = desk, folder = panel.desk, panel.folder
        self._unfinished: RunEntry | None = None
        self._moved: dict[str, str] = {}
        self._answer = ""
        self._looked_at: object = None
        html(views.intro("Run", views.planned(folder.config)))
        with row():
            panel.button("Start", partial(desk.start_command, RUN, run_with), kind="main", when=self._is_free)
            panel.stopper(RUN)
            panel.button("Resume", self._resume, when=lambda: self._unfinished and self._is_free())
            panel.button("See the results", partial(panel.go_to, "results"), when=lambda: desk.doing != RUN)
        panel.view(self._render, lambda: (desk.revision, self._looked_at, self._is_live() and int(time.perf_counter())))
        panel.command(self._commands)
        ui.timer(_FOLLOW_EVERY_S, self._look)

    def _is_live(self) -> bool:
        return self._desk.doing == RUN or self._desk.follower.is_live

    def _is_free(self) -> bool:
        return self._desk.owner.is_free and not self._desk.follower.is_live

    def _resume(self) -> None:
        if self._unfinished:
            desk, run_id = self._desk, self._unfinished.run_id
            self._folder.fresh()
            moved = self._folder.moved_devices(run_id)
            desk.start(RUN, partial(resume_with, desk.owner, self._folder.database, run_id=run_id, addresses=moved))

    def _commands(self) -> str:
        commands = [self._folder.command("run")]
        if entry := self._unfinished:
            moved = [word for name, address in self._moved.items() for word in ("--address", f"{name}={address}")]
            words = "resume", self._folder.database, "--run", entry.run_id, *moved
            commands.append(self._folder.command(*words, config=False))
        return "\n".join(commands)

    async def _look(self) -> None:
        if self._desk.doing != RUN:
            await aside(self._read_the_log)

    def _read_the_log(self) -> None:
        """A log that cannot be read is for Start or Results to explain."""
        desk, database = self._desk, self._folder.database
        follower = desk.follower
        with suppress(QcpError):
            was_live = follower.is_live
            if desk.doing != RUN and (seen := follower.look(database)) and follower is desk.follower:
                if not was_live:
                    desk.watch, desk.results[RUN] = Watch(), None
                desk.watch.follow(*seen)
        if (state := (desk.revision, follower.is_live)) != self._looked_at:
            self._unfinished, results = None, desk.results.get(RUN)
            with suppress(QcpError):
                stopped = [one for one in list_runs(database) if one.status in ("interrupted", "failed")]
                self._unfinished = next((one for one in reversed(stopped) if not one.excluded), None)
                self._moved = self._folder.moved_devices(self._unfinished.run_id) if self._unfinished else {}
            summary = summarise(results or [], pooled=False)
            self._answer = views.findings(summary.answers, summary.remarks) if results else ""
            self._looked_at = state

    def _render(self) -> str:
        desk, watch = self._desk, self._desk.watch
        is_own, plots = desk.doing == RUN, []
        is_read = not self._is_live() and self._looked_at == (desk.revision, False)
        if run := watch.shown:
            k, columns = run.by_change_point["change_point"], run.by_change_point
            for title, prefix in ("D(k), named correctly", ""), ("wrong verdicts", "wrong_"):
                interval = columns[f"{prefix}low"], columns[f"{prefix}high"]
                counted = Series(kind_text(run.simulated), k, columns[f"{prefix}measured"], interval, dots=True)
                series = [Series("predicted", k, columns[f"{prefix}predicted"]), counted]
                plots.append(plot(title, "change point k", series, from_zero=True))
        return str(
            views.run(
                watch,
                run,
                plots,
                advantages_so_far(list(watch.runs.values())),
                has_control=not all(point.feed_forward for point in self._folder.config.protocol.points),
                is_own=is_own,
                is_followed=desk.follower.is_live,
                unfinished=self._unfinished if is_read else None,
                findings=self._answer if is_read else "",
            )
        )
