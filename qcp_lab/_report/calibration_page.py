"""The report of a calibration: every scan with its fit and its residuals."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qcp_protocols.arrays import Floats, normalised
from qcp_protocols.optics import LAYOUTS, Drive

from .._analysis import calibration_wording
from .._analysis.fitting import deviance_residuals
from .._planning.calibration import Calibration, StoredScan, calibration_model
from .._planning.calibration_files import load_calibration
from .._planning.plan import modelled_response
from .._storage.scans import with_its_scans
from .html import check_page_name, write_page
from .style import BLUE, GREEN, VERMILION, entries_of, legend_beneath, styled, titled_canvas

_LOOKS = ((BLUE, "o"), (VERMILION, "s"), (GREEN, "^"))
"""By click."""
_CURVE_POINTS = 200
_RESPONSE = (
    "The response at the plan's settings, against the fitted model. These counts came after the fit, so they test it."
)


def write_calibration_report(
    calibration: Calibration | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    database: str | os.PathLike[str] | None = None,
) -> None:
    """One page with what a calibration found, and its scans. `calibration` may be the path of its file.

    A calibration of format 1 has its scans in a database. That is found beside its folder, or given as `database`.
    """
    if not isinstance(calibration, Calibration):
        calibration = load_calibration(Path(calibration))
    check_page_name(Path(path))
    calibration = with_its_scans(calibration, Path(database) if database else None)
    figures = [(_caption(calibration, scan), _scan_figure(calibration, scan)) for scan in calibration.scans]
    if calibration.responses:
        figures.append((_RESPONSE, _response_figure(calibration)))
    write_page(Path(path), "calibration.html", calibration=calibration, figures=figures, words=calibration_wording)


def _angles_deg(calibration: Calibration, values: Mapping[str, Any]) -> dict[str, Floats]:
    drives = {name: Drive(zero=one.zero, scale=one.scale) for name, one in calibration.elements.items()}
    return {name: drive.angle_deg(np.asarray(values[name], float)) for name, drive in drives.items()}


def _caption(calibration: Calibration, scan: StoredScan) -> str:
    angles = {name: float(angle[0]) for name, angle in _angles_deg(calibration, scan.values).items()}
    others = ", ".join(
        f"{name} at {math.remainder(angle, 180):z.1f}°" for name, angle in angles.items() if name != scan.element
    )
    # Both arms carry light once `prepare` and any `input` together leave the polarization off their axes.
    in_both_arms = abs(math.sin(math.radians(4 * (angles["prepare"] - angles.get("input", 0.0))))) > 0.5
    what = (
        f"The fringe, through {scan.element}"
        if in_both_arms and LAYOUTS[calibration.bench.layout].arm and scan.element == "analyzer"
        else f"The scan of {scan.element}"
    )
    return f"{what}, with {others}."


@styled
def _scan_figure(calibration: Calibration, scan: StoredScan) -> Figure:
    figure, (top, below) = titled_canvas("SIMULATED" if calibration.simulated else "", (1.9, 1.0), legend_rows=1)
    model = calibration_model(calibration.bench)
    told = np.array(scan.values[scan.element])
    counts = np.array(scan.counts)
    grid = np.linspace(told.min(), told.max(), _CURVE_POINTS)
    along = {name: values[0] for name, values in scan.values.items()} | {scan.element: grid}
    curves = model.response(_angles_deg(calibration, along))
    residuals = deviance_residuals(model.response(_angles_deg(calibration, scan.values)), counts)
    for name, index in model.detectors.items():
        colour, marker = _LOOKS[index]
        top.plot(grid, curves[:, index], color=colour)
        top.plot(told, normalised(counts)[:, index], marker, color=colour, label=name)
        below.plot(told, residuals[:, index], marker, color=colour)
    top.set_ylabel("share of the events")
    unit = calibration.elements[scan.element].unit.replace("deg", "°")
    _finish(figure, below, f"{scan.element}, as its device was told / {unit}")
    return figure


@styled
def _response_figure(calibration: Calibration) -> Figure:
    """The model was not fitted to these counts, so they test it."""
    figure, (axes,) = titled_canvas("SIMULATED" if calibration.simulated else "", (2.0,), legend_rows=1)
    model = calibration_model(calibration.bench)
    for number, entry in enumerate(calibration.responses):
        expected = modelled_response(
            entry.overlap, np.array([entry.strength]), np.array([entry.tilt_deg]), model, entry.rounding()
        )[0]
        readout = model.optics.readout(entry.overlap, np.array([entry.strength]))
        (residuals,) = readout.clicks(deviance_residuals(expected, np.array(entry.counts))[None])
        for name, index in model.detectors.items():
            colour, marker = _LOOKS[index]
            axes.plot([entry.strength] * 2, residuals[:, index], marker, color=colour, label=None if number else name)
    _finish(figure, axes, "strength $x$")
    return figure


def _finish(figure: Figure, residuals: Axes, xlabel: str) -> None:
    residuals.axhspan(-2, 2, color="0.9", zorder=0)
    residuals.set(xlabel=xlabel, ylabel="residual / σ")
    legend_beneath(figure, entries_of(figure.axes), 3)
