"""A calibration as rows of text, for the terminal and the report alike."""

from qcp_protocols.optics import PHASE

from .._files.words import percent, with_error
from .._planning.calibration import Calibration, Compared, calibration_model

_NAMES = {"success": "P_s", "wrong_rate": "wrong rate / %"}
_ON_THE_CABLES: dict[str | None, str] = {
    "right": "The cables are not exchanged: the cube's clean port is where the config has it.",
    "unknown": "Both ports of the cube leak alike, so these counts cannot tell exchanged cables from an analyzer that "
    "is 45° off. Block the {port} port: detector conclusive must go dark.",
}
COMPARISON_HEADER = ("", "believed", "previous", "found")


def element_rows(calibration: Calibration) -> list[list[str]]:
    rows = []
    for name, element in calibration.elements.items():
        if name == PHASE:
            rows.append(["V_π of the piezo", f"{with_error(element.v_pi or 0.0, element.v_pi_error)} V"])
            continue
        if element.unit == "level":
            rows.append([f"step of {name}", f"its two levels turn the light {2 / abs(element.scale):.2f}° apart"])
            continue
        error = " (the reference)" if element.zero_error is None else f" ± {element.zero_error:.3f}"
        v_pi = f", V_π {element.v_pi:.3f} ± {element.v_pi_error:.3f} V" if element.v_pi else ""
        direction = ", turning backwards" if element.scale < 0 else ""
        rows.append([f"zero of {name}", f"{element.zero:.3f}{error} {element.unit}{v_pi}{direction}"])
    return rows + [[f"delay of {name}", f"{delay:z.1f} ns"] for name, delay in calibration.delays_ns.items()]


def comparison_rows(calibration: Calibration) -> list[list[str]]:
    rows = []
    for one in calibration.comparison or _without_a_previous(calibration):
        scale, decimals = (100, 3) if one.quantity == "wrong_rate" else (1, 0 if (one.error or 0) >= 1 else 4)
        believed, previous, found, error = (
            "" if value is None else f"{scale * value:z.{decimals}f}"
            for value in (one.believed, one.previous, one.found, one.error)
        )
        rows.append(
            [_NAMES.get(one.quantity, one.quantity), believed, previous, f"{found} ± {error}" if error else found]
        )
    return rows


def _without_a_previous(calibration: Calibration) -> list[Compared]:
    """Format 1 stores no comparison, and no protocol from which the rates would follow."""
    believed, found = calibration_model(calibration.believed), calibration_model(calibration.bench)
    return [
        Compared(quantity=name, believed=believed.value(name), previous=None, found=found.value(name), error=error)
        for name, error in calibration.errors.items()
    ]


def judgement(calibration: Calibration) -> list[str]:
    if calibration.warnings:
        said = [f"This calibration is POOR. {' '.join(calibration.warnings)} Every run that uses it will say so."]
    else:
        deviance = f"deviance {calibration.deviance_per_point:.1f} a point"
        said = [f"The bench model fits the scans ({deviance}: like a reduced χ², it should be near 1 or below)."]
    rates = {one.quantity: one for one in calibration.comparison}
    if (success := rates.get("success")) and (wrong := rates.get("wrong_rate")):
        said.append(
            f"It predicts a P_s of {success.found:.4f} with {percent(wrong.found)} wrong, where the config believed "
            f"{success.believed:.4f} with {percent(wrong.believed)} wrong."
        )
    if not calibration.bench.heralded:
        said.append("Without a herald, only the ratios of the efficiencies are measured. The best is held as believed.")
    if calibration.cables is not None and not calibration.bench.modulators:
        said.append("The leakage found is an upper limit for the cube: imperfect plates and stray light add to it.")
    leakage, error = calibration.bench.leakage, calibration.errors.get("leakage.transmitted", 0.0)
    if calibration.cables in _ON_THE_CABLES:
        said.append(_ON_THE_CABLES[calibration.cables].format(port=calibration.bench.zero_port))
    elif (
        calibration.cables is None
        and leakage.get("transmitted", 0.0) > 2 * leakage.get("reflected", 0.0) + 0.001 + 4 * error
    ):
        said.append(
            "The transmitted port seems to leak more than the reflected one, which is unusual for a cube. "
            "Check that the two detectors behind it are where bench.zero_port says."
        )
    return said
