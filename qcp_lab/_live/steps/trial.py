"""One trial as a picture, uncovered at the reader's pace."""

import time
from functools import partial

from ..._acquisition.trial import play_from_readings, play_with
from ..desk import TRIAL
from ..panel import Panel, html, row, views
from ..readings_file import ReadingsFile

_PACE_S = 0.25


class Player:
    def __init__(self, panel: Panel) -> None:
        self._desk, folder = panel.desk, panel.folder
        self._wanted, self._playing_since = 1, float("inf")
        noun = "step" if folder.is_a_sheet and folder.config.analysis.readings == "power" else "photon"
        text = (
            f"A source sends |0⟩, and from a hidden place on |φ⟩. Each {noun} is measured once, and only one bit is "
            "remembered: whether the last outcome was 0. A φ straight after a 0, or at the very start, names the "
            f"place. The last {noun} is never measured: a 0 before it names it."
        )
        html(views.intro("Play one trial", text))
        with row():
            panel.starter("New trial", self._begin)
            panel.button(f"Next {noun}", self._next, when=self._has_more, repeats=True)
            panel.button("Play to the end", self._play, when=self._has_more)
            panel.stopper(TRIAL)
        panel.view(lambda: views.trial(self._desk.trial, self._shown()), lambda: (self._desk.trial, self._shown()))
        if folder.is_a_sheet:
            panel.command(lambda: folder.command("analyze", ReadingsFile(folder).path, "--config"))
        else:
            panel.command(lambda: f"{folder.command('run')}  # takes many such trials, and logs them")

    def _begin(self) -> None:
        folder = self._desk.folder
        play = partial(play_from_readings, sheet=ReadingsFile(folder).filled()) if folder.is_a_sheet else play_with
        self._desk.start_command(TRIAL, play)
        self._wanted, self._playing_since = 1, float("inf")

    def _shown(self) -> int:
        """One more than there are photons uncovers the verdict and the truth."""
        if (trial := self._desk.trial) is None:
            return 0
        played = int(max(time.perf_counter() - self._playing_since, 0) / _PACE_S)
        return min(self._wanted + played, len(trial.photons) + (trial.verdict is not None))

    def _has_more(self) -> bool:
        trial = self._desk.trial
        if trial is None:
            return False
        return self._shown() < len(trial.photons) + (trial.verdict is not None or self._desk.doing == TRIAL)

    def _next(self) -> None:
        self._wanted, self._playing_since = self._shown() + 1, float("inf")

    def _play(self) -> None:
        self._wanted, self._playing_since = self._shown() + 1, time.perf_counter()
