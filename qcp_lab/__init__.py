"""Run a quantum change-point experiment, dry-run it on a mock bench, and analyse its logs.

The names in `__all__` are public. Modules that start with an underscore are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from qcp_protocols import InputError, QcpError

    from ._acquisition.check import CheckReport, check
    from ._acquisition.emulation import Emulation, emulate
    from ._acquisition.run import resume, run
    from ._acquisition.run_log import RunProgress
    from ._analysis.result import RunResult
    from ._analyze import analyze
    from ._calibration.calibrate import calibrate
    from ._calibration.file import Calibration
    from ._config.loading import load_config
    from ._config.model import Config
    from ._errors import RunFailed, RunInterrupted, StorageError
    from ._files.export import export
    from ._files.scan import ScanFit, fit_scan
    from ._files.tag_summary import TagSummary, summarize_tags
    from ._init import init
    from ._predict import Prediction, angle_table, predict
    from ._report.figures import figures, save_figures, scan_figure
    from ._report.page import write_report

__all__ = [
    "Calibration",
    "CheckReport",
    "Config",
    "Emulation",
    "InputError",
    "Prediction",
    "QcpError",
    "RunFailed",
    "RunInterrupted",
    "RunProgress",
    "RunResult",
    "ScanFit",
    "StorageError",
    "TagSummary",
    "analyze",
    "angle_table",
    "calibrate",
    "check",
    "emulate",
    "export",
    "figures",
    "fit_scan",
    "init",
    "load_config",
    "predict",
    "resume",
    "run",
    "save_figures",
    "scan_figure",
    "summarize_tags",
    "write_report",
]

# Each name loads on first use, so that a prediction does not wait for QCoDeS and an analysis imports no driver.
_HOMES = {
    "qcp_protocols": ("InputError", "QcpError"),
    "._acquisition.check": ("CheckReport", "check"),
    "._acquisition.emulation": ("Emulation", "emulate"),
    "._acquisition.run": ("resume", "run"),
    "._acquisition.run_log": ("RunProgress",),
    "._analysis.result": ("RunResult",),
    "._analyze": ("analyze",),
    "._calibration.calibrate": ("calibrate",),
    "._calibration.file": ("Calibration",),
    "._config.loading": ("load_config",),
    "._config.model": ("Config",),
    "._errors": ("RunFailed", "RunInterrupted", "StorageError"),
    "._files.export": ("export",),
    "._files.scan": ("ScanFit", "fit_scan"),
    "._files.tag_summary": ("TagSummary", "summarize_tags"),
    "._init": ("init",),
    "._predict": ("Prediction", "angle_table", "predict"),
    "._report.figures": ("figures", "save_figures", "scan_figure"),
    "._report.page": ("write_report",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(home, __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
