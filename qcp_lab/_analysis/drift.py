"""Whether a run drifted and, if so, what moved, which way and from when. docs/statistics.md gives the method."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import chdtrc

from qcp_protocols.arrays import Counts, Floats, normalised
from qcp_protocols.theory import LOST

from .._records.record import Record
from .._records.tally import in_stretches
from .causes import believed, candidates, responses_with
from .fitting import Fit, deviance, fit_counts
from .mounts import covariance_of_rates, dial_shifts, variance_of
from .statistics import smallest_of

_TESTED_STRETCHES, _FITTED_STRETCHES = 8, 16
_LEAST_EXPECTED = 5
_CLEAR_SIGMAS = 3.0
_AS_GOOD = 9.0
_FITS_ABOVE_P = 1e-3
# The mix of settings differs a little from block to block, and with it the share of heralds that click.
_CLEAR_CHANGE_OF_A_RATE = {"efficiency": 0.02, "herald_rate_hz": 0.1}
_ACCIDENTALS_THAT_MATTER = 5e-5
_CAN_DRIFT = (
    "offsets_deg.",
    "visibility",
    "efficiency.",
    "leakage.",
    "multi_photon",
    "dark_rate_hz.",
    "feed_forward",
    "overlap",
)


@dataclass(frozen=True, kw_only=True)
class Drift:
    """How one quantity moved along a run."""

    parameter: str
    """`wrong_rate`, `success`, `herald_rate_hz`, or a parameter of the diagnosis."""
    start: float
    furthest: float
    from_trial: int
    by_trial: int
    """The ends of the first stretch in which it had clearly moved. A sudden change lies between them."""
    from_s: float | None
    """The time on the bench until then, where the log tells."""
    rivals: list[str] = field(default_factory=list)
    """Parameters whose drift would fit as well."""
    either_way: bool = False
    """Whether an offset of the other sign would fit as well."""


def drift_p_value(record: Record) -> float | None:
    """That the verdicts and each outcome's share are the same throughout. None with too few trials."""
    tally, plan, shifts = record.tally, record.plan, dial_shifts(record, of_one_turn=True)
    verdicts, by_dials = tally.so_far(tally.timeline), covariance_of_rates(plan, plan.prior, shifts).diagonal()
    tests = [_homogeneity(verdicts[:, column], verdicts[:, 0], by_dials[column - 1]) for column in (1, 2)]
    if record.scored:
        photons = tally.so_far(tally.outcome_timeline)
        by_dials = variance_of(record.as_the_policy_saw, plan, shifts)[plan.machine.rows].max(axis=0)
        for choice, state, outcome in np.ndindex(photons.shape[1:]):
            seen = photons[:, choice, state]
            tests.append(_homogeneity(seen[:, outcome], seen.sum(axis=-1), by_dials[choice, state, outcome]))
    p_values = [p_value for p_value in tests if p_value is not None]
    return smallest_of(p_values, len(p_values)) if p_values else None


def _homogeneity(hits: Counts, tries: Counts, variance: float) -> float | None:
    """A χ² test over as many stretches as the counts allow. Each one's rate may have this variance beside counting."""
    rarer = int(min(hits.sum(), (tries - hits).sum()))
    stretches = min(_TESTED_STRETCHES, len(hits) // 2, rarer // (2 * _LEAST_EXPECTED))
    if stretches < 2:
        return None
    hits, tries = in_stretches(hits, stretches), in_stretches(tries, stretches)
    hits, tries, rate = hits[tries > 0], tries[tries > 0], hits.sum() / tries.sum()
    chi_squared = ((hits - tries * rate) ** 2 / (tries * rate * (1 - rate) + tries**2 * variance)).sum()
    return float(chdtrc(len(hits) - 1, chi_squared)) if len(hits) > 1 else None


def drifts_of_the_verdicts(record: Record) -> list[Drift]:
    trials, correct, wrong = in_stretches(record.tally.so_far(record.tally.timeline), _TESTED_STRETCHES).T
    hits_of = {"wrong_rate": wrong, "success": correct}
    found = [_movement(record, name, trials, *_shares(hits, trials)) for name, hits in hits_of.items()]
    return [drift for drift in found if drift]


def drifts_of_the_rates(record: Record) -> list[Drift]:
    """From the blocks that a run has logged: the share of heralds that click, and the herald rate."""
    if len(record.course.blocks) < 2 or not record.plan.model.heralded:
        return []
    detectors = record.plan.model.detectors
    by_block = np.array([[block.clicks.get(name, 0) for name in detectors] for block in record.course.blocks])
    clicks = in_stretches(by_block, _FITTED_STRETCHES)
    rows = [
        [b.trials, sum(b.events), b.events[LOST], b.clicks.get("herald", 0), b.counted_s] for b in record.course.blocks
    ]
    trials, events, lost, heralds, seconds = in_stretches(np.array(rows), _FITTED_STRETCHES).T
    series = {"efficiency": _shares(events - lost, events)}
    if heralds.all() and seconds.all():
        series["herald_rate_hz"] = heralds / seconds, heralds**0.5 / seconds
        harmless_hz = _harmless_light_hz(record, heralds / seconds, float(clicks[0].sum() / seconds[0]))
        for name, counted in zip(detectors, clicks.T, strict=True):
            series[f"rate_hz.{name}"] = counted / seconds, harmless_hz / _CLEAR_SIGMAS
    found = []
    for name, (values, errors) in series.items():
        # Many stretches get many chances, so each needs a wide margin.
        margins = np.hypot(1.5 * errors, _CLEAR_CHANGE_OF_A_RATE.get(name, 0.0) * values[0] / _CLEAR_SIGMAS)
        found.append(_movement(record, name, trials, values, margins))
    return [drift for drift in found if drift]


def _harmless_light_hz(record: Record, heralds_hz: Floats, together_hz: float) -> Floats:
    """A detector's rate has moved only beyond what the source and the mix of settings can do, and where it matters.

    Clicks are also counted while the bench waits at one setting, which may send all of the light to one detector.
    """
    model = record.plan.model
    matters_hz = _ACCIDENTALS_THAT_MATTER / (model.window_ns * 1e-9)
    efficiencies = [efficiency for efficiency in model.efficiency.values() if efficiency > 0] or [1.0]
    all_light_hz = together_hz * max(efficiencies) / min(efficiencies)
    return np.asarray(matters_hz + all_light_hz * np.maximum(heralds_hz / heralds_hz[0], 1))


def _shares(hits: Counts, tries: Counts) -> tuple[Floats, Floats]:
    """With their errors."""
    steadied = (hits + 1) / (tries + 2)
    return hits / tries, np.sqrt(steadied * (1 - steadied) / tries)


def _movement(record: Record, parameter: str, trials: Counts, values: Floats, errors: Floats) -> Drift | None:
    """From the first stretch to the furthest, if any has clearly moved. The stretches reach to the run's end."""
    moved = values - values[0]
    sigmas = moved / np.maximum(np.hypot(errors, errors[0]), 1e-12)
    furthest = int(np.argmax(abs(moved) * (abs(sigmas) > _CLEAR_SIGMAS)))
    if not furthest:
        return None
    # Go back from there for as long as the stretches lie on the same side, clear of the start.
    onset = furthest
    while sigmas[onset - 1] * np.sign(moved[furthest]) > _CLEAR_SIGMAS - 1:
        onset -= 1
    before = int(record.tally.totals[0] - trials[onset:].sum())
    from_trial, by_trial, from_s = _by_the_blocks(record, before + 1, before + int(trials[onset]))
    return Drift(
        parameter=parameter,
        start=float(values[0]),
        furthest=float(values[furthest]),
        from_trial=from_trial,
        by_trial=by_trial,
        from_s=from_s,
    )


def _by_the_blocks(record: Record, first: int, last: int) -> tuple[int, int, float | None]:
    """The first and last trial of a stretch, and the time until it, as far as the run's blocks tell them."""
    ends = np.cumsum([0, *(block.trials for block in record.course.blocks)])
    if ends[-1] != record.tally.totals[0]:
        return first, last, None
    if record.schedule == "batched":
        # The trials of a block are under way together, so their numbers do not tell the time within it.
        first, last = int(ends[ends.searchsorted(first) - 1]) + 1, int(ends[ends.searchsorted(last)])
    seconds = np.cumsum([0, *(block.seconds for block in record.course.blocks)])
    return first, last, float(np.interp(first - 1, ends, seconds))


def drifting_cause(record: Record, *, of_an_efficiency: bool) -> Drift | None:
    """The parameter that, fitted anew in each stretch, explains the photons of all. None if no one parameter does.

    The fit sees only the photons that went into trials. `of_an_efficiency` says that the share of those moved too.
    """
    counts = in_stretches(record.tally.so_far(record.tally.outcome_timeline), _FITTED_STRETCHES)
    trials = in_stretches(record.tally.so_far(record.tally.timeline), _FITTED_STRETCHES)[:, 0]
    grids = {name: grid for name, grid in candidates(record).items() if name.startswith(_CAN_DRIFT)}
    if "visibility" in grids:
        # The phase may drift past a quarter of a fringe, where V·cos δ turns negative.
        grids["visibility"] = np.union1d(grids["visibility"], -grids["visibility"])
    fits = {name: _fit_each_stretch(record, name, grid, counts) for name, grid in grids.items()}
    deviances = {name: _total_deviance(stretches) for name, stretches in fits.items()}
    # Of equal ones, the commoner fault leads.
    ranked = sorted(deviances, key=lambda name: max(deviances[name], min(deviances.values()) + 1))
    lossy = [name for name in ranked if name.startswith("efficiency") and of_an_efficiency]
    best, *others = lossy if lossy and deviances[lossy[0]] < deviances[ranked[0]] + 2 * _AS_GOOD else ranked
    # A drift goes on within each stretch too, so the fit is held to a tenth of what it has explained, or to chance.
    freedom = max(int((counts > 0).sum() - counts.any(axis=-1).sum()) - len(counts), 1)
    steady = deviance(normalised(counts.sum(axis=0)), counts)
    if chdtrc(freedom, deviances[best]) < _FITS_ABOVE_P and deviances[best] - freedom > (steady - freedom) / 10:
        return None
    chosen, either_way = fits[best], False
    if best.startswith("offsets_deg"):
        chosen, either_way = _on_one_side(record, best, grids[best], counts, chosen)
    values = np.array([fit.values[best] for fit in chosen])
    errors = abs(values - values[0]) / _sigmas_from_the_first(record, best, grids[best], counts, chosen)
    drift = _movement(record, best, trials, values, errors)
    rivals = [name for name in others if deviances[name] < deviances[best] + _AS_GOOD]
    return replace(drift, rivals=rivals, either_way=either_way) if drift else None


def _on_one_side(record: Record, name: str, grid: Floats, counts: Counts, free: list[Fit]) -> tuple[list[Fit], bool]:
    """At a null, a plate that is off looks the same either way, so each stretch alone may pick its sign by chance.

    All stretches together decide it, unless the plate has clearly been on both sides. Also says if they cannot.
    """
    middle = believed(record, name)
    sides = [
        _fit_each_stretch(record, name, np.union1d(side, [middle]), counts)
        for side in (grid[grid > middle], grid[grid < middle])
    ]
    better, worse = sorted(sides, key=_total_deviance)
    # A free sign in each stretch gains about 1 by chance.
    if _total_deviance(better) > _total_deviance(free) + len(counts) + _AS_GOOD:
        return free, False
    return better, _total_deviance(worse) < _total_deviance(better) + _AS_GOOD


def _sigmas_from_the_first(record: Record, name: str, grid: Floats, counts: Counts, fits: list[Fit]) -> Floats:
    """By how much worse one value fits each stretch and the first together. A fit's own error fails at a null."""
    pairs = np.stack([np.broadcast_to(counts[0], counts.shape), counts], axis=1)
    together = np.array([fit.deviance for fit in _fit_each_stretch(record, name, grid, pairs)])
    apart = np.array([fit.deviance for fit in fits]) + fits[0].deviance
    return np.asarray(np.sqrt(np.maximum(together - apart, 1e-6)))


def _total_deviance(fits: list[Fit]) -> float:
    return sum(fit.deviance for fit in fits)


def _fit_each_stretch(record: Record, name: str, grid: Floats, counts: Counts) -> list[Fit]:
    # How often each setting was used, by [row, choice, state].
    used = record.tally.on_policy.sum(axis=-1, keepdims=True) + 1e-9

    def shares(values: Mapping[str, float]) -> Floats:
        _, by_row = responses_with(record, values)
        return normalised((used * record.as_the_policy_saw(by_row, record.plan.machine.rows)).sum(axis=0))

    on_the_grid = [shares({name: value}) for value in grid.tolist()]
    bounds = {name: (float(grid.min()), float(grid.max()))}
    fits = []
    for stretch in counts:
        start = grid[np.argmin([deviance(expected, stretch) for expected in on_the_grid])]
        fits.append(fit_counts(shares, stretch, {name: float(start)}, bounds))
    return fits
