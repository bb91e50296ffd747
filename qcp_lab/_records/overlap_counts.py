"""What one measurement of the prepared overlap counted."""

from dataclasses import dataclass, field

SIDEWAYS_DEG = 20.0


@dataclass(frozen=True, kw_only=True)
class OverlapCounts:
    """The elements after `prepare` stood still, such that one detector saw |0⟩ and nothing that is crossed with it.

    The lists are by pose: |0⟩, |φ⟩, and then, where `prepare` can reach them, one to either side of |0⟩.
    """

    id: str
    """Runs that take turns share a measurement. It also seeds the interval, so it follows from what was counted."""
    detector: str
    others_deg: dict[str, float]
    prepare_deg: list[float]
    heralds: int
    """At each pose."""
    coincidences: list[int]
    """The heralds with a click of that detector, alone or not."""
    crossed: dict[str, int]
    """The other detectors' clicks for |0⟩."""
    blind_shares: list[float]
    """Of the time, by its clicks without a herald and its dead time."""
    clicks: list[list[int]] = field(default_factory=list)
    """All the heralds, by [pose, click]. Format 3 lacks them."""
