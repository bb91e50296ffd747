"""One thing that a reader is told of a run or a set of runs, and how much it weighs."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, get_args

Weight = Literal["problem", "caveat", "detail"]


@dataclass(frozen=True)
class Finding:
    """A problem says that something is wrong. A caveat could change the conclusion, and a detail cannot."""

    weight: Weight
    statement: str
    """One line."""
    explanation: str
    """The whole of it, which can be read without the statement."""


def finding(weight: Weight, explanation: str, statement: str | None = None) -> Finding:
    """The statement is the first sentence, unless one is given. One without numbers is said once for many runs."""
    first_sentence, stop, _ = explanation.partition(". ")
    return Finding(weight, statement or first_sentence + stop.strip(), explanation)


def by_weight(findings: Iterable[Finding]) -> list[Finding]:
    return sorted(findings, key=lambda one: get_args(Weight).index(one.weight))


def paragraph(findings: Iterable[Finding]) -> str:
    return " ".join(one.explanation for one in findings)
