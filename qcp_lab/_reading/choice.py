"""Which runs of a database are wanted: by id, name and date."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, time

from qcp_protocols import InputError

from .._storage.listing import RunEntry

When = date | datetime | str


@dataclass(frozen=True, kw_only=True)
class Choice:
    run_ids: Sequence[int] = ()
    name: str | None = None
    since: datetime | None = None
    until: datetime | None = None
    only_latest: bool = False
    """Whether only the last of those runs is wanted. It is read even if it is excluded."""

    @property
    def is_of_all(self) -> bool:
        return not self.run_ids and self.name is None and self.since is None and self.until is None

    def fits(self, entry: RunEntry) -> bool:
        """By name and date."""
        started = datetime.fromisoformat(entry.started)
        pattern = ".*".join(map(re.escape, (self.name or "").split("*")))
        is_named = self.name is None or re.fullmatch(pattern, entry.name, re.DOTALL) is not None
        return is_named and (self.since or started) <= started <= (self.until or started)


def moment(when: When | None, *, is_end: bool) -> datetime | None:
    """A day runs from midnight to midnight by this computer's clock, and a minute has all its seconds."""
    if when is None:
        return None
    try:
        if isinstance(when, str):
            when = date.fromisoformat(when) if len(when) <= len("2026-12-21") else datetime.fromisoformat(when)
        if not isinstance(when, datetime):
            when = datetime.combine(when, time.max if is_end else time.min)
        elif is_end and not when.second:
            when = when.replace(second=59)
        return when.astimezone()
    except (ValueError, OverflowError, OSError) as error:
        raise InputError(
            f"{when} is not a date. Give one like 2026-12-21, or with a time: 2026-12-21T18:00."
        ) from error
