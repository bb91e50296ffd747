"""Calibrating and checking."""

from qcp_protocols.theory import CLICK_OF

from ..._procedures.calibrate import calibrate_with
from ..._procedures.check import check_with, verdict_of
from ..desk import CALIBRATE, CHECK
from ..panel import Panel, html, row, views
from ..plot import Series, plot


def build(panel: Panel) -> None:
    desk, title = panel.desk, "Calibrate and check"
    if panel.folder.is_a_sheet:
        html(views.intro(title, "A sheet of readings needs no calibration. Its form is in Run."))
        return
    html(views.intro(title, "Calibrate finds each plate's zero and each efficiency. Check tests that they still hold."))
    with row():
        panel.starter("Calibrate the bench", lambda: desk.start_command(CALIBRATE, calibrate_with))
        panel.starter("Check the bench", lambda: desk.start_command(CHECK, check_with), kind="")
        panel.stopper(CALIBRATE, CHECK)

    def checked() -> str:
        report = desk.results.get(CHECK)
        return str(views.check(report, verdict_of(report))) if report else ""

    def progress() -> tuple[str, int] | None:
        now = desk.calibrating
        return (now.stage, 100 * now.events // now.total_events) if now and desk.doing == CALIBRATE else None

    def scans() -> str:
        plots = []
        for number, scan in enumerate(desk.scans, start=1):
            told, detectors = scan.values[scan.element], panel.folder.config.layout.detectors
            series = [Series(name, told, scan.counts[:, CLICK_OF[name]], dots=True) for name in detectors]
            plots.append(plot(f"scan {number}: counts", scan.element, series, from_zero=True))
        return str(views.plots(plots))

    panel.view(checked, lambda: desk.revision)
    panel.view(lambda: views.calibrating(progress()), progress)
    panel.view(lambda: views.calibration(desk.results.get(CALIBRATE)), lambda: desk.revision)
    panel.view(scans, lambda: (desk.revision, len(desk.scans)))
    panel.command(lambda: f"{panel.folder.command('calibrate')}\n{panel.folder.command('check')}")
