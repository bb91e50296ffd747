"""Which part to realign: fit the bench model to the counts, one cause at a time."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from qcp_protocols.arrays import Floats

from .._records.record import Record
from .cause_wording import Cause
from .causes import believed, candidates, response_with
from .fitting import Fit, deviance, fit_counts
from .statistics import settings_p_value

_MAX_CAUSES = 5
# In deviance, which is the square of a distance in standard deviations.
_WORTH_A_CAUSE = 12.0
_AS_GOOD = 9.0


@dataclass(frozen=True, kw_only=True)
class Diagnosis:
    causes: list[Cause]
    """The likeliest first, each followed by its rivals."""
    explains: bool
    """Whether the counts agree with the model once those causes are in it."""


def diagnose(record: Record, level: float, *, ruled_out: Collection[str] = ()) -> Diagnosis:
    """Add the cause that helps most until the counts agree, and then ask of each what else would do as well."""
    search = _Search(record, ruled_out)
    fit = search.fit({})
    while len(fit.values) < _MAX_CAUSES and not search.agrees(fit, level):
        best = search.additions(fit.values)[0]
        if fit.deviance - best.deviance < _WORTH_A_CAUSE:
            break
        fit = search.pruned(best)

    causes = _from_the_audit(record)
    for parameter in sorted(fit.values, key=lambda name: -search.without(fit, name).deviance):
        causes.append(search.cause(fit, parameter))
        others = {name: value for name, value in fit.values.items() if name != parameter}
        for rival in search.additions(others):
            name = list(rival.values)[-1]
            known = name in fit.values or any(cause.parameter == name for cause in causes)
            if not known and rival.deviance < fit.deviance + _AS_GOOD:
                causes.append(search.cause(rival, name, rival_of=parameter))
    return Diagnosis(causes=causes, explains=bool(causes) and search.agrees(fit, level))


def _from_the_audit(record: Record) -> list[Cause]:
    """Where the log itself shows wrong strengths there is nothing to fit."""
    tally = record.tally
    if not tally.violations:
        return []
    # Judged on the photons that needed feed-forward to leave the first choice, unless all of those were right.
    among = np.arange(tally.off_policy.shape[1]) != record.plan.machine.first_choice
    if not tally.off_policy[:, among].any():
        among[:] = True
    failed = int(tally.off_policy[:, among].sum())
    total = failed + int(tally.on_policy[:, among].sum())
    error = math.sqrt(max(failed * (total - failed) / total, 1.0)) / total
    meant = believed(record, "feed_forward")
    return [Cause(parameter="feed_forward", estimate=abs(meant - failed / total), error=error, believed=meant)]


class _Search:
    def __init__(self, record: Record, ruled_out: Collection[str]) -> None:
        self._record, self._counts = record, record.tally.counts
        self._grids = {name: grid for name, grid in candidates(record).items() if name not in ruled_out}
        self._bounds = {name: (float(grid.min()), float(grid.max())) for name, grid in self._grids.items()}
        self._additions: dict[frozenset[str], list[Fit]] = {}

    def _model(self, values: Mapping[str, float]) -> Floats:
        return self._record.observable(response_with(self._record, values))

    def fit(self, start: Mapping[str, float]) -> Fit:
        return fit_counts(self._model, self._counts, start, self._bounds)

    def agrees(self, fit: Fit, level: float) -> bool:
        return settings_p_value(self._record, response_with(self._record, fit.values)) >= level

    def additions(self, values: Mapping[str, float]) -> list[Fit]:
        """The fit with each further cause, best first. Of equal ones, the commoner fault leads."""
        if frozenset(values) not in self._additions:
            fits = [self._with_one_more(values, name) for name in self._grids if name not in values]
            least = min(fit.deviance for fit in fits)
            self._additions[frozenset(values)] = sorted(fits, key=lambda fit: max(fit.deviance, least + 1))
        return self._additions[frozenset(values)]

    def _with_one_more(self, values: Mapping[str, float], name: str) -> Fit:
        starts = [{**values, name: float(value)} for value in self._grids[name]]
        starts.sort(key=lambda start: deviance(self._model(start), self._counts))
        # A plate looks alike on both sides of a null. With a tilt each setting has its own, and so a false minimum.
        has_false_minima = name.startswith("offsets_deg") and any(self._record.plan.strategy.tilt)
        return min(map(self.fit, starts[: 3 if has_false_minima else 1]), key=lambda fit: fit.deviance)

    def without(self, fit: Fit, parameter: str) -> Fit:
        return self.fit({name: value for name, value in fit.values.items() if name != parameter})

    def pruned(self, fit: Fit) -> Fit:
        """Without the earlier causes that the latest has made needless."""
        for parameter in list(fit.values)[:-1]:
            simpler = self.without(fit, parameter)
            if simpler.deviance - fit.deviance < _AS_GOOD:
                fit = simpler
        return fit

    def cause(self, fit: Fit, parameter: str, rival_of: str | None = None) -> Cause:
        estimate, before = fit.values[parameter], believed(self._record, parameter)
        if parameter.startswith("offsets_deg"):
            period = self._record.plan.model.optics.period_deg(parameter.partition(".")[2])
            estimate -= period * round((estimate - before) / period)
        return Cause(
            parameter=parameter, estimate=estimate, error=fit.errors[parameter], believed=before, rival_of=rival_of
        )
