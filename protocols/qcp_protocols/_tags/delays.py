"""The delay between two channels, from the peak in their cross-correlation."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Counts

MAX_PAIRS = 2_000_000
_MIN_PEAK_COUNTS = 20
_SIGNIFICANCE = 7
_MAX_WIDTH_NS = 20


@dataclass(frozen=True, kw_only=True)
class Delay:
    """`delay_ns` is None where there is no single peak, and `finding` then says why."""

    delay_ns: float | None = None
    width_ns: float | None = None
    """The standard deviation of the peak."""
    pairs: int = 0
    finding: str


def time_differences(reference: Counts, times: Counts, *, reach_ns: float) -> Counts:
    """t − t_reference in ps for pairs within reach, from the start of two sorted lists until there are plenty."""
    reach_ps, reference = round(reach_ns * 1e3), reference[:MAX_PAIRS]
    first = np.searchsorted(times, reference - reach_ps)
    partners = np.minimum(np.searchsorted(times, reference + reach_ps, side="right") - first, MAX_PAIRS)
    before = np.cumsum(partners) - partners
    used = before < MAX_PAIRS
    index = np.arange(partners[used].sum()) + np.repeat((first - before)[used], partners[used])
    differences: Counts = times[index] - np.repeat(reference[used], partners[used])
    return differences


def find_delay(differences_ps: Counts, *, reach_ns: float, centre_ns: float = 0.0, tick_ps: float = 0.0) -> Delay:
    """The one peak among differences within reach of the centre, in the finest bins in which anything stands out."""
    from scipy.special import ndtr, pdtrc

    if len(differences_ps) >= _MIN_PEAK_COUNTS:
        # Bins that are not a whole number of the tagger's ticks would make a comb of their own.
        step_ps = tick_ps or int(np.gcd.reduce(differences_ps - differences_ps[0])) or 1
        for wanted_ps in (500, 1_000, 2_000, 4_000):
            bin_ps = -(-wanted_ps // step_ps) * step_ps if tick_ps or step_ps < 10 * wanted_ps else wanted_ps
            first_ps = round((centre_ns - reach_ns) * 1e3)
            if tick_ps:
                # A tick that is no whole number of picoseconds must lie in the middle of its bin.
                first_ps = round((first_ps // tick_ps - 0.5) * tick_ps)
            bins = ((differences_ps - first_ps) // bin_ps).astype(np.int64)
            counts = np.bincount(bins, minlength=int(2e3 * reach_ns / bin_ps))
            if counts.max() >= _MIN_PEAK_COUNTS and pdtrc(counts.max() - 1, counts.mean()) < ndtr(-_SIGNIFICANCE):
                return _judge_peak(differences_ps, bins, counts, bin_ps, coarse=step_ps >= 250)
    within = f"{centre_ns - reach_ns:g} to {centre_ns + reach_ns:g}" if centre_ns else f"±{reach_ns:g}"
    return Delay(finding=f"no peak within {within} ns")


def _judge_peak(differences_ps: Counts, bins: Counts, counts: Counts, bin_ps: float, *, coarse: bool) -> Delay:
    excess = counts - np.median(counts)
    top = int(np.argmax(excess))
    low = np.flatnonzero(np.concatenate([[True], excess < 0.1 * excess[top], [True]])) - 1
    left, right = low[low < top].max(), low[low > top].min()
    # A second peak is a tall bin with a valley between it and the tallest.
    for side in (excess[top::-1], excess[top:]):
        if (side - np.minimum.accumulate(side) > 0.4 * excess[top]).any():
            tall = differences_ps[excess[bins] > 0.6 * excess[top]]
            nearest_ns = tall[abs(tall).argmin()] * 1e-3
            return Delay(
                finding=f"no single peak: several, as from a pulsed source, the nearest at {nearest_ns:.1f} ns"
            )
    if (right - left - 2) * bin_ps > _MAX_WIDTH_NS * 1e3:
        return Delay(finding=f"no single peak: the tallest is over {_MAX_WIDTH_NS} ns wide")
    peak_ns = differences_ps[(bins >= left) & (bins <= right)] * 1e-3
    # The median ignores a lopsided tail, but cannot fall between two coarse ticks.
    centre_ns = peak_ns.mean() if coarse else np.median(peak_ns)
    return Delay(delay_ns=float(centre_ns), width_ns=float(peak_ns.std()), pairs=len(peak_ns), finding="one peak")
