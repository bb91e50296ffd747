"""Whether a counter's totals are those that the config says. A DE2 does not tell how its switches stand."""

from collections.abc import Iterator, Sequence

import numpy as np

from qcp_drivers.bench import SWITCH_ADVICE, Totals, impossible
from qcp_protocols.arrays import Counts, Floats
from qcp_protocols.optics import BenchModel

from .._files.words import percent

_SURE_SIGMAS = 6.0
# With this many counts, two different counters hardly ever agree exactly at every setting.
_TOO_MANY_TO_BE_EQUAL = 200
_MOST_THREEFOLD = 0.25
_LEAST_AWAKE, _LEAST_SWING = 0.5, 0.1


def laser_rate_hz(found: Sequence[Totals], model: BenchModel) -> float:
    """Of its photons, if the best detector has the best efficiency that is believed."""
    counted = np.array([[one.singles[name] / one.seconds for name in model.detectors] for one in found])
    awake = np.maximum(1 - counted * model.dead_time_ns * 1e-9, _LEAST_AWAKE)
    light = counted / awake - list(model.dark_rate_hz.values())
    # Wherever the light goes, each detector's rate over its rate with all of the light adds up to 1.
    inverses = np.linalg.lstsq(light, np.ones(len(found)), rcond=None)[0]
    # The survey gives each detector over a quarter of the light. That bounds what a flickering laser can mimic.
    return float(1 / max(inverses.min(), 0.25 / counted.max()) / (max(model.efficiency.values()) or 1.0))


def background_hz(found: Sequence[Totals]) -> dict[str, tuple[float, float]]:
    """With its error: each detector's single clicks where it would have no coincidences, by a straight line."""
    rates = {}
    for name in found[0].singles if found[0].coincidences else ():
        pairs, singles, seconds = np.array(
            [(one.coincidences[name], one.singles[name], one.seconds) for one in found]
        ).T
        if np.ptp(pairs) > _SURE_SIGMAS * np.sqrt(pairs.max()):
            # Each coincidence stands for `slope` singles, and is one of them. Its noise is often the larger part.
            slope = max(np.polyfit(pairs / seconds, singles / seconds, 1)[0], 2.0)
            weights = seconds / np.sqrt(singles + slope * (slope - 2) * (pairs + 1) + 1)
            (_, rate), covariance = np.polyfit(pairs / seconds, singles / seconds, 1, w=weights, cov="unscaled")
            rates[name] = max(float(rate), 0.0), float(np.sqrt(covariance[1, 1]))
    return rates


def totals_problems(found: Sequence[Totals]) -> list[str]:
    """What would spoil a run, though every rate is within its limits."""
    if problems := list(filter(None, map(impossible, found))):
        return problems[:1]
    return list(_unlit_detectors(found) if found[0].heralds is None else _wrong_switches(found))


def _unlit_detectors(found: Sequence[Totals]) -> Iterator[str]:
    """Dark counts are the same at every setting."""
    for name in found[0].singles:
        counts = np.array([one.singles[name] for one in found])
        if np.ptp(counts) < max(_SURE_SIGMAS * np.sqrt(2 * counts.max()), _LEAST_SWING * counts.max()):
            yield f"the clicks of {name} hardly follow the plates. Check the laser, the beam path and the room's light."


def _wrong_switches(found: Sequence[Totals]) -> Iterator[str]:
    pairs = {name: np.array([one.coincidences[name] for one in found]) for name in found[0].coincidences}
    singles = {name: np.array([one.singles[name] for one in found]) for name in found[0].singles}
    others = {"the herald's single clicks": np.array([one.heralds for one in found])}
    others |= {f"the single clicks of {name}": counts for name, counts in singles.items()}
    multi = np.array([one.multi or 0 for one in found])
    brightest = max(counts.max() for counts in pairs.values())
    for name, counts in pairs.items():
        twins = [
            text for text, same in others.items() if counts.sum() > _TOO_MANY_TO_BE_EQUAL and (counts == same).all()
        ]
        others[f"the coincidences of {name}"] = counts
        if twins:
            yield f"the coincidences of {name} are exactly {twins[0]}. {SWITCH_ADVICE}"
        elif not counts.any() or counts.max() < brightest / 50:
            yield (
                f"detector {name} has next to no coincidences with the herald. Check its beam path, and that its cable "
                f"is as long as the herald's. {SWITCH_ADVICE}"
            )
        elif name in singles and _go_opposite_ways(counts, singles[name]):
            yield f"the coincidences of {name} fall where its single clicks rise. {SWITCH_ADVICE}"
        elif counts.sum() > _TOO_MANY_TO_BE_EQUAL and multi.sum() > _MOST_THREEFOLD * counts.sum():
            yield f"{percent(multi.sum() / counts.sum())} of the coincidences of {name} are threefold. {SWITCH_ADVICE}"


def _go_opposite_ways(one: Counts, other: Counts) -> bool:
    def clear_changes(counts: Counts) -> Floats:
        change = np.subtract.outer(counts, counts)
        return np.asarray(np.sign(change) * (abs(change) > _SURE_SIGMAS * np.sqrt(np.add.outer(counts, counts))))

    return bool((clear_changes(one) * clear_changes(other) < 0).any())
