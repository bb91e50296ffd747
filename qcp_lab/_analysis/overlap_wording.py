"""What is known of the overlap that was prepared, in words."""

from collections.abc import Iterator

import qcp_protocols as qp

from .._files.words import listed
from .finding import Finding, finding
from .numbers import Analysis
from .overlap import MeasuredOverlap, ideal_at

WORTH_SAYING = 0.001


def overlap_text(found: MeasuredOverlap) -> str:
    return f"{found.measured:.4f} ({found.low:.4f} to {found.high:.4f})"


def on_the_overlap(run: Analysis) -> Iterator[Finding]:
    found, nominal, c = run.overlap_measured, run.plan.overlap, run.overlap_predicted
    if found:
        there = _there(found.ideal, found.global_bound)
        is_off = abs(found.measured - nominal) > 3 * found.error + WORTH_SAYING
        yield finding("caveat" if is_off else "detail", f"The overlap was measured: c = {overlap_text(found)}. {there}")
        if is_off:
            text = f"That is not the nominal {nominal:g}, for which the strengths were set."
            yield finding("caveat", text, f"The measured overlap is not the nominal {nominal:g}.")
        if not found.steady:
            each = listed(f"{one:.4f}" for one in found.each)
            yield finding("problem", f"The overlap MOVED: its measurements gave {each}. Its interval covers them all.")
        yield from (finding("caveat", text) for text in limits_of(run))
    elif run.record.course.overlap_counts:
        yield finding("problem", "The overlap could not be measured, because its detector had next to no coincidences.")
    elif abs(c - nominal) > WORTH_SAYING:
        yield finding(
            "caveat",
            f"The bench as it is believed to be prepares c = {c:.4f}, and not the nominal {nominal:g}. "
            f"{_there(ideal_at(run.plan, run.prior, c), true_bound(run))} run.measure_overlap measures it.",
        )


def limits_of(run: Analysis) -> Iterator[str]:
    """Of a measured overlap."""
    found = run.overlap_measured
    if found and not found.zero_measured:
        basis = "the calibration's" if run.record.calibration else "taken as exact"
        yield (
            f"The plate prepare could not turn 20° below its zero within its limits, so the zeros were {basis}, and "
            "were not measured with the overlap. A zero that is 0.1° off would shift c by 0.003."
        )
    if found and found.unexplained:
        yield (
            "More of |0⟩ reached the other detectors than the stated leakage explains. If the source is elliptical, "
            "the overlap is higher than was measured, and its interval allows for that."
        )


def _there(ideal: float, bound: float | None) -> str:
    return f"There the ideal P_s is {ideal:.5f}{'' if bound is None else f', and the global bound {bound:.5f}'}."


def true_bound(run: Analysis) -> float | None:
    """At the overlap that was prepared, as far as that is known."""
    if run.rates.success.global_bound is None:
        return None
    c = run.overlap_measured.measured if run.overlap_measured else run.overlap_predicted
    return qp.global_bound(n=run.plan.hypotheses, overlap=c)
