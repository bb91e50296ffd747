"""The scans of a calibration of format 1, which only the database holds."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qcp_protocols import InputError, Outcome

from .._files.databases import is_database
from .._planning.calibration import Calibration, StoredScan
from .reader import read_log


def with_its_scans(calibration: Calibration, database: Path | None) -> Calibration:
    """Without `database`, they are looked for in those beside the calibration's folder."""
    if calibration.scans:
        return calibration
    beside = calibration.path.resolve().parent.parent.glob("*.db") if calibration.path else ()
    for path in [database] if database else sorted(filter(is_database, beside)):
        with read_log(path) as log:
            datasets = [log.small_dataset(guid) for guid in calibration.scan_guids]
        if all(datasets):
            return calibration.model_copy(update={"scans": [_scan(calibration, *one) for one in datasets if one]})
    where = f"{database} does not hold them" if database else "no database beside its folder holds them"
    raise InputError(f"The scans of {calibration.path} are in a database, and {where}. Name the right one with --db.")


def _scan(calibration: Calibration, name: str, columns: Mapping[str, list[Any]]) -> StoredScan:
    counts = zip(*(columns[f"counts_{outcome.name.lower()}"] for outcome in Outcome), strict=True)
    return StoredScan.model_validate(
        {
            "element": name.removeprefix("scan of ").split()[0],
            "values": {element: columns[element] for element in calibration.elements},
            "counts": list(counts),
        }
    )
