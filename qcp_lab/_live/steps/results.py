"""The logbook, the findings and figures, and what there is to download."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from nicegui import ui

import qcp_lab

from ..._analysis.runs import Runs
from ..._analysis.summary import summarise
from ..._files.words import local_time
from ..._storage.listing import RunEntry, may_hold_runs
from ..desk import RUN
from ..panel import Panel, aside, field, html, menu, row, show_aside, views
from ..readings_file import ReadingsFile

_DOWNLOADS = {"report": "report.html", "table": "table.csv", "methods": "methods.txt"}
_LATEST_IN_THE_LOGBOOK = 30


def build(panel: Panel) -> None:
    html(views.intro("Results", ""))
    panel.depends_on(lambda: panel.desk.doing == RUN)
    if panel.desk.doing == RUN:
        html(views.note("The results come when the run has ended. Reading its photons now would take its time."))
    elif not (panel.folder.is_a_sheet or may_hold_runs(panel.folder.database)):
        html(views.note("There is no run yet."))
        panel.button("Go to Run", partial(panel.go_to, "run"), kind="main")
    else:
        _Results(panel)


class _Results:
    def __init__(self, panel: Panel) -> None:
        self._panel, self._folder = panel, panel.folder
        self._asked = 0
        with row() as choosing:
            self._chosen = menu("Runs (none chosen: all)", {}, [], multiple=True, on_change=self._analyse)
            self._chosen.classes("wide")
            self._pool = ui.checkbox("Add up runs that are alike", value=False, on_change=self._analyse)
        choosing.set_visibility(not self._folder.is_a_sheet)
        with row():
            self._buttons = {
                what: panel.button(f"Download the {what}", partial(self._download, what)) for what in _DOWNLOADS
            }
        self._buttons["report"].classes("main")
        self._findings = html(views.note("Analysing…"))
        self._logbook = ui.element().classes("view")
        self._figures = html("")
        panel.command(self._command)
        ui.timer(0, panel.guarded(self._begin), once=True)

    def _command(self) -> str:
        outputs = [word for what, name in _DOWNLOADS.items() for word in (f"--{what}", name)]
        if self._folder.is_a_sheet:
            return self._folder.command("analyze", ReadingsFile(self._folder).path, *outputs, "--config")
        options = [word for run_id in self._chosen.value for word in ("--run", run_id)]
        options += ["--pool"] if self._pool.value else []
        analyze = self._folder.command("analyze", self._folder.database, *options, *outputs, config=False)
        return f"{analyze}\n{self._folder.command('note', self._folder.database, config=False)} TEXT --run ID --exclude"

    async def _begin(self) -> None:
        entries = [] if self._folder.is_a_sheet else await aside(lambda: qcp_lab.list_runs(self._folder.database))
        if self._logbook.is_deleted:
            return
        self._chosen.set_options({entry.run_id: f"run {entry.run_id}" for entry in entries})
        with self._logbook:
            if entries:
                html(views.logbook(len(entries), _LATEST_IN_THE_LOGBOOK))
            for entry in reversed(entries[-_LATEST_IN_THE_LOGBOOK:]):
                self._entry(entry)
        await self._analyse()

    def _entry(self, entry: RunEntry) -> None:
        async def store(text: str | None, exclude: bool | None) -> None:
            self._findings.set_content(str(views.note("Saving…")))
            await aside(lambda: qcp_lab.note(self._folder.database, entry.run_id, text, exclude=exclude))
            await self._analyse()

        with row("entry"):
            html(views.entry(entry, local_time(entry.started)))
            note = field(f"Note on run {entry.run_id}", entry.note).classes("wide")
            note.on("change", self._panel.guarded(lambda: store(note.value or "", None)))
            excluded = ui.checkbox(f"Exclude run {entry.run_id}", value=entry.excluded)
            excluded.on_value_change(self._panel.guarded(lambda: store(None, excluded.value)))

    def _read(self) -> Runs:
        if self._folder.is_a_sheet:
            return qcp_lab.analyze(ReadingsFile(self._folder).filled(), config=self._folder.fresh())
        return qcp_lab.analyze(self._folder.database, run_id=self._chosen.value or None)

    async def _analyse(self) -> None:
        self._asked += 1
        asked, pooled, runs = self._asked, bool(self._pool.value), Runs()

        def is_wanted() -> bool:
            return asked == self._asked and not self._findings.is_deleted and self._panel.desk.doing != RUN

        def findings() -> str:
            nonlocal runs
            runs = self._read()
            return str(views.results(summarise(runs, pooled=pooled)))

        def figures() -> str:
            from ..._report.style import rendered

            drawn = qcp_lab.figures(runs, pool=pooled) if runs or runs.readings else {}
            images = {name: rendered(one, "svg", dpi=150) for name, one in drawn.items() if is_wanted()}
            return str(views.images(images, "figures"))

        if is_wanted():
            self._findings.set_content(str(views.note("Analysing…")))
            self._figures.set_content("")
        await show_aside(self._findings, findings, is_wanted)
        await show_aside(self._figures, figures, is_wanted)

    async def _download(self, what: str) -> None:
        """From the file as it is now, since a note may have been saved a moment ago."""
        button, name = self._buttons[what], _DOWNLOADS[what]

        def written() -> bytes:
            with TemporaryDirectory(prefix=".part-", dir=self._folder.path) as folder:
                getattr(qcp_lab, f"write_{what}")(self._read(), Path(folder, name), pool=bool(self._pool.value))
                return Path(folder, name).read_bytes()

        button.props("loading")
        try:
            button.client.download(await aside(written), name)
        finally:
            if not button.is_deleted:
                button.props(remove="loading")
