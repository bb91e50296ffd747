"""An alignment, a check and a calibration, for people."""

from typing import TYPE_CHECKING

from .._analysis import calibration_wording
from .._files.words import percent
from .._planning.calibration import Calibration
from .show import say, table

if TYPE_CHECKING:
    from .._procedures.aligner import AlignReading
    from .._procedures.check import CheckReport
    from .._procedures.optics_check import OpticsCheck
    from .._rig.gateware import Gateware


def show_reading(reading: "AlignReading") -> None:
    def number(value: float | None, form: str) -> str:
        return "unknown" if value is None else format(value, form)

    if reading.simulated:
        say("This bench is SIMULATED.")
    rows = [["herald", number(reading.rates_hz.get("herald"), ",.0f"), "", "", ""]]
    for name, efficiency in reading.efficiency.items():
        rates = number(reading.rates_hz.get(name), ",.0f"), number(reading.coincidences_hz[name], ",.0f")
        rows.append([name, *rates, number(efficiency, ".3f"), number(reading.delays_ns[name], "z.1f")])
    table(["channel", "singles / s", "coincidences / s", "efficiency", "delay / ns"], rows)
    if reading.visibility is not None:
        say(f"The visibility is {reading.visibility:.3f}.")
    if reading.null is not None:
        say(f"At the null, {percent(reading.null)} of the clicks are false.")
    if reading.wrong_rate is not None:
        say(f"A run would now have a P_s of {reading.success:.3f} and a wrong rate of {percent(reading.wrong_rate)}.")
    say(*reading.notes)


def show_check(report: "CheckReport") -> None:
    from .._procedures.check import verdict_of

    if report.simulated and report.devices:
        say("This bench is SIMULATED.")
    elif report.simulated:
        say("The config has no instruments, so this is the SIMULATED mock.")
    if report.devices:
        table(["device", "identity"], list(report.devices.items()))
    rows = []
    for name, needed in report.ranges.items():
        limits = "{:g} to {:g}".format(*needed["limits"]) if needed["limits"] else ""
        rows.append([name, f"{needed['low']:.3f} to {needed['high']:.3f} {needed['unit']}", limits])
    table(["element", "the plan needs", "limits"], rows)
    if report.rates_hz:
        delays = {role: f"{delay:z.1f} ns" for role, delay in report.delays_ns.items() if delay is not None}
        rows = [[role, f"{rate:,.0f} /s", delays.get(role, "")] for role, rate in report.rates_hz.items()]
        table(["channel", "highest rate", "delay"], rows)
    if report.optics:
        _optics(report.optics, "calibrated" if report.calibration else "believed")
    if report.assumptions:
        verdicts = {True: "holds", False: "FAILED", None: "untested"}
        rows = [[one.device, one.claim, verdicts[one.holds], one.found] for one in report.assumptions]
        table(["device", "assumption", "result", "found"], rows)
    say(*report.problems, *report.warnings)
    say(verdict_of(report))


def _optics(optics: "OpticsCheck", expectation: str) -> None:
    rows = [
        [f"events in {name}, at its brightest setting", percent(share), percent(optics.coincidences_expected[name])]
        for name, share in optics.coincidences.items()
    ]
    rows += [
        ["false clicks at the null", percent(optics.null), percent(optics.null_expected)],
        ["P_s of a run", f"{optics.success:.3f}", f"{optics.success_expected:.3f}"],
        ["wrong rate of a run", percent(optics.wrong_rate), percent(optics.wrong_rate_expected)],
    ]
    table([f"at overlap {optics.overlap:g}", "now", expectation], rows)


def show_calibration(found: Calibration) -> None:
    say(
        f"Calibration of {found.name}, {found.created:%Y-%m-%d %H:%M:%S} UTC{', SIMULATED' if found.simulated else ''}:"
    )
    say(*calibration_wording.judgement(found))
    table(["", ""], calibration_wording.element_rows(found))
    table(calibration_wording.COMPARISON_HEADER, calibration_wording.comparison_rows(found))


def show_gateware(built: "Gateware") -> None:
    if built.bitstream:
        table(["signal", "pins, lowest bit first"], [[name, " ".join(pins)] for name, pins in built.pins.items()])
        say(f"Timing is met: the clock has {built.clock_mhz:g} MHz, and the design would run at {built.fmax_mhz:.0f}.")
    say("An FPGA may pull its pins high while it loads. Pull armed, changed and strobe down with 2.2 kilohms.")
    wires = "" if built.bitstream else ", plus your board's wires"
    say(
        f"From a click to the next setting at the digital pins: {built.latency_ns:.0f} ns with a window of three "
        f"ticks{wires}. An analog amplifier adds microseconds."
    )
    say(f"Wrote {built.bitstream or built.verilog}. No board has run this design yet: see docs/sequencer.md.")
