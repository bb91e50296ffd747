"""The two forms of `angles`."""

import itertools
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import qcp_protocols as qp
from qcp_protocols.optics import LAYOUTS, port_text
from qcp_protocols.theory import OUTCOME_LABELS

from .shell import Reply
from .show import say, table

if TYPE_CHECKING:
    from .._config.model import Config


def one_strength(overlap: float, strength: float, layout: Any, zero_port: Any) -> Reply:
    angles = qp.plate_angles(overlap=overlap, strength=strength, layout=layout, zero_port=zero_port)
    prepare = {"0": 0.0, "phi": qp.prepare_angle(overlap=overlap, changed=True)}
    zero_port = zero_port or LAYOUTS[layout].usual_zero_port
    readout = LAYOUTS[layout].readout(overlap, np.array([strength]))
    meanings = {name: OUTCOME_LABELS[readout.table[0, click]] for name, click in LAYOUTS[layout].detectors.items()}

    def show() -> None:
        build = f"The {layout} layout, with {port_text(layout, zero_port)}"
        say(f"{build}, at overlap {overlap:g} and strength {strength:g}. Angles are from horizontal.")
        states = {"prepare, for |0⟩": prepare["0"], "prepare, for |φ⟩": prepare["phi"]}
        table(["plate", "angle"], [[name, f"{angle:.4f}°"] for name, angle in (states | angles).items()])
        if "conclusive" in meanings:
            say(f"At this strength, a click of detector conclusive is the outcome {meanings['conclusive']}.")

    asked = {"overlap": overlap, "strength": strength, "layout": layout, "zero_port": zero_port}
    return Reply({**asked, "angles_deg": angles, "prepare_deg": prepare, "readout": meanings}, show)


def whole_table(config: "Config", source: Path, output: Path | None) -> Reply:
    from .._files.output import write_table
    from .._planning.angle_table import angle_columns

    columns = angle_columns(config)
    plates = [name for name in columns if name.endswith("_deg") and name.count("_") == 1]
    angles = {name.removesuffix("_deg"): columns[name] for name in plates}
    data = {"angles_deg": angles} | {name: column for name, column in columns.items() if name not in plates}
    if not output:
        return Reply(data, partial(_show_table, columns, plates, config))
    write_table(output, itertools.chain([list(columns)], zip(*columns.values(), strict=True)), source=source)
    return Reply(data, closing=[f"Wrote {len(columns['position']):,} settings to {output}."])


def _show_table(columns: dict[str, list[Any]], plates: list[str], config: "Config") -> None:
    rows = [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
    told = [name for name in columns if name.startswith(tuple(plate[:-3] for plate in plates)) and name not in plates]
    shown = ["strength", *plates[1:], *(name for name in told if not name.startswith("prepare"))]
    swept = [name for name in ("n", "strategy", "feed_forward") if name in columns]
    runs = itertools.groupby(rows, lambda row: (row["overlap"], *(f"{name}: {row[name]}" for name in swept)))
    for (overlap, *label), group in runs:
        both = sorted((row for row in group if row["state"] == "phi"), key=lambda row: -row["armed"])
        settings = {row["position"] if row["armed"] else "unarmed": row for row in both}
        if not both[0].get("feed_forward", config.protocol.points[0].feed_forward):
            settings.pop("unarmed", None)
        run = f" ({', '.join(label)})" if label else ""
        say(f"At overlap {overlap:g}{run}, prepare is at 0° for |0⟩ and {settings[1]['prepare_deg']:.4f}° for |φ⟩.")
        if "prepare_mount_deg" in told:
            first = next(row for row in rows if row["overlap"] == overlap)
            say(f"Its mount is told {first['prepare_mount_deg']:.4f}° and {settings[1]['prepare_mount_deg']:.4f}°.")
        lines = [[str(key), *(f"{row[name]:.4f}" for name in shown)] for key, row in settings.items()]
        table(["position", *shown], lines)
