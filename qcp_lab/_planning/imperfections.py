"""The ways in which a bench falls short of a perfect one, for budgets that take them one at a time."""

from collections.abc import Collection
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


def each_part_alone(model: BenchModel) -> dict[str, BenchModel]:
    """The model with one part's fault, for each that it has. The efficiencies stay as they are."""
    lossy = with_only(model, ["efficiency"])
    alone = {
        "the interferometer's visibility and phase": with_only(model, ["efficiency", "visibility and phase"]),
        "the source's second photons": with_only(model, ["efficiency", "multi-photon heralds"]),
    }
    for group, words in _PARTS.items():
        alone |= {
            words.format(key): lossy.changed({f"{group}.{key}": value})
            for key, value in getattr(model, group).items()
            if value
        }
    return {name: one for name, one in alone.items() if one != lossy}
