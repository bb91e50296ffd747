"""From the rows of a sheet to the share of the light at `conclusive`, and the slips that it shows."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from qcp_protocols.arrays import Floats

from .._files.words import percent
from .._sheets.reader import Readings, Row, pose_text
from .._sheets.worksheet import Pose
from .finding import Finding, finding

_SURE_SIGMAS, _BY_CHANCE_BELOW = 4.0, 0.05
_NOT_DARK, _OFF_ITS_SHARE, _OTHER_TOTAL = 0.03, 0.1, 1.3


class Spread(NamedTuple):
    """One part of a variance, with the degrees of freedom from which it is known."""

    variance: float
    freedom: float = math.inf


class Share(NamedTuple):
    value: float
    spreads: list[Spread] | None
    """None where nothing tells its error. The background's is not among them, since all shares have it in common."""
    slopes: Floats
    """How it follows each port's mean reading."""


def light_of(rows: list[Row], readings: Readings, efficiencies: Floats) -> Floats:
    """By [row, port]: without the background, and as equal detectors would see it."""
    background = np.mean([row.values for row in readings.dark], axis=0) if readings.dark else 0.0
    light: Floats = (np.array([row.values for row in rows]) - background) / efficiencies
    for row, total in zip(rows, light.sum(axis=1), strict=True):
        if total <= 0:
            raise readings.sheet.error(row.line, "it has no more light than the background. Was the source blocked?")
    return light


def share_of(rows: list[Row], readings: Readings, efficiencies: Floats) -> Share:
    light = light_of(rows, readings, efficiencies)
    share = float(light[:, 0].sum() / light.sum())
    slopes = np.array([1 - share, -share]) / efficiencies / light.sum(axis=1).mean()
    spread = spread_of(rows, slopes, readings)
    return Share(min(max(share, 0.0), 1.0), [spread] if spread else None, slopes)


def spread_of(rows: list[Row], slopes: Floats, readings: Readings) -> Spread | None:
    """Of whatever follows the mean of these rows with these slopes."""
    freedom = len(rows) - 1
    scatter = float(np.var([row.values @ slopes for row in rows], ddof=1)) / len(rows) if freedom > 0 else 0.0
    if not readings.are_counts or not rows:
        return Spread(scatter, freedom) if freedom > 0 else None
    # Half a count is added, so that one of zero has an error too.
    counting = float((np.sum([row.values for row in rows], axis=0) + 0.5) @ slopes**2) / len(rows) ** 2
    is_beyond_chance = freedom and chdtrc(freedom, freedom * scatter / (counting or 1)) < _BY_CHANCE_BELOW
    return Spread(scatter, freedom) if is_beyond_chance else Spread(max(scatter, counting))


def on_the_slips(readings: Readings, efficiencies: Floats, expected: dict[Pose, float]) -> Iterator[Finding]:
    """A row that is plainly another one is refused. `expected` has the shares of the bench as it is believed to be."""
    totals = {}
    for pose, rows in readings.rows.items():
        for row, light in zip(rows, light_of(rows, readings, efficiencies), strict=True):
            totals[row.line] = float(light.sum())
            noise = _SURE_SIGMAS / 2 / math.sqrt(max(row.values.sum(), 1)) if readings.are_counts else 0.0
            yield from _on_one_row(readings, row, pose, float(light[0] / light.sum()), noise, expected)
    usual = float(np.median(list(totals.values())))
    line = max(totals, key=lambda one: abs(math.log(totals[one] / usual)))
    noise = _SURE_SIGMAS / math.sqrt(usual) if readings.are_counts else 0.0
    if abs(math.log(totals[line] / usual)) > math.log(_OTHER_TOTAL) + noise:
        yield finding(
            "problem",
            f"Line {line} has {totals[line] / usual:.2g} times the light of the other rows. Check its digits, its "
            "unit and its duration, and bench.efficiency.",
        )


def _on_one_row(
    readings: Readings, row: Row, pose: Pose, share: float, noise: float, expected: dict[Pose, float]
) -> Iterator[Finding]:
    own, other_setting = expected[pose], expected[pose._replace(setting=1 - pose.setting)]
    is_a_null = own < other_setting
    if abs(share - own) < (_NOT_DARK if is_a_null else _OFF_ITS_SHARE) + noise:
        return
    found = f"{pose_text(pose)} has {percent(share)} of its light at conclusive, where {percent(own)} is expected."
    slips = {
        "The two ports seem to be exchanged.": 1 - own,
        "The two settings, or the two states, seem to be exchanged, or a plate was not turned.": other_setting,
    }
    slip = min(slips, key=lambda one: abs(share - slips[one]))
    if abs(share - slips[slip]) < abs(share - own) / 2:
        raise readings.sheet.error(row.line, f"{found} {slip}")
    if is_a_null:
        advice = "That null is not dark. Check the plates' zeros, the source's polarization and the background."
    else:
        advice = "Check the angle of each plate, and the overlap."
    yield finding("problem", f"Line {row.line}: {found} {advice}")
