"""How the outcomes scatter from one stay at a setting to the next. In `batched`, one stay serves many trials."""

from typing import NamedTuple


class Scatter(NamedTuple):
    """Sums over the stays at one setting and state, of their single clicks n and of those k that gave one outcome."""

    setting: int
    state: int
    outcome: int
    by_read: int
    """1 where each read is taken for a stay of its own, since the bench may also change while nothing moves."""
    stays: int
    n: int
    k: int
    nn: int
    nk: int
    kk: int


Stays = list[list[int]]
"""Rows of `Scatter`."""
_KEY = Scatter._fields.index("stays")


def one_stay(setting: int, state: int, outcome: int, by_read: int, n: int, k: int) -> list[int]:
    return [setting, state, outcome, by_read, 1, n, k, n * n, n * k, k * k]


def with_stays(stays: Stays, more: Stays) -> Stays:
    sums = {tuple(row[:_KEY]): row[_KEY:] for row in stays}
    for row in more:
        key, new = tuple(row[:_KEY]), row[_KEY:]
        sums[key] = [one + other for one, other in zip(sums[key], new, strict=True)] if key in sums else new
    return [[*key, *values] for key, values in sums.items()]
