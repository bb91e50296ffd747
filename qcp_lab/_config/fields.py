"""The building blocks of the config's models."""

from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from qcp_protocols.optics import LAYOUTS

from .._files.words import did_you_mean


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _a_bare_heading_is_empty(cls, value: Any) -> Any:
        return {} if value is None else value


class KeyProblem(ValueError):
    """A key that does not fit the others. `key` is dotted, and relative to the section that raises this."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


def _not_a_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    return value


def any_case(value: Any) -> Any:
    return value.strip().lower().replace("_", "-") if isinstance(value, str) else value


def _for_each_detector(value: Any) -> Any:
    """For a section that is checked alone. In a whole config, `Config` has done this for its layout."""
    return value if isinstance(value, dict) else dict.fromkeys(LAYOUTS["two-plate"].detectors, value)


AnyCase = BeforeValidator(any_case)
_Numeric = BeforeValidator(_not_a_truth_value)

Real = Annotated[float, Field(ge=-1e12, le=1e12), _Numeric]
Share = Annotated[float, Field(ge=0, le=1), _Numeric]
Amount = Annotated[float, Field(ge=0, le=1e12), _Numeric]
Positive = Annotated[float, Field(ge=1e-9, le=1e12), _Numeric]
Whole = Annotated[int, _Numeric]
BY_DETECTOR = ("efficiency", "efficiency_error", "dark_rate_hz")
"""The keys of `bench` that take one number, or one for each detector."""
EVERY_OTHER = "(every other detector)"
"""Holds such a number while an override changes one detector, and the layout is not yet known."""
Detector = Literal["zero", "phi", "inconclusive", "conclusive"]
Role = Literal["herald", "zero", "phi", "inconclusive", "conclusive"]
ElementName = Literal["prepare", "tap", "input", "filter", "analyzer", "phase"]
Shares = Annotated[
    dict[Detector, Share], BeforeValidator(_for_each_detector, json_schema_input_type=float | dict[Detector, float])
]
Amounts = Annotated[
    dict[Detector, Amount], BeforeValidator(_for_each_detector, json_schema_input_type=float | dict[Detector, float])
]


def key(description: str, default: Any = ..., **constraints: Any) -> Any:
    """A key with its line in the reference. Without a default it is required."""
    return Field(default, description=description, **constraints)


def name_or(names: Any, other: type | tuple[type, ...], other_in_words: str) -> BeforeValidator:
    def check(value: Any) -> Any:
        value = any_case(value)
        value = int(value) if isinstance(value, str) and value.isascii() and value.isdigit() else value
        if value in get_args(names) or (isinstance(value, other) and not isinstance(value, bool)):
            return value
        raise ValueError(f"it must be a name or {other_in_words}. {did_you_mean(str(value), get_args(names))}")

    return BeforeValidator(check)
