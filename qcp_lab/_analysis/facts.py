"""The figures of a run and its bench, each with its ground: for `RunResult.facts`, the methods and a table."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from .._planning.calibration import calibration_model, coherence
from .numbers import Analysis

Basis = Literal["counted", "calibrated", "stated", "assumed"]
STOPPED_ITSELF = "the run stopped itself"


@dataclass(frozen=True, kw_only=True)
class Fact:
    """It was counted in this run, calibrated, stated in the config or the file, or else assumed."""

    value: float | bool | str | None
    error: float | None = None
    """One standard deviation."""
    basis: Basis


def facts_of(run: Analysis) -> dict[str, Fact]:
    parts = _on_the_verdicts, _on_the_discarding, _on_the_bench, _on_the_accidentals, _on_the_course
    return {name: fact for part in parts for name, fact in part(run)}


def _on_the_verdicts(run: Analysis) -> Iterator[tuple[str, Fact]]:
    for name in ("trials", "correct", "wrong", "inconclusive", "withheld"):
        yield name, Fact(value=getattr(run.counts, name), basis="counted")
    source = _source_of_the_prediction(run)
    for name, rate in (("success", run.rates.success), ("wrong_rate", run.rates.wrong_rate)):
        yield name, Fact(value=rate.measured, error=rate.statistical_error, basis="counted")
        yield f"{name}_predicted", Fact(value=rate.predicted, error=rate.error, basis=source)
    if overlap := run.overlap_measured:
        yield "overlap", Fact(value=overlap.measured, error=overlap.error, basis="counted")
    else:
        is_fitted = _calibrated_errors(run).get("retardance_error_deg.prepare") is not None
        yield "overlap", Fact(value=run.overlap_predicted, basis="calibrated" if is_fitted else "stated")


def _source_of_the_prediction(run: Analysis) -> Basis:
    """A calibration that is overruled in any key no longer gives its measured response."""
    is_measured = math.isfinite(run.plan.response_photons)
    is_overruled = run.record.prediction_chosen_after_run or overruled_keys(run)
    return "calibrated" if is_measured and not is_overruled else "stated"


def overruled_keys(run: Analysis) -> list[str]:
    """The keys of `bench` whose calibrated values the prediction does not have."""
    calibration = run.record.calibration
    if calibration is None:
        return []
    kept = _calibrated_errors(run)
    lost = [name for name in calibration.errors if name not in kept]
    found = calibration_model(calibration.bench)
    # The fit has no error for these.
    for name in ("offsets_deg", "phase_error_deg", "dark_rate_hz"):
        if getattr(run.plan.model, name) != getattr(found, name):
            lost.append(name)
    return list(dict.fromkeys(name.partition(".")[0] for name in lost))


def _calibrated_errors(run: Analysis) -> dict[str, float]:
    calibration, model = run.record.calibration, run.plan.model
    if calibration is None:
        return {}
    found = calibration_model(calibration.bench)
    return {name: error for name, error in calibration.errors.items() if found.value(name) == model.value(name)}


def _on_the_discarding(run: Analysis) -> Iterator[tuple[str, Fact]]:
    """A file that shows no lost photon does not tell what became of them."""
    record = run.record
    is_shown = (
        record.has_losses
        or bool(record.is_a_part and record.provenance.get("started"))
        or not record.plan.model.heralded
    )
    yield "post_selected", Fact(value=run.record.post_selected, basis="counted" if is_shown else "assumed")
    if record.has_losses:
        yield "retried_share", Fact(value=run.counts.retried_share, basis="counted")


def _on_the_bench(run: Analysis) -> Iterator[tuple[str, Fact]]:
    model, errors = run.plan.model, _calibrated_errors(run)
    perfect = model.perfect()
    names = ["visibility"] if model.optics.arm else []
    names += [f"{group}.{name}" for group in ("efficiency", "dark_rate_hz") for name in model.detectors]
    names += ["leakage.transmitted", "leakage.reflected", "multi_photon"]
    names += [f"{group}.{name}" for group in ("offsets_deg", "retardance_error_deg") for name in getattr(model, group)]
    for name in names:
        value = coherence(model) if name == "visibility" else model.value(name)
        error = errors.get(name)
        if name.startswith("efficiency"):
            error = model.efficiency_error.get(name.partition(".")[2]) or error
        basis: Basis = "calibrated" if name in errors else "assumed" if value == perfect.value(name) else "stated"
        yield name, Fact(value=value, error=error, basis=basis)


def _on_the_accidentals(run: Analysis) -> Iterator[tuple[str, Fact]]:
    """Heralds × singles × window. Most singles are photons whose herald was lost, so dark counts do not give them.

    Nothing measures the window, so the result is no better than the config's word.
    """
    model, blocks = run.plan.model, run.record.course.blocks
    heralds = sum(block.clicks.get("herald", 0) for block in blocks)
    singles = [sum(block.clicks.get(name, 0) for block in blocks) for name in model.detectors]
    seconds = sum(block.counted_s for block in blocks)
    if heralds and all(singles) and seconds:
        rate_hz = heralds * sum(singles) / seconds**2 * model.window_ns * 1e-9
        error_hz = rate_hz * math.sqrt(1 / heralds + 1 / sum(singles))
        yield "accidentals_hz", Fact(value=rate_hz, error=error_hz, basis="stated")


def _on_the_course(run: Analysis) -> Iterator[tuple[str, Fact]]:
    record = run.record
    if record.provenance.get("started"):
        yield "simulated", Fact(value=record.simulated, basis="counted")
        yield "self_stops", Fact(value=sum(STOPPED_ITSELF in alarm for alarm in record.course.alarms), basis="counted")
        yield "resumes", Fact(value=max(len(record.provenance.get("parts", ())) - 1, 0), basis="counted")
    else:
        yield "simulated", Fact(value=record.simulated, basis="stated" if record.simulated else "assumed")
