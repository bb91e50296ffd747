"""Run a quantum change-point experiment, dry-run it on a mock bench, and analyse its logs.

The names in `__all__` are public. Modules that start with an underscore are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from qcp_protocols import InputError, QcpError

    from ._acquisition.errors import RunFailed, RunInterrupted
    from ._acquisition.resume import resume
    from ._acquisition.run import run
    from ._acquisition.run_log import RunProgress
    from ._analysis.pooling import Pool, pool
    from ._analysis.result import RunResult
    from ._analysis.runs import Runs
    from ._analyze.analyze import analyze
    from ._analyze.export import export
    from ._bench.emulation import Emulation, emulate
    from ._bench.gateware import Gateware, gateware
    from ._calibration.align import align
    from ._calibration.aligner import AlignReading
    from ._calibration.calibrate import calibrate
    from ._calibration.check import CheckReport, check
    from ._calibration.meter import CalibrationProgress
    from ._config.examples import init
    from ._config.loading import load_config
    from ._config.model import Config
    from ._files.errors import StorageError
    from ._live.align_page import align_page
    from ._planning.angle_table import angle_table
    from ._planning.calibration import Calibration
    from ._planning.predict import Prediction, predict
    from ._records.origin import Exclusion
    from ._report.calibration_page import write_calibration_report
    from ._report.figures import figures, save_figures
    from ._report.methods import methods, write_methods
    from ._report.page import write_report
    from ._report.rows import to_dataframe
    from ._report.scan_figure import scan_figure
    from ._report.table import write_table
    from ._scans.fit import ScanFit, fit_scan
    from ._storage.listing import RunEntry, list_runs
    from ._storage.notes import note
    from ._time_tags.summary import TagSummary, summarize_tags

__all__ = [
    "AlignReading",
    "Calibration",
    "CalibrationProgress",
    "CheckReport",
    "Config",
    "Emulation",
    "Exclusion",
    "Gateware",
    "InputError",
    "Pool",
    "Prediction",
    "QcpError",
    "RunEntry",
    "RunFailed",
    "RunInterrupted",
    "RunProgress",
    "RunResult",
    "Runs",
    "ScanFit",
    "StorageError",
    "TagSummary",
    "align",
    "align_page",
    "analyze",
    "angle_table",
    "calibrate",
    "check",
    "emulate",
    "export",
    "figures",
    "fit_scan",
    "gateware",
    "init",
    "list_runs",
    "load_config",
    "methods",
    "note",
    "pool",
    "predict",
    "resume",
    "run",
    "save_figures",
    "scan_figure",
    "summarize_tags",
    "to_dataframe",
    "write_calibration_report",
    "write_methods",
    "write_report",
    "write_table",
]

# Each name loads on first use, so that a prediction does not wait for QCoDeS and an analysis imports no driver.
_HOMES = {
    "qcp_protocols": ("InputError", "QcpError"),
    "._calibration.check": ("CheckReport", "check"),
    "._bench.emulation": ("Emulation", "emulate"),
    "._bench.gateware": ("Gateware", "gateware"),
    "._acquisition.run": ("run",),
    "._acquisition.resume": ("resume",),
    "._acquisition.run_log": ("RunProgress",),
    "._analysis.result": ("RunResult",),
    "._analyze.analyze": ("analyze",),
    "._calibration.calibrate": ("calibrate",),
    "._planning.calibration": ("Calibration",),
    "._config.loading": ("load_config",),
    "._config.model": ("Config",),
    "._acquisition.errors": ("RunFailed", "RunInterrupted"),
    "._files.errors": ("StorageError",),
    "._analyze.export": ("export",),
    "._scans.fit": ("ScanFit", "fit_scan"),
    "._time_tags.summary": ("TagSummary", "summarize_tags"),
    "._config.examples": ("init",),
    "._planning.predict": ("Prediction", "predict"),
    "._planning.angle_table": ("angle_table",),
    "._report.figures": ("figures", "save_figures"),
    "._report.scan_figure": ("scan_figure",),
    "._calibration.meter": ("CalibrationProgress",),
    "._report.calibration_page": ("write_calibration_report",),
    "._calibration.aligner": ("AlignReading",),
    "._calibration.align": ("align",),
    "._live.align_page": ("align_page",),
    "._report.page": ("write_report",),
    "._analysis.pooling": ("Pool", "pool"),
    "._analysis.runs": ("Runs",),
    "._records.origin": ("Exclusion",),
    "._report.methods": ("methods", "write_methods"),
    "._report.rows": ("to_dataframe",),
    "._report.table": ("write_table",),
    "._storage.listing": ("RunEntry", "list_runs"),
    "._storage.notes": ("note",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(home, __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
