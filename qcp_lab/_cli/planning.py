"""The commands that need no bench and no data."""

from collections.abc import Sequence
from pathlib import Path

import click
from click import argument, option

import qcp_lab

from . import show
from .options import PATH, load, overrides, with_json, with_overlap, with_sets
from .shell import present, print_json, working


@click.command()
@argument("folder", metavar="[DIR]", type=PATH, default=".")
@with_json
def init(folder: Path, as_json: bool) -> None:
    """Copy the example configs to DIR/configs."""
    with working(as_json):
        written = qcp_lab.init(folder)
    if as_json:
        kept = [str(path) for path, is_new in written.items() if not is_new]
        print_json({"written": [str(path) for path, is_new in written.items() if is_new], "kept": kept})
    else:
        show.examples(written)


@click.command()
@argument("config", type=PATH, required=False)
@option("--n", multiple=True, metavar="N", help="The photons in a trial. A list such as 8,16,31 compares them.")
@with_overlap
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
@with_json
def predict(
    config: Path | None,
    n: Sequence[str],
    overlap: float | None,
    strategy: str | None,
    efficiency: float | None,
    error: float,
    max_wrong_share: float | None,
    walk: float | None,
    lock_every: float | None,
    sets: Sequence[str],
    as_json: bool,
) -> None:
    """Predict P_s and the wrong verdicts, and compare designs."""
    with working(as_json):
        if config is None and (not n or overlap is None):
            raise qcp_lab.InputError("Give a CONFIG, or both --n and --overlap.")
        sets = [f"protocol.strategy={strategy}", *sets] if strategy else sets
        source = config or {"run": {"lost_photon": "inconclusive"}, "calibration": {"use": "none"}}
        given = overrides(sets, protocol__n=_lengths(n), protocol__overlap=overlap, bench__efficiency=efficiency)
        given = overrides([], bench__phase_walk_deg_per_root_s=walk, run__lock_every_s=lock_every) | given
        loaded = qcp_lab.load_config(source, given)
        walks = loaded.bench.phase_walk_deg_per_root_s or loaded.mock.phase_walk_deg_per_root_s
        can_lock = loaded.layout.arm and not loaded.run.external
        lock = qcp_lab.predict_lock(loaded) if can_lock and (walks or loaded.run.lock_every_s) else None
        predictions = qcp_lab.predict(loaded, error=error, max_wrong_share=max_wrong_share)
    locking = {"lock": lock.to_json() if lock else None}
    if not as_json:
        from .show_predictions import show_lock, show_predictions

        show_predictions(predictions, asked_for_a_design=max_wrong_share is not None)
        if lock:
            show_lock(lock, loaded.protocol.max_wrong_share)
    elif loaded.protocol.is_a_sweep:
        most = max(filter(None, (one.trials_for_5_sigma for one in predictions)), default=None)
        print_json(
            {"sweep": [prediction.to_json() for prediction in predictions], "trials_for_5_sigma": most} | locking
        )
    else:
        print_json(predictions[0].to_json() | locking)


def _lengths(texts: Sequence[str]) -> int | list[int] | None:
    words = [word.strip() for text in texts for word in text.strip("[] ").split(",")]
    try:
        lengths = [int(word) for word in words]
    except ValueError:
        raise qcp_lab.InputError(f"--n takes whole numbers, such as 31 or 8,16,31, not {' '.join(texts)!r}.") from None
    return lengths[0] if len(lengths) == 1 else lengths or None


@click.command()
@argument("config", type=PATH, required=False)
@with_overlap
@option("--strength", type=float, help="The strength x, from c to 1/c.")
@option("--layout", help="one-plate, two-plate or three-plate.")
@option("--zero-port", help="The port that feeds detector 0, or conclusive: transmitted or reflected.")
@option("--output", type=PATH, help="With CONFIG: write the table to this file.")
@option("--worksheet", type=PATH, help="With CONFIG: write a sheet of readings to fill in, as .csv or .xlsx.")
@with_sets
@with_json
def angles(
    config: Path | None,
    overlap: float | None,
    strength: float | None,
    layout: str | None,
    zero_port: str | None,
    output: Path | None,
    worksheet: Path | None,
    sets: Sequence[str],
    as_json: bool,
) -> None:
    """Give the plate angles for one strength, or a whole table."""
    from .angles import one_strength, to_fill_in, whole_table

    with working(as_json):
        wants_table = config is not None and strength is None
        wants_one = config is None and None not in (overlap, strength) and not (output or worksheet or sets)
        if not (wants_table or wants_one):
            raise qcp_lab.InputError("Give either --overlap and --strength, or a CONFIG with any of the other options.")
        if output and worksheet:
            raise qcp_lab.InputError("Give either --output or --worksheet.")
        keys = {"protocol__overlap": overlap, "bench__layout": layout, "bench__zero_port": zero_port}
        loaded = load(config, sets, **keys) if config else None
    if config and loaded and worksheet:
        to_fill_in(loaded, config, worksheet, as_json=as_json)
    elif config and loaded:
        whole_table(loaded, config, output, as_json=as_json)
    else:
        port = zero_port.lower() if zero_port else None
        one_strength(overlap or 0.0, strength or 0.0, (layout or "two-plate").lower(), port, as_json=as_json)


@click.command()
@option("--board", help="ulx3s or hx8k.")
@option("--verilog", is_flag=True, help="Write the bare core, for any other board.")
@option("--clock-mhz", type=float, help="With --verilog: the clock that the core will get. Left out: 100.")
@option("--output", type=PATH, default="gateware", metavar="DIR", show_default=True, help="The folder to build in.")
@with_json
def gateware(board: str | None, verilog: bool, clock_mhz: float | None, output: Path, as_json: bool) -> None:
    """Build the sequencer's bitstream, or write its Verilog."""
    from .show_bench import show_gateware

    with working(as_json):
        if verilog == bool(board):
            raise qcp_lab.InputError("Give either --board ulx3s, --board hx8k or --verilog.")
        if board and not as_json:
            print("Building. That takes a minute, and a few more the first time.")
        built = qcp_lab.gateware(output, board=board, clock_mhz=clock_mhz)
    present(built, show_gateware, as_json)
