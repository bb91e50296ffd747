"""What can be wrong with a bench: each cause's range, and its effect on the response."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

import qcp_protocols as qp
from qcp_protocols.arrays import Floats, normalised
from qcp_protocols.optics import Readout, exchanged
from qcp_protocols.theory import WAITING

from .._records.record import Record

# Each try at another overlap for the whole experiment works out all strengths anew.
_MAX_N_FOR_REPLANNING = 1_000
_SMALL_FIRST = np.concatenate([[0], np.geomspace(1e-5, 1, 16)])
_YES = np.ones(1)
"""The one value of a cause that is there or not."""


def candidates(record: Record) -> dict[str, Floats]:
    """For each parameter, the values at which to start looking. They span its range."""
    plan, model = record.plan, record.plan.model
    found: dict[str, Floats] = {}
    for name in model.optics.elements:
        reach = model.optics.period_deg(name) // 2 + 2
        steps = np.concatenate([[0.1, 0.3, 1, 2.5], np.linspace(6, reach, reach // 6)])
        found[f"offsets_deg.{name}"] = model.value(f"offsets_deg.{name}") + np.concatenate([-steps[::-1], steps])
    for pair in itertools.combinations(model.detectors, 2):
        found[f"swapped.{'.'.join(pair)}"] = _YES
    for name in model.optics.elements:
        # The element in the interferometer acts alike whichever way it turns.
        if name != model.optics.arm:
            found[f"reversed.{name}"] = _YES
    if model.optics.arm:
        found["visibility"] = 1 - _SMALL_FIRST[::-1]
    found["overlap"] = np.linspace(0, 1, 21)
    can_be_replanned = plan.strategy.follows_one_bit and plan.strategy.name != "custom" and plan.feed_forward
    if not record.has_strengths and can_be_replanned and plan.n <= _MAX_N_FOR_REPLANNING:
        found["protocol.overlap"] = np.linspace(0.001, 0.999, 21)
    for name in model.detectors:
        found[f"efficiency.{name}"] = np.linspace(0, 1, 11)
    if record.has_losses or plan.lost_photon == "inconclusive":
        found["efficiency"] = np.linspace(0, 1, 11)
    found["feed_forward"] = _SMALL_FIRST if plan.feed_forward else 1 - _SMALL_FIRST[::-1]
    found["leakage.transmitted"] = found["leakage.reflected"] = _SMALL_FIRST / 2
    found["multi_photon"] = _SMALL_FIRST
    most_hz = 0.1 / (model.window_ns * 1e-9) if model.heralded else model.herald_rate_hz
    for name in ("", *(f".{name}" for name in model.detectors)):
        found[f"dark_rate_hz{name}"] = _SMALL_FIRST * most_hz
    for name in model.optics.elements:
        if name not in model.modulators:
            # The sign shows only against that of another plate's error.
            sign = -1 if model.value(f"retardance_error_deg.{name}") < 0 else 1
            found[f"retardance_error_deg.{name}"] = np.linspace(0, 40, 11) * sign
    return found


def believed(record: Record, parameter: str) -> float:
    if parameter.endswith("overlap"):
        return record.plan.overlap
    if parameter == "feed_forward":
        return float(not record.plan.feed_forward)
    if parameter.startswith(("swapped", "reversed")):
        return 0.0
    return record.plan.model.value(parameter)


def responses_with(record: Record, values: Mapping[str, float]) -> tuple[Floats, Floats]:
    """With these parameters changed: the response by setting, and by the machine's [row, choice]."""
    plan, values = record.plan, dict(values)
    angles, stuck = plan.reached_deg, values.pop("feed_forward", believed(record, "feed_forward"))
    if (overlap := values.pop("protocol.overlap", None)) is not None:
        strengths = np.full(plan.settings, overlap)
        strengths[plan.strategy.first_settings] = plan.strengths_for(overlap)
        angles = plan.model.angles_deg(overlap, strengths, plan.strategy.tilts_deg)
    if (overlap := values.pop("overlap", None)) is not None:
        angles = angles | {"prepare": np.array([[0.0, qp.prepare_angle(overlap=overlap, changed=True)]])}
    mistakes = [name.split(".") for name in values if name.startswith(("swapped", "reversed"))]
    for kind, *names in mistakes:
        del values[".".join([kind, *names])]
        if kind == "reversed":
            angles = angles | {names[0]: -angles[names[0]]}
    response = plan.model.changed(values).response(angles)
    if math.isfinite(plan.response_photons):
        response = normalised(np.maximum(response + plan.readout.clicks(plan.misfit), 0.0))
    for kind, *names in mistakes:
        if kind == "swapped":
            response = exchanged(response, names)
    # A latch that is stuck keeps to its first choice. A control is such a latch, and may fail by waiting after all.
    rows, first = plan.machine.rows, plan.machine.first_choice
    meant = rows.copy() if plan.feed_forward else np.full_like(rows, WAITING)
    meant[:, first] = rows[:, first]
    by_row = (1 - stuck) * response[meant] + stuck * response[rows[:, [first]]]
    # The detectors stay where they are, but a click means what the intended setting says.
    return plan.readout.outcomes(response), Readout(plan.readout.table[rows]).outcomes(by_row)


def response_with(record: Record, values: Mapping[str, float]) -> Floats:
    """By setting, as the tally counts: each setting is a mean over the photons that it was meant for."""
    response, by_row = responses_with(record, values)
    if "feed_forward" not in values:
        return response
    used = record.tally.on_policy.sum(axis=-1, keepdims=True) + 1e-9
    events = 1e-20 * response
    np.add.at(events, record.plan.machine.rows, used * by_row)
    return normalised(events)
