"""The ways in which a bench falls short of a perfect one, for budgets that take them one at a time."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

from qcp_protocols.optics import BenchModel

from .plan import Plan

IMPERFECTIONS = {
    "efficiency": ("efficiency",),
    "dark counts": ("dark_rate_hz",),
    "visibility and phase": ("visibility", "phase_error_deg"),
    "leakage": ("leakage",),
    "plate offsets": ("offsets_deg",),
    "retardance errors": ("retardance_error_deg",),
    "multi-photon heralds": ("multi_photon",),
}


_PARTS = {
    "leakage": "leakage into the cube's {} port",
    "dark_rate_hz": "the dark counts of detector {}",
    "offsets_deg": "the offset of {}",
    "retardance_error_deg": "the retardance error of {}",
}


def with_only(model: BenchModel, imperfections: Collection[str]) -> BenchModel:
    """The model with every other imperfection taken away."""
    perfect = model.perfect()
    others = [key for name, keys in IMPERFECTIONS.items() if name not in imperfections for key in keys]
    return replace(model, **{key: getattr(perfect, key) for key in others})


def rounding_name(plan: Plan) -> str:
    return (
        "DAC steps"
        if plan.model.modulators and set(plan.rounding_deg) <= set(plan.model.modulators)
        else "rounding to the dials"
    )


def wrong_causes(plan: Plan) -> dict[str, float]:
    """The wrong rate that each imperfection would give alone, largest first. The efficiencies stay as they are."""
    alone = {name: with_only(plan.model, ["efficiency", name]) for name in IMPERFECTIONS}
    leaky = alone.pop("leakage")
    for port, share in leaky.leakage.items():
        alone[f"leakage into the {port} port"] = replace(leaky, leakage={port: share})
    return _each_alone(plan, alone)


def limiting_part(plan: Plan) -> str | None:
    """The one part whose fault alone would give the most wrong verdicts."""
    model, lossy = plan.model, with_only(plan.model, ["efficiency"])
    alone = {
        "the interferometer's visibility and phase": with_only(model, ["efficiency", "visibility and phase"]),
        "the source's second photons": with_only(model, ["efficiency", "multi-photon heralds"]),
    }
    for group, words in _PARTS.items():
        for key, value in getattr(model, group).items():
            alone[words.format(key)] = lossy.changed({f"{group}.{key}": value})
    part = next(iter(_each_alone(plan, alone)), None)
    is_fitted = math.isfinite(plan.response_photons) and not model.optics.arm and not model.modulators
    if part and part.startswith("leakage") and is_fitted:
        return f"{part}, or by the plates' retardance errors, which a calibration cannot tell from that"
    return part


def _each_alone(plan: Plan, models: Mapping[str, BenchModel]) -> dict[str, float]:
    exact, lossy = plan.unrounded(), with_only(plan.model, ["efficiency"])
    alone = {name: exact.on(model) for name, model in models.items() if model != lossy}
    if plan.rounding_deg:
        alone[rounding_name(plan)] = plan.on(lossy)
    # Without a herald, dark counts and chance pairs come with the rate itself.
    floor = exact.on(lossy).rates()[1]
    rates = {name: one.rates()[1] - floor for name, one in alone.items()}
    return {name: rates[name] for name in sorted(rates, key=lambda name: -rates[name]) if rates[name] > 1e-12}
