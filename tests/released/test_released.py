"""A program that was written against a release keeps working."""

from pathlib import Path

import pytest

from released.surface import surface


@pytest.mark.slow
def test_all_that_a_release_offered_is_still_there():
    lists = [path.read_text(encoding="utf-8").splitlines() for path in Path(__file__).parent.glob("*.txt")]
    released = {line for lines in lists for line in lines}
    assert "qcp_lab.run" in released
    assert sorted(released - surface()) == []
