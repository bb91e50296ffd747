"""What is known of the overlap that was prepared, in words."""

from collections.abc import Iterator

import qcp_protocols as qp

from .._files.words import listed
from .numbers import RunNumbers
from .overlap import MeasuredOverlap, ideal_at

WORTH_SAYING = 0.001


def overlap_text(found: MeasuredOverlap) -> str:
    return f"{found.measured:.4f} ({found.low:.4f} to {found.high:.4f})"


def on_the_overlap(result: RunNumbers, *, in_full: bool) -> Iterator[str]:
    """In a list of runs, only what those of one overlap share is said."""
    found, plan = result.overlap_measured, result._record.plan
    if found:
        yield f"The overlap was measured: c = {overlap_text(found)}.{_there(found.ideal, found.global_bound) * in_full}"
        if abs(found.measured - result.overlap) > 3 * found.error + WORTH_SAYING:
            yield f"That is not the nominal {result.overlap:g}, for which the strengths were set."
        if not found.steady:
            each = listed(f"{one:.4f}" for one in found.each)
            yield f"The overlap MOVED: its measurements gave {each}. Its interval covers them all."
        yield from limits_of(result)
    elif result._record.course.overlap_counts:
        yield "The overlap could not be measured, because its detector had next to no coincidences."
    elif abs(result.overlap_predicted - result.overlap) > WORTH_SAYING:
        c = result.overlap_predicted
        bound = None if result.success.global_bound is None else qp.global_bound(n=plan.hypotheses, overlap=c)
        yield (
            f"The bench as it is believed to be prepares c = {c:.4f}, and not the nominal {result.overlap:g}."
            f"{_there(ideal_at(plan, result._prior, c), bound) * in_full} run.measure_overlap measures it."
        )


def limits_of(result: RunNumbers) -> Iterator[str]:
    """Of a measured overlap."""
    found = result.overlap_measured
    if found and not found.zero_measured:
        basis = "the calibration's" if result._record.calibration else "taken as exact"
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
    return f" There the ideal P_s is {ideal:.5f}{'' if bound is None else f', and the global bound {bound:.5f}'}."


def true_bound(result: RunNumbers) -> float | None:
    """At the overlap that was prepared, as far as that is known."""
    if result.success.global_bound is None:
        return None
    c = result.overlap_measured.measured if result.overlap_measured else result.overlap_predicted
    return qp.global_bound(n=result._record.plan.hypotheses, overlap=c)
