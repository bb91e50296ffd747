"""A bench that is shared with the lab's keeper."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from qcp_drivers import InstrumentError
from qcp_drivers.bench import Bench, Setting
from qcp_protocols.arrays import Outcomes

from .lab import Keeper, Lab

_Read = TypeVar("_Read")
_TRIES_AFTER_KEEPING = 2


class View:
    """Hands everything on. A subclass changes what it must."""

    def __init__(self, bench: Bench) -> None:
        self._bench = bench

    @property
    def setting(self) -> Setting:
        return self._bench.setting

    def configure(self, setting: Setting) -> None:
        self._bench.configure(setting)

    def cue_source(self, position: int) -> None:
        self._bench.cue_source(position)

    def event(self) -> int:
        return self._one(self._bench.event())

    def another_event(self) -> int:
        return self._one(self._bench.another_event())

    def events(self, count: int) -> Outcomes:
        return self._bench.events(count)

    def _one(self, click: int) -> int:
        return click


def shared_bench(lab: Lab) -> Bench:
    return _Shared(lab.bench, lab.keeper) if lab.keeper else lab.bench


class _Shared(View):
    def __init__(self, bench: Bench, keeper: Keeper) -> None:
        super().__init__(bench)
        self._keeper, self._wanted = keeper, bench.setting

    def configure(self, setting: Setting) -> None:
        self._wanted = setting
        self._bench.configure(setting)

    def event(self) -> int:
        return self._in_turn(lambda: self._bench.event())

    def another_event(self) -> int:
        return self._in_turn(self._bench.another_event)

    def events(self, count: int) -> Outcomes:
        most = self._keeper.most_events
        sizes = (min(most, count - first) for first in range(0, count, most))
        return np.concatenate([self._in_turn(partial(self._bench.events, size)) for size in sizes])

    def _in_turn(self, read: Callable[[], _Read]) -> _Read:
        """A fault that lasts may be a blocked beam. The keeper sits that out, and then the read is tried again."""
        for _ in range(_TRIES_AFTER_KEEPING):
            self._give_way()
            try:
                return read()
            except InstrumentError:
                self._keeper.make_due()
        self._give_way()
        return read()

    def _give_way(self) -> None:
        if self._keeper.is_due:
            self._keeper.keep()
        if self._bench.setting is not self._wanted:
            self._bench.configure(self._wanted)
