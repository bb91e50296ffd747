"""The form for a sheet of readings, which takes the place of a run."""

from functools import partial

from nicegui import ui

from qcp_protocols import QcpError

from ..._sheets.worksheet import PORTS
from ..panel import Panel, field, html, row, views
from ..readings_file import ReadingsFile


def build(panel: Panel) -> None:
    sheet = ReadingsFile(panel.folder)
    text = (
        "Set both plates as a row says, and type what you read at each port. Keep to one unit and one duration. "
        "The first five rows give a result, and the repeats its interval. Each reading is saved as you type it, in "
        f"{panel.folder.name_of(sheet.path)}. Earlier sheets stay beside it, and other angles get a sheet of their own."
    )
    html(views.intro("Take the readings", text))

    def enter(index: int, port: str, cell: ui.input) -> None:
        sheet.enter(index, port, cell.value or "")

    def begin_another() -> None:
        sheet.begin_another()
        panel.go_to("run")

    try:
        for index, pose in enumerate(sheet.rows()):
            with row("reading"):
                html(views.pose(pose))
                for port in PORTS:
                    cell = field(port, pose[port]).props("inputmode=decimal")
                    cell.on_value_change(panel.guarded(partial(enter, index, port, cell)))
    except QcpError as error:
        html(views.problem(str(error)))
    with row():
        panel.button("Calculate", partial(panel.go_to, "results"), kind="main")
        panel.button("Begin a new sheet", begin_another)
    panel.command(lambda: panel.folder.command("angles", "--worksheet", sheet.path))
