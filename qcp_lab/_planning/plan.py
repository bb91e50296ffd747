"""What a run will do and what should come of it, fixed before anything moves."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

import qcp_protocols as qp
from qcp_protocols.arrays import Floats, Integers
from qcp_protocols.optics import BenchModel, Readout
from qcp_protocols.theory import LOST, ZERO, LostPhoton, Machine, Strategy, Tilt, by_click, ideal_response

from .._config.protocol import usual_wrong_costs

KEEP_ALL = (1.0, 1.0, 1.0)
_CLEAR_SIGMAS = 4.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan:
    """One run's settings and their predicted response. A setting has a strength, angles and a readout."""

    n: int
    overlap: float
    strategy: Strategy
    wrong_costs: float
    """λ of the score."""
    allow_no_change: bool
    lost_photon: LostPhoton
    change_point: str | int
    model: BenchModel
    response: Floats
    """By [setting, state, outcome]."""
    response_photons: float = math.inf
    """The events behind each measured row of the response. Infinite where it is a model's."""
    settling_losses: tuple[float, ...] = ()
    """Of a source that does not wait: the chances that a photon is too soon, without and with a change before it."""
    sees_multi: bool = True
    """Whether the detector tells a herald with two clicks from two events. The run finds that out."""
    kept_shares: tuple[float, ...] = KEEP_ALL
    """By click: the share that the policy gets to see."""
    rounding_deg: Mapping[str, Floats] = field(default_factory=dict)
    """By [setting, state]: how far a dial's marks or a DAC's steps keep an element from its angle."""

    @property
    def machine(self) -> Machine:
        return self.strategy.machine

    @property
    def guard(self) -> int | None:
        return self.strategy.guard

    @property
    def confirm(self) -> int:
        return self.strategy.confirm or 0

    @property
    def feed_forward(self) -> bool:
        return self.strategy.feed_forward

    @property
    def settings(self) -> int:
        """How many there are."""
        return len(self.strategy.strengths)

    @cached_property
    def readout(self) -> Readout:
        return self.model.optics.readout(self.overlap, self.strategy.strengths)

    @property
    def hypotheses(self) -> int:
        return self.n + 1 if self.allow_no_change else self.n

    @property
    def strengths(self) -> Floats:
        """By position, while armed."""
        return self.strategy.strengths[self.strategy.first_settings]

    @property
    def usual_setting(self) -> int:
        """That of a trial's first photon, which in a long string serves nearly all armed ones."""
        return int(self.strategy.first_settings[0])

    @cached_property
    def angles_deg(self) -> dict[str, Floats]:
        """Each element's angle by [setting, state]."""
        return self.model.angles_deg(self.overlap, self.strategy.strengths, self.strategy.tilts_deg)

    @property
    def reached_deg(self) -> dict[str, Floats]:
        return {name: angles + self.rounding_deg.get(name, 0.0) for name, angles in self.angles_deg.items()}

    @cached_property
    def predicted(self) -> qp.Verdicts:
        return self.verdicts(self.response)

    @cached_property
    def misfit(self) -> Floats:
        """What a measured response clearly has and the model lacks. A diagnosis must not take it for a new fault."""
        modelled = self.readout.outcomes(self.model.response(self.reached_deg))
        noise = np.sqrt((modelled + 1 / self.response_photons) / self.response_photons)
        return np.where(abs(self.response - modelled) > _CLEAR_SIGMAS * noise, self.response - modelled, 0.0)

    @cached_property
    def ideal(self) -> qp.Verdicts:
        return self.ideal_at(self.overlap)

    def ideal_at(self, overlap: float) -> qp.Verdicts:
        """Its strategy on a perfect bench that is set for this overlap."""
        strategy = self.strategy
        if overlap != self.overlap and strategy.follows_one_bit:
            strategy = self._strategy_for(overlap, strategy.name)
        strengths = strategy.strengths.clip(overlap, 1 / overlap if overlap else None)
        response = ideal_response(overlap, strengths)
        if any(strategy.tilt) and (overlap or self.model.optics.arm):
            response = modelled_response(overlap, strengths, strategy.tilts_deg, self.model.perfect())
        return strategy.machine.predict(response, "retry")

    @property
    def never_named(self) -> list[int]:
        """At x = 1/c, |0⟩ always gives I. So a string that starts there is unarmed at its second photon."""
        return list((np.flatnonzero(self.ideal.right < 1e-12) + 1).tolist()) if 0 < self.overlap < 1 else []

    @property
    def prepared_overlap(self) -> float:
        """By the bench as it is believed to be, with its retardance error and its dial."""
        return self.model.prepared_overlap(self.reached_deg["prepare"][0])

    def strengths_for(self, overlap: float, strategy: str | None = None) -> Floats:
        """What its strategy, or another, would use at this overlap. A list of strengths stays, as far as it can."""
        named: Any = strategy or self.strategy.name
        if named == "custom":
            return self.strengths.clip(overlap, 1 / overlap if overlap else None)
        seen = efficiency_seen(self.model, self.lost_photon)
        return qp.strengths(
            n=self.hypotheses, overlap=overlap, strategy=named, efficiency=seen, feed_forward=self.feed_forward
        )

    @property
    def follows_the_bench(self) -> bool:
        """Whether its strategy allows for the efficiencies."""
        is_the_best_control = self.strategy.name == "optimal" and not self.feed_forward
        return self.strategy.name == "loss-aware" or (is_the_best_control and self.lost_photon == "inconclusive")

    def with_strategy(self, name: str) -> Self:
        """With other strengths, on the same model."""
        return replace(self, strategy=self._strategy_for(self.overlap, name)).unrounded()

    def _strategy_for(self, overlap: float, name: str) -> Strategy:
        """With this plan's guard, confirmation and tilt."""
        strengths = self.strengths_for(overlap, name)
        plain = Strategy.one_bit(name, overlap, strengths, feed_forward=self.feed_forward, tilt=self.strategy.tilt)
        return plain.with_rule(self.guard, self.confirm)

    def with_confirm(self, confirm: int) -> Self:
        return replace(self, strategy=self.strategy.with_rule(self.guard, confirm))

    def with_tilt(self, tilt: Tilt) -> Self:
        """Another tilt has the model's response, since a calibration has not measured it."""
        if tilt == self.strategy.tilt:
            return self
        return replace(self, strategy=replace(self.strategy, tilt=tilt, tuned=())).on(self.model)

    def with_guard(self, guard: int | None) -> Self:
        return replace(self, strategy=self.strategy.with_rule(guard, self.confirm))

    @cached_property
    def global_efficiencies(self) -> Floats:
        return qp.global_efficiencies(n=self.hypotheses, overlap=self.overlap)

    @property
    def prior(self) -> Floats:
        """The probability of each change point."""
        if isinstance(self.change_point, int):
            certain = np.zeros(self.hypotheses)
            certain[self.change_point - 1] = 1.0
            return certain
        return np.full(self.hypotheses, 1 / self.hypotheses)

    @property
    def thins(self) -> bool:
        return self.kept_shares != KEEP_ALL

    @property
    def retries(self) -> bool:
        return self.lost_photon == "retry" and bool(self.response[..., LOST:].any())

    @property
    def post_selects(self) -> bool:
        """Whether some photons will be discarded. Without a herald, those that give no click are never seen."""
        return self.retries or self.thins or not self.model.heralded

    def rates(self, verdicts: qp.Verdicts | None = None) -> tuple[float, float]:
        """P_s and the wrong rate over this plan's change points: as predicted, or of these verdicts."""
        right, wrong = rates_of(verdicts or self.predicted, self.prior).tolist()
        return right, wrong

    @property
    def score(self) -> float:
        right, wrong = self.rates()
        return right - self.wrong_costs * wrong

    def as_counted(self, response: Floats, settings: Integers | None = None) -> Floats:
        """As this detector gives it. `settings` gives each row's setting, where the rows are not the plan's own."""
        if self.sees_multi:
            return response
        readout = self.readout if settings is None else Readout(self.readout.table[settings])
        return readout.outcomes(self.model.with_each_click_an_event(readout.clicks(response)))

    def thinned(self, response: Floats, settings: Integers | None = None) -> Floats:
        """Without the clicks that are discarded to balance the detectors. The rows no longer sum to 1.

        `settings` gives each row's setting, where the rows are not the plan's own.
        """
        return np.asarray(response * (self._kept if settings is None else self._kept[settings]))

    @cached_property
    def _kept(self) -> Floats:
        return self.readout.outcomes(np.tile([*self.kept_shares, 1.0, 1.0], (self.settings, 1, 1)))

    def verdicts(self, response: Floats) -> qp.Verdicts:
        """What this plan gives on a bench with that response."""
        if self.settling_losses:
            return self.machine.predict_with_settling(self.as_counted(response), self.settling_losses)
        return self.machine.predict(self.thinned(self.as_counted(response)), self.lost_photon)

    def verdicts_by_row(self, response: Floats) -> qp.Verdicts:
        """The same from a response by the machine's [row, choice, state, outcome]."""
        rows = self.machine.rows
        return self.machine.predict_by_row(self.thinned(self.as_counted(response, rows), rows), self.lost_photon)

    def balanced(self) -> Self:
        """Keeping η_min / η of each detector's clicks, so that all are as efficient as the worst."""
        worst = min(self.model.efficiency.values())
        shares = tuple(worst / one if one else 1.0 for one in by_click(self.model.efficiency).tolist())
        return replace(self, lost_photon="retry", kept_shares=shares)

    def refuse_if_endless(self) -> None:
        """Raise where some setting can never give the single click that the run would wait for."""
        self.verdicts(self.response)

    def on(self, model: BenchModel) -> Self:
        """The same strengths, with the response that another model gives."""
        is_rebuilt = (model.layout, model.zero_port) != (self.model.layout, self.model.zero_port)
        rounding_deg = {} if is_rebuilt else self.rounding_deg
        response = modelled_response(
            self.overlap, self.strategy.strengths, self.strategy.tilts_deg, model, rounding_deg
        )
        return replace(self, model=model, response=response, response_photons=math.inf, rounding_deg=rounding_deg)

    def unrounded(self) -> Self:
        return replace(self, rounding_deg={}).on(self.model)

    def with_more_settings(self, strengths: Sequence[float]) -> Self:
        """For a log that holds strengths which the policy never asks for."""
        strategy = replace(self.strategy, strengths=np.append(self.strategy.strengths, strengths))
        wider = replace(self, strategy=strategy).unrounded()
        wider.response[: len(self.response)] = self.response
        return replace(wider, response_photons=self.response_photons)

    def to_json(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in _PLAIN_FIELDS},
            **self.strategy.to_json(),
            "response": self.response.tolist(),
            "wrong_costs": self.wrong_costs,
            "settling_losses": self.settling_losses,
            "kept_shares": self.kept_shares,
            "rounding_deg": {name: angles.tolist() for name, angles in self.rounding_deg.items()},
            "model": asdict(self.model),
            "response_photons": self.response_photons if math.isfinite(self.response_photons) else None,
            **named_rates(*self.rates()),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        return cls(
            **{name: stored[name] for name in _PLAIN_FIELDS},
            strategy=Strategy.from_json(stored),
            response=np.array(stored["response"], float),
            model=BenchModel(**stored["model"] | {"modulators": tuple(stored["model"]["modulators"])}),
            response_photons=stored["response_photons"] or math.inf,
            # Older formats lack these.
            wrong_costs=stored.get("wrong_costs", usual_wrong_costs(stored["overlap"])),
            settling_losses=tuple(stored.get("settling_losses", ())),
            kept_shares=tuple(stored.get("kept_shares", KEEP_ALL)),
            rounding_deg={name: np.array(angles) for name, angles in stored.get("rounding_deg", {}).items()},
        )


_PLAIN_FIELDS = ("n", "overlap", "allow_no_change", "lost_photon", "change_point")


def rates_of(verdicts: qp.Verdicts, weights: Floats) -> Floats:
    """P_s and the wrong rate, where the change points have these weights."""
    return np.array([weights @ verdicts.right, weights @ verdicts.wrong])


def named_rates(success: float, wrong: float) -> dict[str, float]:
    return {"success_probability": success, "wrong_probability": wrong}


def efficiency_seen(model: BenchModel, lost_photon: LostPhoton) -> tuple[float, float]:
    """Of the outcomes 0 and φ, for a loss-aware strategy. Retrying hides loss, and leaves nothing to allow for."""
    if lost_photon == "retry" or not model.heralded:
        return 1.0, 1.0
    zero, phi, _ = by_click(model.efficiency, absent=by_click(model.efficiency)[ZERO]).tolist()
    return zero, phi


def modelled_response(
    overlap: float,
    strengths: Floats,
    tilts_deg: Floats,
    model: BenchModel,
    rounding_deg: Mapping[str, Floats] | None = None,
) -> Floats:
    """The paper's measurement plus what its tilt and the imperfections change, by [setting, state, outcome].

    Taken from the angles alone, a wrong angle formula would spoil the prediction and the mock alike, and a dry run
    would agree.
    """
    angles, perfect = model.angles_deg(overlap, strengths), model.perfect()
    readout = model.optics.readout(overlap, strengths)
    intended = readout.clicks(ideal_response(overlap, strengths))[..., :LOST]
    tilted = model.angles_deg(overlap, strengths, tilts_deg) if tilts_deg.any() else angles
    reached = {name: angle + (rounding_deg or {}).get(name, 0.0) for name, angle in tilted.items()}
    shares = intended + (model.shares(reached) - perfect.shares(angles))
    return readout.outcomes(model.clicks(np.maximum(shares, 0.0)))


def with_efficiency_errors(model: BenchModel, measured: Mapping[Any, float], errors: Mapping[str, float]) -> BenchModel:
    """A model that has a calibration's efficiencies gets their errors too, unless the config gives larger ones."""
    if model.efficiency != measured:
        return model
    larger = {
        name: max(errors.get(f"efficiency.{name}", 0.0), model.efficiency_error.get(name, 0.0))
        for name in model.detectors
    }
    return replace(model, efficiency_error=larger)
