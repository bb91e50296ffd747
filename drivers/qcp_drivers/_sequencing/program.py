"""What the sequencer is told before a run, from seconds and shares to its ticks and registers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from qcp_protocols import InputError

from . import protocol, ticks
from .protocol import DACS, DETECTOR_INPUTS, REGISTERS, ROW, RULES_SINCE, WORDS, Op, pack

Words = tuple[int, ...]
"""One for each DAC."""
Request = tuple[Op, int, int]
"""An operation, its address and its data."""
_ROUNDING_TICKS = 1e-6
_BUILD_ANEW = "Build it anew with `qcp-lab gateware`, and load that"


@dataclass(frozen=True, kw_only=True)
class SequencerProgram:
    low_words: Words
    high_words: Sequence[Words]
    """For each position, from 1."""
    follows_change: tuple[bool, ...]
    """For each DAC: whether it is high once the change has come. The others are high while the policy is armed."""
    retry: bool
    external: bool
    kept_shares: Sequence[float]
    delays_ns: Mapping[str, float]
    """Of each detector's clicks after the herald."""
    window_ns: float
    settling_s: float
    two_outcomes: bool = False
    """Whether a click on the input `zero` means φ while the pin `armed` is high."""
    fixed_levels: Sequence[bool] | None = None
    """For a control: the level of that pin at each position, whatever the outcomes. The words follow the pin."""
    confirm: int = 0
    """As in `one_bit_rule`."""

    def refuse_if_too_old(self, name: str, version: int) -> None:
        """An older bitstream would ignore the rules that it lacks."""
        if (self.two_outcomes or self.fixed_levels) and version < RULES_SINCE["blind"]:
            raise InputError(f"{name} has a bitstream from before the one-plate layout and the control. {_BUILD_ANEW}.")
        if self.confirm and version < RULES_SINCE["confirm"]:
            raise InputError(
                f"{name} has a bitstream from before confirmation, and this run confirms each φ by {self.confirm}. "
                f"{_BUILD_ANEW}, or set protocol.confirm to 0."
            )

    def words(self, position: int, *, armed: bool, changed: bool) -> Words:
        choices = zip(self.low_words, self.high_words[position - 1], self.follows_change, strict=True)
        return tuple(high if (changed if follows else armed) else low for low, high, follows in choices)

    def _delays_and_windows(self, clock_hz: float) -> tuple[dict[str, int], dict[str, int]]:
        """In ticks. Each input is delayed so that all windows open with the herald.

        A window holds the ticks that `find_events` would accept, so a calibration in the manual mode holds here.
        """
        tick_ns, first, lengths = 1e9 / clock_hz, {}, {}
        for name in DETECTOR_INPUTS:
            low, high = ((self.delays_ns[name] + side * self.window_ns / 2) / tick_ns for side in (-1, 1))
            first[name] = math.ceil(low - _ROUNDING_TICKS)
            lengths[name] = math.floor(high + _ROUNDING_TICKS) - first[name] + 1
        if self.window_ns < 2 * tick_ns * (1 - _ROUNDING_TICKS) or max(lengths.values()) > protocol.LONGEST_WINDOW:
            raise InputError(
                f"bench.window_ns is {self.window_ns:g}, but the sequencer's window lies between {2 * tick_ns:.4g} and "
                f"{(protocol.LONGEST_WINDOW - 1) * tick_ns:.4g} ns. A shorter one would lose clicks between its ticks."
            )
        herald = max(0, *first.values())
        delays = {"herald": herald} | {name: herald - first[name] for name in DETECTOR_INPUTS}
        if max(delays.values()) > protocol.LONGEST_DELAY:
            raise InputError(
                f"The inputs' delays differ by {max(delays.values()) * tick_ns:.0f} ns, and the sequencer can make up "
                f"for {protocol.LONGEST_DELAY * tick_ns:.0f} ns. Add cable."
            )
        return delays, lengths | {"longest": max(lengths.values())}

    def settling_ticks(self, clock_hz: float) -> int:
        """The logic sees a herald late, and its photon passed the modulators before even its earliest click."""
        delays, _ = self._delays_and_windows(clock_hz)
        lag = max(delays.values()) + ticks.SYNCHRONISER
        wanted = math.ceil(self.settling_s * clock_hz) + lag
        if wanted >= 1 << REGISTERS["settling"]["ticks"]:
            raise InputError(
                f"A settle_s of {self.settling_s:g} is too long for the sequencer. Use run.schedule: stream."
            )
        return wanted

    def commands(self, clock_hz: float, *, seed: int, log_bytes: int = protocol.LOG_BYTES) -> Iterator[Request]:
        delays, windows = self._delays_and_windows(clock_hz)
        last = len(self.high_words)
        if last >= protocol.TABLE_ROWS:
            raise InputError(
                f"The sequencer's table holds {protocol.TABLE_ROWS - 1:,} positions, and this needs {last:,}."
            )
        values = {
            "delays": delays,
            "windows": windows,
            "settling": {"ticks": self.settling_ticks(clock_hz)},
            "rules": {
                "last_position": last,
                "retry": self.retry,
                "external": self.external,
                "two_outcomes": self.two_outcomes,
                "blind": self.fixed_levels is not None,
                "confirm": self.confirm,
                "follows_change": sum(self.follows_change[index] << index for index in range(DACS)),
                # A trial without retries must fit the log whole, because an external source cannot wait.
                "fullest_log": log_bytes - last - protocol.END_BYTES - ticks.SPARE_LOG_BYTES,
            },
            "low_words": dict(zip(WORDS, self.low_words, strict=True)),
            "kept": {
                name: max(round(share * 2**16), 1) - 1
                for name, share in zip(DETECTOR_INPUTS, self.kept_shares, strict=True)
            },
            # From a state of 0, xorshift would stay there.
            "seed": {"state": seed % (2**32 - 1) + 1},
        }
        for address, (name, layout) in enumerate(REGISTERS.items()):
            yield Op.WRITE, address, pack(layout, **values[name])
        levels = self.fixed_levels or [False] * last
        for position, (words, high) in enumerate(zip(self.high_words, levels, strict=True), start=1):
            yield Op.TABLE, position, pack(ROW, **dict(zip(WORDS, words, strict=True)), high=high)


def trial_commands(change_points: Sequence[int]) -> Iterator[Request]:
    for first in range(0, len(change_points), protocol.TRIALS_A_COMMAND):
        some = change_points[first : first + protocol.TRIALS_A_COMMAND]
        data = sum(change_point << protocol.CHANGE_POINT_BITS * place for place, change_point in enumerate(some))
        yield Op.TRIALS, (1 << len(some)) - 1, data
