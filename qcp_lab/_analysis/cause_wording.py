"""What is wrong with a bench, or what moved on it, in words."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._files.words import duration, percent
from .drift import Drift

_SUBJECTS = {
    "wrong_rate": "the wrong rate",
    "success": "P_s",
    "herald_rate_hz": "the herald rate, in Hz,",
    "rate_hz.": "the count rate of detector {}, in Hz,",
    "visibility": "the visibility",
    "phase": "the phase moved, as the lock's corrections show, so that its mean fringe contrast",
    "efficiency": "the efficiency, scaled alike for all detectors,",
    "efficiency.": "the efficiency of detector {}",
    "dark_rate_hz": "the mean dark rate, in Hz,",
    "dark_rate_hz.": "the dark rate of detector {}, in Hz,",
    "leakage.": "the leakage into the splitter's {} port",
    "offsets_deg.": "the offset of {}",
    "retardance_error_deg.": "the retardance error of {}",
    "multi_photon": "the share of events with two photons",
    "feed_forward": "the share of failed feed-forward",
    "overlap": "the overlap of the source's two states",
    "protocol.": "the overlap for which the whole experiment was set",
}
_OR_THE_PHASE = " (or the phase is off, which counts cannot tell from that)"


@dataclass(frozen=True, kw_only=True)
class Cause:
    """One explanation of a disagreement. `error` is one standard deviation."""

    parameter: str
    estimate: float
    error: float
    believed: float
    rival_of: str | None = None
    """The cause that this one explains the data as well as, so that the two cannot be told apart."""

    @property
    def text(self) -> str:
        group, _, key = self.parameter.partition(".")
        if group == "swapped":
            return f"the cables of the detectors {key.replace('.', ' and ')} are exchanged"
        if group == "reversed":
            return f"{key} turns the other way"
        digits = int(np.clip(-np.floor(np.log10(self.error or 1e-3)), 0, 7))
        unit = "°" if group.endswith("_deg") else ""
        size = f"{self.estimate:.{digits}f}{unit} ± {self.error:.{digits}f}{unit}"
        instead = f"instead of {self.believed:.4g}{unit}"
        if group == "offsets_deg":
            return f"{key} is {size} off" + (f", {instead}" if self.believed else "")
        if group == "feed_forward" and self.believed:
            return f"only a share of {size} of the control's unarmed photons had their position's own strength"
        if group == "feed_forward":
            return f"feed-forward failed for a share of {size} of the photons that it should have switched"
        return f"{_subject(self.parameter)} is {size} {instead}{_OR_THE_PHASE if group == 'visibility' else ''}"


def _subject(parameter: str) -> str:
    group, dot, key = parameter.partition(".")
    return _SUBJECTS[group + dot].format(key)


def diagnosis_text(causes: Sequence[Cause], *, explains: bool) -> str:
    main = [cause for cause in causes if cause.rival_of is None]
    if not main:
        return "No fault of the bench model fits: this may be chance, or something that the model lacks."
    text = "; ".join(cause.text for cause in main)
    if not explains:
        return f"No cause in the bench model fits the counts, so take the closest fit as a hint only: {text}."
    rivals = "; ".join(cause.text for cause in causes if cause.rival_of is not None)
    also = f" The counts cannot tell that apart from: {rivals}." if rivals else ""
    return f"The likeliest cause{'s' if len(main) > 1 else ''}: {text}.{also}"


def drift_text(drift: Drift) -> str:
    def size(value: float) -> str:
        if drift.parameter in ("wrong_rate", "efficiency"):
            return percent(value)
        if drift.parameter.startswith("offsets_deg"):
            return f"{value:z.2f}°"
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"

    subject = "the share of heralds that give a click" if drift.parameter == "efficiency" else _subject(drift.parameter)
    way = "rose" if drift.furthest > drift.start else "fell"
    when = f"first clearly in trials {drift.from_trial:,} to {drift.by_trial:,}"
    if drift.from_s:
        when += f" (from {duration(drift.from_s)} into the run)"
    text = f"{subject} {way} from {size(drift.start)} to {size(drift.furthest)}, {when}"
    if drift.either_way:
        text += " (or as far the other way, which these counts cannot tell from that)"
    if drift.parameter == "visibility":
        text += " (or the phase moved, which counts cannot tell from that)"
    if drift.rivals:
        text += f" (a drift of {' or '.join(_subject(name).rstrip(',') for name in drift.rivals)} would fit as well)"
    return text
