"""Every element and detector that a config names must be one of its layout's."""

from collections.abc import Collection, Mapping
from typing import Any

from qcp_protocols.optics import LAYOUTS, PHASE, Layout

from .analysis import AnalysisConfig
from .bench import BenchConfig, MockConfig
from .fields import BY_DETECTOR, KeyProblem
from .instruments import InstrumentsConfig

_OTHER_ROLES = ("herald", "trial_start", "change_point")


def check_the_names(
    bench: BenchConfig, mock: MockConfig, instruments: InstrumentsConfig, analysis: AnalysisConfig
) -> None:
    layout = LAYOUTS[bench.layout]
    elements: dict[str, Collection[str]] = {
        "instruments.elements": [name for name in instruments.elements if name != PHASE or not layout.arm],
        "mock.v_pi": [name for name in mock.v_pi if name != PHASE or not layout.arm],
        "mock.gain": mock.gain,
        "mock.wedge": mock.wedge,
        "mock.reversed": mock.reversed,
        "mock.drift_deg_per_hour": [name for name in mock.drift_deg_per_hour if name != PHASE or not layout.arm],
    }
    detectors: dict[str, Collection[str]] = {"mock.swapped": mock.swapped, "mock.delays_ns": mock.delays_ns}
    for section, values in (("bench", bench), ("mock", mock)):
        for group in ("offsets_deg", "retardance_error_deg", "modulators"):
            elements[f"{section}.{group}"] = getattr(values, group)
        detectors |= {f"{section}.{group}": getattr(values, group) for group in BY_DETECTOR}
    taggers = {"instruments.detector": instruments.detector, "analysis.tags": analysis.tags}
    for section, tagger in taggers.items():
        if tagger:
            detectors |= {f"{section}.channels": tagger.channels, f"{section}.delays_ns": tagger.delays_ns}
    for groups, known in ((elements, layout.elements), (detectors, tuple(layout.detectors))):
        for group, names in groups.items():
            if foreign := [name for name in names if name not in (*known, *_OTHER_ROLES)]:
                raise KeyProblem(f"{group}.{foreign[0]}", f"is not in the {bench.layout} layout: {', '.join(known)}")
    for section, tagger in taggers.items():
        # A detector that does its own coincidences needs no channels.
        if tagger and (tagger.channels or tagger is analysis.tags):
            _check_the_channels(f"{section}.channels", tagger.channels, layout)


def _check_the_channels(key: str, channels: Mapping[Any, Any], layout: Layout) -> None:
    if missing := [name for name in layout.detectors if name not in channels]:
        raise KeyProblem(key, f"lacks {', '.join(missing)}")
    if len(set(channels.values())) < len(channels):
        raise KeyProblem(key, "gives two roles the same channel")
