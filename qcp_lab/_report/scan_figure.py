"""The figure of a lab's own scan."""

import numpy as np
from matplotlib.figure import Figure

from .._scans.fit import ScanFit
from .style import BLUE, VERMILION, styled, titled_canvas


@styled
def scan_figure(fit: ScanFit) -> Figure:
    """The readings, the sinusoid and what is left."""
    figure, (top, below) = titled_canvas("", (2.1, 0.9))
    # The readings are in any unit, so their ticks may need any margin.
    figure.set_layout_engine("constrained")
    grid = np.linspace(fit.angles_deg.min(), fit.angles_deg.max(), 400)
    top.plot(fit.angles_deg, fit.readings, "o", color=BLUE)
    top.plot(grid, fit._curve.at(grid), color=VERMILION)
    top.set_ylabel(fit.y, parse_math=False)
    verdict = "" if fit.fits else " (POOR FIT)"
    top.set_title(f"maximum at {fit.maximum_deg:.2f}° ± {fit.error_deg:.2f}°{verdict}", loc="left", size=8, color="k")
    below.axhline(0, color=VERMILION)
    below.plot(fit.angles_deg, fit.readings - fit._curve.at(fit.angles_deg), "o", color=BLUE)
    below.set(xlabel="angle / °", ylabel="residual")
    return figure
