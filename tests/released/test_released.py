"""A program that was written against a release keeps working."""

from dataclasses import MISSING, fields
from pathlib import Path

import pytest

import qcp_lab
from released.surface import surface


@pytest.mark.slow
def test_all_that_a_release_offered_is_still_there():
    lists = [path.read_text(encoding="utf-8").splitlines() for path in Path(__file__).parent.glob("*.txt")]
    released = {line for lines in lists for line in lines}
    assert "qcp_lab.run" in released
    assert sorted(released - surface()) == []


@pytest.mark.parametrize("kind", [qcp_lab.RunResult, qcp_lab.Prediction])
def test_a_released_result_needs_no_new_public_argument(kind):
    released = Path(__file__).with_name("d95fe51.txt").read_text(encoding="utf-8").splitlines()
    required = [one.name for one in fields(kind) if one.default is MISSING and one.default_factory is MISSING]
    assert [name for name in required if not name.startswith("_") and f"{kind.__name__}.{name}" not in released] == []
