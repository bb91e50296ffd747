"""A mock bench that gives every click with its time, for work that needs single rates and delays."""

from collections.abc import Mapping

import numpy as np

from qcp_protocols import Tags

from .._bench.contract import Setting
from .emulators.light import Electronics, Light, PiezoTrack, Track
from .optical_table import OpticalTable


class MockTagger:
    """The emulators' light, with no wire between. Elements are in place at once, and the clock is virtual."""

    def __init__(
        self, table: OpticalTable, electronics: Electronics, channels: Mapping[str, int], rng: np.random.Generator
    ) -> None:
        self._tracks = {name: Track() for name in table.drives}
        self._light, self._channels = Light(table, self._tracks, electronics, rng), channels
        self._piezo, self._now_s = PiezoTrack(table), 0.0

    def configure(self, setting: Setting) -> None:
        for name, value in setting.values.items():
            self._tracks.get(name, self._piezo).go(value, start=self._now_s, end=self._now_s)

    def acquire(self, duration_s: float) -> Tags:
        clicks = self._light.clicks(self._now_s, self._now_s + duration_s, broken=lambda fault: False)
        self._now_s += duration_s
        times_s = np.concatenate([clicks[role] for role in self._channels])
        channels = np.repeat(list(self._channels.values()), [len(clicks[role]) for role in self._channels])
        return Tags(times_ps=np.rint(times_s * 1e12).astype(np.int64), channels=channels)
