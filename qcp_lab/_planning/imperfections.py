"""The ways in which a bench falls short of a perfect one, for budgets that take them one at a time."""

from collections.abc import Collection
from dataclasses import replace

from qcp_protocols.optics import BenchModel

IMPERFECTIONS = {
    "efficiency": ("efficiency",),
    "dark counts": ("dark_rate_hz",),
    "visibility and phase": ("visibility", "phase_error_deg"),
    "leakage": ("leakage",),
    "plate offsets": ("offsets_deg",),
    "retardance errors": ("retardance_error_deg",),
    "multi-photon heralds": ("multi_photon",),
}


def with_only(model: BenchModel, imperfections: Collection[str]) -> BenchModel:
    """The model with every other imperfection taken away."""
    perfect = model.perfect()
    others = [key for name, keys in IMPERFECTIONS.items() if name not in imperfections for key in keys]
    return replace(model, **{key: getattr(perfect, key) for key in others})
