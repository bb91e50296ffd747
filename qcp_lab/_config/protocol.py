"""The section `protocol`, and the runs that its lists stand for."""

import itertools
import math
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from qcp_protocols import InputError, strengths
from qcp_protocols.theory import MAX_CONFIRM, MAX_GUARD, MAX_N, NO_TILT, StrategyName, Tilt

from .fields import KeyProblem, Positive, Real, Section, Share, Whole, key, name_or

MAX_RUNS = 1_000
HIGH_WRONG_SHARE = 0.02
MAX_TILT_DEG = 5.0
MAX_TUNED_N = 10_000
_A_SWEEP = Field(min_length=1, max_length=MAX_RUNS)
_Length = Annotated[Whole, Field(ge=2, le=MAX_N)]
_Guard = Annotated[Whole, Field(ge=1, le=MAX_GUARD)]
_NAME_OR_LIST = name_or(StrategyName, (list, tuple), "a list of strengths or of names")


def _with_its_names_checked(value: Any) -> Any:
    """A text that is no number is meant as a name."""
    check: Any = _NAME_OR_LIST.func
    is_named = isinstance(value, list | tuple) and any(isinstance(one, str) and one[:1].isalpha() for one in value)
    return [check(one) for one in value] if is_named else check(value)


class Point(NamedTuple):
    """One run of a sweep."""

    n: int
    strategy: StrategyName | tuple[float, ...]
    overlap: float
    feed_forward: bool


class TiltConfig(Section):
    """Two angles that are [added to `analyzer`](exact.md#tilt-the-analyzer), in degrees."""

    probing: Real = key("At every strength but c.", 0.0, ge=-MAX_TILT_DEG, le=MAX_TILT_DEG)
    waiting: Real = key("At the strength c.", 0.0, ge=-MAX_TILT_DEG, le=MAX_TILT_DEG)


def usual_wrong_costs(overlap: float) -> float:
    """To name the first φ, whatever came before, is wrong about c² of the time. Near λ = 1/c², that would pay."""
    return max(10.0, 2.5 / overlap**2) if overlap > 1e-6 else 10.0


class ProtocolConfig(Section):
    """The problem and the strategy. Lists give a sweep, with one run for each combination."""

    n: _Length | Annotated[list[_Length], _A_SWEEP] = key("The number of photons in a trial, from 2, or a list.")
    overlap: Real | Annotated[list[Real], _A_SWEEP] = key("The overlap c = ⟨0|φ⟩, from 0 to 1, or a list.")
    strategy: Annotated[StrategyName | list[Real] | list[StrategyName], BeforeValidator(_with_its_names_checked)] = key(
        "The strength to use while armed. Name a [strategy](physics.md#the-strategies), or list several names, or list "
        "n − 1 strengths. With `allow_no_change`, list n. On the layout `one-plate`, the default is `projective`.",
        "optimal",
    )
    feed_forward: bool | Annotated[list[bool], _A_SWEEP] = key(
        "False gives the [control](advantage.md), whose strengths are fixed in advance. `[true, false]` runs both.",
        True,
    )
    allow_no_change: bool = key("Allows strings with no change. Their change point is called n + 1.", False)
    guard: Annotated[_Guard | Literal["auto"], name_or(Literal["auto"], (int, float), "a whole number")] | None = key(
        "The [guard](exact.md#set-a-guard) withholds a verdict if the 0 before it came after at least this many "
        "inconclusive outcomes in a row. `auto` chooses one for each run, from its prediction. A control has none "
        "but a tuned one. "
        "Left out: nothing is withheld, as in the paper.",
        None,
    )
    confirm: Annotated[Whole, Field(ge=0, le=MAX_CONFIRM)] | None = key(
        "A φ is the verdict only if this many more photons [give no 0](exact.md#confirm-each-verdict). It holds for a "
        "control too. Left out: 0, as in the paper.",
        None,
    )
    tilt_deg: TiltConfig | None = key("Left out: no tilt.", None)
    tune: bool = key(
        "Gives each run, and each control, the guard, confirmation and tilt with the [highest predicted "
        "score](advantage.md#tuning). One that the config gives is kept.",
        False,
    )
    wrong_costs: Positive | None = key(
        "λ of the score P_s − λ · wrong rate: what one wrong verdict costs in right ones. Left out: 2.5/c², and at "
        "least 10.",
        None,
    )
    max_wrong_share: Share = key(
        "The share of wrong verdicts, among all verdicts, that `guard: auto` and `predict` aim to stay within.",
        HIGH_WRONG_SHARE,
        lt=1,
    )

    @property
    def tilt(self) -> Tilt:
        return Tilt(self.tilt_deg.probing, self.tilt_deg.waiting) if self.tilt_deg else NO_TILT

    @property
    def overlaps(self) -> list[float]:
        return _as_a_list(self.overlap)

    @property
    def lengths(self) -> list[int]:
        return _as_a_list(self.n)

    @property
    def hypotheses(self) -> int:
        """Of the longest string."""
        return max(self.lengths) + self.allow_no_change

    @property
    def points(self) -> list[Point]:
        """In the order of the runs. A control follows its run."""
        return list(itertools.starmap(Point, itertools.product(*self._lists())))

    @property
    def is_a_sweep(self) -> bool:
        """Even where each list has one entry."""
        return self._names_several or any(isinstance(one, list) for one in (self.n, self.overlap, self.feed_forward))

    @property
    def _names_several(self) -> bool:
        return isinstance(self.strategy, list) and any(isinstance(one, str) for one in self.strategy[:1])

    def _lists(self) -> list[list[Any]]:
        is_named = isinstance(self.strategy, str) or self._names_several
        strategies = _as_a_list(self.strategy) if is_named else [tuple(self.strategy)]
        return [self.lengths, strategies, self.overlaps, _as_a_list(self.feed_forward)]

    @model_validator(mode="after")
    def _is_a_measurement(self) -> Self:
        sizes = [len(values) for values in self._lists() if len(values) > 1]
        if math.prod(sizes) > MAX_RUNS:
            runs = f"{' × '.join(map(str, sizes))} = {math.prod(sizes):,}"
            raise KeyProblem("", f"has lists that make {runs} runs, and a sweep may have {MAX_RUNS:,}. Split it")
        if self.tune and max(self.lengths) > MAX_TUNED_N:
            raise KeyProblem("tune", f"takes n up to {MAX_TUNED_N:,}. Tune for that, and give the config what it chose")
        for n, strategy, overlap, _ in self.points:
            if not 0 <= overlap <= 1:
                raise KeyProblem("overlap", f"is {overlap:g}, but it is ⟨0|φ⟩ and lies between 0 and 1")
            try:
                if not isinstance(strategy, str):
                    strengths(n=n + self.allow_no_change, overlap=overlap, strategy=strategy)
            except InputError as error:
                raise KeyProblem("strategy", f"does not fit. {error}") from error
        return self


def _as_a_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
