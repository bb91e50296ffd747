"""The results of a sheet of readings as cells of a table, for the terminal and the report alike."""

from collections.abc import Sequence

from .calculated import Calculated, ReadingsResult, origin_text


def heading(result: ReadingsResult) -> str:
    analogue = "classical analogue, " if result.classical else ""
    doubt = ", with a PROBLEM in the sheet" if result.has_a_problem else ""
    return f"{analogue}{origin_text(result.simulated)}{doubt}, no trial was run"


def fraction_text(one: Calculated) -> str:
    return f"{one.calculated:.4f}" + ("" if one.low is None else f" ({one.low:.4f} to {one.high:.4f})")


def percent_text(one: Calculated) -> str:
    low, high = 100 * (one.low or 0.0), 100 * (one.high or 0.0)
    return f"{100 * one.calculated:.2f} %" + ("" if one.low is None else f" ({low:.2f} to {high:.2f})")


def rate_rows(results: Sequence[ReadingsResult]) -> list[dict[str, str]]:
    """Each run with its control beneath it, whether or not the config asks for that too."""
    rows, interval = {}, "" if any(one.success.low is None for one in results) else " (95 %)"
    for one in results:
        for feed_forward, rates in ((one.feed_forward, one), (False, one.control)):
            if rates:
                rows[one.n, one.overlap, feed_forward] = {
                    "n": str(one.n),
                    "c": f"{one.overlap:g}",
                    "": "one bit" if feed_forward else "control",
                    f"P_s{interval}": fraction_text(rates.success),
                    f"wrong{interval}": percent_text(rates.wrong_rate),
                }
    return list(rows.values())


def on_the_overlaps(results: Sequence[ReadingsResult]) -> list[str]:
    found = {one.overlap: one.overlap_calculated for one in results}
    lines = [f"The readings give the overlap {fraction_text(one)}, for a nominal {c:g}." for c, one in found.items()]
    return [
        *lines,
        "That takes the zeros as exact. A leakage into the reflected port raises it, unless bench.leakage gives that.",
    ]
