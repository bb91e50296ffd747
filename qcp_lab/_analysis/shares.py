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
_NOT_DARK, _OFF_ITS_SHARE = 0.03, 0.1
_UNSTEADY_TOTALS, _OTHER_TOTAL, _IMPOSSIBLE_TOTAL = 0.02, 1.3, 3.0
_OTHER_BACKGROUND, _IMPOSSIBLE_BACKGROUND = 0.003, 0.2


class Spread(NamedTuple):
    """One part of a variance, with the degrees of freedom from which it is known."""

    variance: float
    freedom: float = math.inf


class Share(NamedTuple):
    value: float
    """Below 0 where the background happened to be read higher than a null."""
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
    return Share(share, [spread] if spread else None, slopes)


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
    yield from _on_the_totals(readings, totals)


def _on_the_totals(readings: Readings, totals: dict[int, float]) -> Iterator[Finding]:
    """By line. A steady source gives every row the same light."""
    usual = float(np.median(list(totals.values())))
    line = max(totals, key=lambda one: abs(math.log(totals[one] / usual)))
    noise = 1 / math.sqrt(usual) if readings.are_counts else 0.0
    excess = abs(math.log(totals[line] / usual)) - _SURE_SIGMAS * noise
    scatter = float(np.std(list(totals.values()))) / usual
    slip = (
        f"has {100 * totals[line] / usual:,.0f} % of the light of the other rows. Check its digits, its unit and its "
        "duration, and bench.efficiency."
    )
    if excess > math.log(_IMPOSSIBLE_TOTAL):
        raise readings.sheet.error(line, f"it {slip}")
    if excess > math.log(_OTHER_TOTAL):
        yield finding("problem", f"Line {line} {slip}")
    elif scatter > math.hypot(_UNSTEADY_TOTALS, 2 * noise):
        yield finding(
            "caveat",
            f"The light varies by {percent(scatter)} between rows, and the intervals may leave out a change between "
            "the two readings of a row. That matters only if you read them one after the other.",
        )


def on_the_background(readings: Readings) -> Iterator[Finding]:
    """The rows called dark should be alike, and no brighter than a null."""
    if not readings.dark:
        return
    lit = np.array([row.values for rows in readings.rows.values() for row in rows])
    likely = np.minimum(np.median([row.values for row in readings.dark], axis=0), lit.min(axis=0))
    for row in readings.dark:
        noise = _SURE_SIGMAS * np.sqrt(row.values + likely + 1) if readings.are_counts else 0.0
        off = float(np.max(abs(row.values - likely) - noise)) / (float(np.median(lit.sum(axis=1))) or 1.0)
        slip = "its background fits neither the other dark rows nor the nulls. Check its digits and its unit."
        if off > _IMPOSSIBLE_BACKGROUND:
            raise readings.sheet.error(row.line, f"{slip} Was the source blocked?")
        if off > _OTHER_BACKGROUND:
            yield finding("problem", f"Line {row.line}: {slip} The wrong rate depends on it.")


def _on_one_row(
    readings: Readings, row: Row, pose: Pose, share: float, noise: float, expected: dict[Pose, float]
) -> Iterator[Finding]:
    own, other_setting = expected[pose], expected[pose._replace(setting=1 - pose.setting)]
    is_a_null = own < other_setting
    if abs(share - own) < (_NOT_DARK if is_a_null else _OFF_ITS_SHARE) + noise:
        return
    found = f"{pose_text(pose)} has {percent(share)} of its light at conclusive, where {100 * own:.1f} % is expected."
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
