"""Choosing a bench, and the few keys that matter."""

import re
from functools import partial
from pathlib import Path

from nicegui import ui
from serial.tools.list_ports import comports

from qcp_protocols import InputError, QcpError

from ..._config.examples import shipped
from ..._config.model import Config
from ..._config.plausible import implausible
from ..._files.output import replacing
from ..._planning.predict import predict
from ..draft import Draft
from ..panel import Panel, field, html, menu, row, show_aside, views

_BENCHES = {
    "demo": "Nothing: simulate a bench",
    "power-meter": "A meter, and a sheet of readings",
    "teaching": "Plates by hand, and a counter",
    "motorised": "Motors and a time tagger",
}
_EVERY_BENCH = {"name": "Name", "protocol.n": "Length n of a string", "protocol.overlap": "Overlap c"}
_WITH_TRIALS = {"run.trials": "Trials", "run.seed": "Seed", "bench.efficiency": "Detector efficiency (0 to 1)"}
_FEED_FORWARD = {"": "with the one bit", "[true, false]": "with it, and a control"}
_TUNE = {"": "no", "true": "yes"}
_READINGS = {"power": "powers", "counts": "counts"}


def build(panel: Panel) -> None:
    folder = panel.folder
    html(views.intro("Set up", "What do you own? With nothing, you can do the whole experiment on a simulated bench."))
    if folder.file and not (panel.draft and (panel.draft.edits or panel.draft.source != folder.file)):
        panel.draft = Draft(folder.file, folder.file, folder.overrides)
    with row("benches"):
        for name, label in _BENCHES.items():
            is_chosen = panel.draft is not None and panel.draft.source.stem == name
            panel.button(label, partial(_choose, panel, name), kind="here" if is_chosen else "")
    if configs := [folder.name_of(file) for file in folder.configs()]:
        opened = menu("Or open a config", configs, None).classes("wide")
        opened.on_value_change(panel.guarded(lambda: _open(panel, folder.path / opened.value)))
    if panel.draft:
        try:
            _Form(panel, panel.draft)
        except QcpError as error:
            html(views.problem(str(error)))


def _choose(panel: Panel, name: str) -> None:
    """It goes on from the user's own copy of the example, if there is one, and with what was typed for every bench."""
    path = panel.folder.permitted(panel.folder.path / "configs" / f"{name}.yaml")
    typed = panel.draft.edits if panel.draft else {}
    panel.draft = Draft(path if path.is_file() else shipped("configs") / path.name, path, {})
    panel.draft.edits = {key: text for key, text in typed.items() if key in _EVERY_BENCH}
    panel.go_to("set-up")


def _open(panel: Panel, file: Path) -> None:
    panel.desk.open(file, {})
    panel.draft = None


class _Form:
    def __init__(self, panel: Panel, draft: Draft) -> None:
        self._panel, self._draft = panel, draft
        config = Draft(draft.source, draft.path, draft.overrides).config()
        self._is_a_sheet = config.analysis.readings is not None and not config.instruments.present
        with ui.element().classes("fields"):
            for key, label in (_EVERY_BENCH if self._is_a_sheet else _EVERY_BENCH | _WITH_TRIALS).items():
                self._edits(key, field(label, draft.typed(key)))
            if self._is_a_sheet:
                self._choice("analysis.readings", "You read", _READINGS)
            else:
                self._choice("protocol.feed_forward", "Run", _FEED_FORWARD)
                self._choice("protocol.tune", "Tune for equal error", _TUNE)
                self._edits("run.round_trials", field("Alternate after (trials)", draft.typed("run.round_trials")))
            self._addresses(config)
            self._file = field("Save as", draft.path.name)
        with row():
            panel.button("Save", self._save, kind="main")
            if draft.source == panel.folder.file:
                following = "trial" if not config.instruments.present else "align"
                following = "run" if self._is_a_sheet else following
                html(views.note(f"{panel.folder.name_of(draft.path)} is in use."))
                panel.button("Next step", partial(panel.go_to, following))
        with ui.dialog() as self._asking, ui.card():
            self._question = ui.label()
            with row():
                panel.button("Keep it", lambda: self._asking.submit(False))
                panel.button("Replace it", lambda: self._asking.submit(True), kind="quit")
        self._prediction = html("")
        ui.timer(0, self._predict, once=True)
        drawing = (shipped("docs") / f"{config.bench.layout}.svg").read_bytes()
        html(views.images({f"The {config.bench.layout} layout": drawing}, "drawing"))
        panel.command(lambda: panel.folder.command("predict", draft.path, config=False))

    def _addresses(self, config: Config) -> None:
        """The system lists its ports. None is opened."""
        wired = [name for name, device in config.instruments.devices.items() if device.address]
        ports = [f"ASRL{port.device.removeprefix('COM')}::INSTR" for port in comports()] if wired else []
        for name in wired:
            key = f"instruments.devices.{name}.address"
            self._edits(key, field(f"Address of {name}", self._draft.typed(key), autocomplete=ports)).classes("long")
        if wired:
            html(views.note(f"Serial ports of this computer: {', '.join(ports) or 'none'}.")).classes("across")

    def _choice(self, key: str, label: str, options: dict[str, str]) -> None:
        typed = self._draft.typed(key)
        self._edits(key, menu(label, options | {typed: options.get(typed, typed)}, typed))

    def _edits(self, key: str, element: ui.input | ui.select) -> ui.element:
        async def changed() -> None:
            self._draft.edits = self._draft.edits | {key: element.value or ""}
            await self._predict()

        return element.on_value_change(changed)

    async def _predict(self) -> None:
        edits = self._draft.edits

        def prediction() -> str:
            config = self._panel.folder.checked(self._draft.config())
            return str(views.prediction(predict(config), implausible(config)))

        await show_aside(self._prediction, prediction, lambda: edits is self._draft.edits)

    async def _save(self) -> None:
        panel, draft, name = self._panel, self._draft, (self._file.value or "").strip()
        if not re.fullmatch(r"\w[\w .-]{0,99}", name):
            raise InputError("Nothing was saved. A file's name takes letters, digits, spaces, dots and hyphens.")
        path = panel.folder.permitted(
            draft.path.with_name(name if name.endswith((".yaml", ".yml")) else f"{name}.yaml")
        )
        panel.folder.checked(draft.config())
        panel.desk.refuse_if_busy()
        if draft.edits or path != draft.source:
            fate = "Its other keys stay." if path == draft.source else "All that it holds would be lost."
            self._question.text = f"{panel.folder.name_of(path)} is there already. {fate}"
            if path.exists() and not await self._asking:
                return
            panel.desk.refuse_if_busy()
            text = draft.text()
            with replacing(path) as new:
                new.write_text(text, encoding="utf-8")
        panel.desk.open(path, draft.overrides)
        panel.draft = None
