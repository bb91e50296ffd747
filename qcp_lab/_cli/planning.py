"""The commands that need no bench and no data."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click
from click import argument, option

import qcp_lab

from . import show
from .options import PATH, load, with_sets
from .shell import Command, Reply

_with_overlap = option("--overlap", type=float, help="The overlap c.")


@click.command(cls=Command)
@argument("folder", metavar="[DIR]", type=PATH, default=".")
def init(folder: Path) -> Reply:
    """Copy the example configs to DIR/configs."""
    files = qcp_lab.init(folder)
    written = [path for path, is_new in files.items() if is_new]
    kept = [path for path, is_new in files.items() if not is_new]
    return Reply({"written": written, "kept": kept}, partial(show.examples, files))


@click.command(cls=Command)
@argument("config", type=PATH, required=False)
@option("--n", multiple=True, metavar="N", help="The photons in a trial. A list such as 8,16,31 compares them.")
@_with_overlap
@option("--strategy", help="optimal, fixed, saturated, symmetric, loss-aware, projective or a [list].")
@option(
    "--efficiency", type=float, help="The detectors' efficiency. Without CONFIG, a lost photon counts as inconclusive."
)
@option("--error", default=0.01, show_default=True, help="The wanted half-width of the 95 % interval.")
@option(
    "--max-wrong-share", type=float, metavar="S", help="Recommend a design with at most this share of wrong verdicts."
)
@option("--walk", type=float, metavar="DEG", help="How far the phase wanders in one second, to plan a lock.")
@option("--lock-every", type=float, metavar="S", help="The seconds from one correction of the phase to the next.")
@with_sets
def predict(
    config: Path | None,
    n: Sequence[str],
    overlap: float | None,
    strategy: str | None,
    efficiency: float | None,
    walk: float | None,
    lock_every: float | None,
    sets: Sequence[str],
    **goals: Any,
) -> Reply:
    """Predict P_s and the wrong verdicts, and compare designs."""
    from .show_predictions import show_lock, show_predictions

    if config is None and (not n or overlap is None):
        raise qcp_lab.InputError("Give a CONFIG, or both --n and --overlap.")
    loaded = load(
        config or {"run": {"lost_photon": "inconclusive"}, "calibration": {"use": "none"}},
        [f"protocol.strategy={strategy}", *sets] if strategy else sets,
        bench__phase_walk_deg_per_root_s=walk,
        run__lock_every_s=lock_every,
        protocol__n=_lengths(n),
        protocol__overlap=overlap,
        bench__efficiency=efficiency,
    )
    walks = loaded.bench.phase_walk_deg_per_root_s or loaded.mock.phase_walk_deg_per_root_s
    can_lock = loaded.layout.arm and not loaded.run.external
    lock = qcp_lab.predict_lock(loaded) if can_lock and (walks or loaded.run.lock_every_s) else None
    predictions = qcp_lab.predict(loaded, **goals)

    def for_people() -> None:
        show_predictions(predictions, asked_for_a_design=goals["max_wrong_share"] is not None)
        if lock:
            show_lock(lock, loaded.protocol.max_wrong_share)

    if not loaded.protocol.is_a_sweep:
        return Reply(predictions[0].to_json() | {"lock": lock}, for_people)
    most = max(filter(None, (one.trials_for_5_sigma for one in predictions)), default=None)
    return Reply({"sweep": predictions, "trials_for_5_sigma": most, "lock": lock}, for_people)


def _lengths(texts: Sequence[str]) -> int | list[int] | None:
    words = [word.strip() for text in texts for word in text.strip("[] ").split(",")]
    try:
        lengths = [int(word) for word in words]
    except ValueError:
        raise qcp_lab.InputError(f"--n takes whole numbers, such as 31 or 8,16,31, not {' '.join(texts)!r}.") from None
    return lengths[0] if len(lengths) == 1 else lengths or None


@click.command(cls=Command)
@argument("config", type=PATH, required=False)
@_with_overlap
@option("--strength", type=float, help="The strength x, from c to 1/c.")
@option("--layout", help="one-plate, two-plate or three-plate.")
@option("--zero-port", help="The port that feeds detector 0, or conclusive: transmitted or reflected.")
@option("--output", type=PATH, help="With CONFIG: write the table to this file.")
@option("--worksheet", type=PATH, help="With CONFIG: write a sheet of readings to fill in, as .csv or .xlsx.")
@with_sets
def angles(
    config: Path | None,
    overlap: float | None,
    strength: float | None,
    layout: str | None,
    zero_port: str | None,
    output: Path | None,
    worksheet: Path | None,
    sets: Sequence[str],
) -> Reply:
    """Give the plate angles for one strength, or a whole table."""
    from .angles import one_strength, whole_table

    if config is None and overlap is not None and strength is not None and not (output or worksheet or sets):
        return one_strength(
            overlap, strength, (layout or "two-plate").lower(), zero_port.lower() if zero_port else None
        )
    if config is None or strength is not None:
        raise qcp_lab.InputError("Give either --overlap and --strength, or a CONFIG with any of the other options.")
    if output and worksheet:
        raise qcp_lab.InputError("Give either --output or --worksheet.")
    loaded = load(config, sets, protocol__overlap=overlap, bench__layout=layout, bench__zero_port=zero_port)
    if not worksheet:
        return whole_table(loaded, config, output)
    qcp_lab.write_worksheet(loaded, worksheet)
    what_next = f"Wrote {worksheet}. Fill it in, and then: qcp-lab analyze {worksheet} --config {config}"
    return Reply({"worksheet": worksheet}, closing=[what_next])


@click.command(cls=Command)
@option("--board", help="ulx3s or hx8k.")
@option("--verilog", is_flag=True, help="Write the bare core, for any other board.")
@option("--clock-mhz", type=float, help="With --verilog: the clock that the core will get. Left out: 100.")
@option("--output", type=PATH, default="gateware", metavar="DIR", show_default=True, help="The folder to build in.")
def gateware(board: str | None, verilog: bool, clock_mhz: float | None, output: Path) -> Reply:
    """Build the sequencer's bitstream, or write its Verilog."""
    from .show_bench import show_gateware

    if verilog == bool(board):
        raise qcp_lab.InputError("Give either --board ulx3s, --board hx8k or --verilog.")
    if board:
        print("Building. That takes a minute, and a few more the first time.")
    built = qcp_lab.gateware(output, board=board, clock_mhz=clock_mhz)
    return Reply(built, partial(show_gateware, built))
