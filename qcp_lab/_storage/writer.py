"""Writes one part of a run: its photons in array rows, and its progress beside them."""

from collections.abc import Mapping, Sequence
from typing import Any

from qcodes.dataset import InterDependencies_
from qcodes.parameters import ParamSpecBase

from .._records.photons import Photons
from .database import Database, to_text
from .format import FORMAT, PARAMETER_LABELS, ROW_PHOTONS, Progress, Status
from .reader import Part, StoredRun


class PartWriter:
    """Rows hold `ROW_PHOTONS` each, but for the last.

    A slow bench saves a few photons at a time, and each row costs 700 bytes. So short rows are merged, in the
    transaction that completes a full one.
    """

    def __init__(self, database: Database, run: StoredRun, parent_guid: str | None) -> None:
        specs = {name: ParamSpecBase(name, "array", label=label) for name, label in PARAMETER_LABELS.items()}
        # With a second dependent parameter, QCoDeS could not make a DataFrame of rows whose last is shorter.
        tree = {specs.pop("outcome"): tuple(specs.values())}
        self._database = database
        progress = Progress(setting_changes=0)
        self._dataset = dataset = database.create(
            "photons",
            experiment=run.header.name,
            simulated=run.simulated,
            parameters=InterDependencies_(dependencies=tree),
            metadata={
                "qcp_kind": "photons",
                "qcp_format": FORMAT,
                "qcp_status": "running",
                "qcp_header": to_text(run.header),
                "qcp_config": to_text(run.config),
                "qcp_plan": to_text(run.plan.to_json()),
                "qcp_calibration": to_text(run.calibration),
                "qcp_identities": to_text({}),
                "qcp_progress": to_text(progress),
            },
            parent_guid=parent_guid,
        )
        self.part = Part(run_id=dataset.run_id, guid=dataset.guid, table=dataset.table_name, progress=progress)
        """As it began."""
        self._full_rows = 0
        self._in_short_rows: list[Photons] = []
        database.checkpoint()

    def describe_bench(self, *, snapshot: str, identities: Mapping[str, str], simulated: bool) -> None:
        self._update(snapshot=snapshot, qcp_identities=to_text(identities), qcp_simulated=int(simulated))

    def replace_config(self, config: Mapping[str, Any]) -> None:
        self._update(qcp_config=to_text(config))

    def save(self, new: Sequence[Photons], progress: Progress, status: Status = "running") -> None:
        """Whole trials, with the progress that includes them. Any status but `running` closes the part."""
        short = [*self._in_short_rows, *new]
        merge = bool(short) and (status != "running" or sum(map(len, short)) >= ROW_PHOTONS)
        rows = list(new)
        if merge:
            photons = Photons.joined(short)
            rows = [photons[start : start + ROW_PHOTONS] for start in range(0, len(photons), ROW_PHOTONS)]

        def write() -> None:
            self._update(qcp_progress=to_text(progress), qcp_status=status)
            if merge:
                self._database.connection.execute(f'DELETE FROM "{self.part.table}" WHERE id > ?', (self._full_rows,))
            if rows:
                self._dataset.add_results([row.columns() for row in rows])

        self._database.write(write)
        if merge:
            short = [row for row in rows if len(row) < ROW_PHOTONS]
            self._full_rows += len(rows) - len(short)
        self._in_short_rows = short

    def close(self) -> None:
        self._database.write(self._dataset.mark_completed)

    def _update(self, **columns: str | int) -> None:
        assignments = ", ".join(f"{column} = ?" for column in columns)
        statement = f"UPDATE runs SET {assignments} WHERE run_id = ?"
        self._database.write(
            lambda: self._database.connection.execute(statement, (*columns.values(), self.part.run_id))
        )
