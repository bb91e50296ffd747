"""The commands and their options. Each imports what it needs when it is called, so that the others start quickly."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import qcp_lab

from .shell import DISAGREES, FAILED, print_json, survive_any_console, working

if TYPE_CHECKING:
    from .._analysis.result import RunResult
    from .._config.model import Config

app = typer.Typer(
    help="Run a quantum change-point experiment, dry-run it on a mock bench, and analyse its logs.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _option(help: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, show_default=False)


ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="A YAML config.")]
OptionalConfig = Annotated[Path | None, typer.Argument(metavar="[CONFIG]", help="A YAML config.")]
Database = Annotated[Path, typer.Argument(metavar="DB", help="A database of runs.")]
File = Annotated[Path, typer.Argument(metavar="FILE")]
Sets = Annotated[list[str] | None, _option("Override a key, such as run.trials=500.", "--set", metavar="KEY=VALUE")]
Json = Annotated[bool, _option("Print one JSON object and nothing else.", "--json")]
Db = Annotated[Path | None, _option("The database, in place of log.database.", "--db")]
Overlap = Annotated[float | None, _option("The overlap c.")]
Sheet = Annotated[str | None, _option("The sheet of a workbook.")]


def _load(config: Any, sets: list[str] | None, **options: Any) -> "Config":
    """`options` are flags that stand for config keys, with two underscores for the dot."""
    from .._config.loading import parse_overrides

    given = {key.replace("__", "."): value for key, value in options.items() if value is not None}
    return qcp_lab.load_config(config, given | parse_overrides(sets or []))


def _show_runs(results: "list[RunResult]", as_json: bool, *, in_full: bool = False) -> None:
    if as_json:
        print_json({"runs": [result.to_json() for result in results]})
    else:
        from .show_runs import show_runs

        show_runs(results, in_full=in_full)


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version("qcp-lab"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    survive_any_console()


@app.command()
def init(folder: Annotated[Path, typer.Argument(metavar="[DIR]")] = Path(), as_json: Json = False) -> None:
    """Copy the example configs to DIR/configs."""
    from . import show

    with working(as_json):
        written = qcp_lab.init(folder)
    if as_json:
        print_json(
            {"written": [str(p) for p in written if written[p]], "kept": [str(p) for p in written if not written[p]]}
        )
    else:
        show.examples(written)


@app.command()
def predict(
    config: OptionalConfig = None,
    n: Annotated[int | None, _option("The photons in a trial.", "--n")] = None,
    overlap: Overlap = None,
    strategy: Annotated[str | None, _option("optimal, fixed, saturated, symmetric, loss-aware or a [list].")] = None,
    efficiency: Annotated[float | None, _option("Without CONFIG, a lost photon counts as inconclusive.")] = None,
    error: Annotated[float, typer.Option(help="The wanted half-width of the 95 % interval.")] = 0.01,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Predict P_s, and the trials that an error bar takes."""
    with working(as_json):
        if config is None and (n is None or overlap is None):
            raise qcp_lab.InputError("Give a CONFIG, or both --n and --overlap.")
        sets = ([f"protocol.strategy={strategy}"] if strategy else []) + (sets or [])
        source = config or {"run": {"lost_photon": "inconclusive"}}
        loaded = _load(source, sets, protocol__n=n, protocol__overlap=overlap, bench__efficiency=efficiency)
        predictions = qcp_lab.predict(loaded, error=error)
    if not as_json:
        from . import show

        show.predictions(predictions)
    elif isinstance(loaded.protocol.overlap, list):
        print_json({"sweep": [prediction.to_json() for prediction in predictions]})
    else:
        print_json(predictions[0].to_json())


@app.command()
def angles(
    config: OptionalConfig = None,
    overlap: Overlap = None,
    strength: Annotated[float | None, _option("The strength x, from c to 1/c.")] = None,
    layout: Annotated[str | None, _option("two-plate or three-plate.")] = None,
    output: Annotated[Path | None, _option("With CONFIG: write the table to this file.")] = None,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Give the plate angles for one strength, or a config's whole table."""
    from . import angles as shown

    if config is None:
        shown.one_strength(overlap, strength, layout, as_json=as_json, extra=bool(output or sets))
        return
    with working(as_json):
        if strength is not None:
            raise qcp_lab.InputError("A CONFIG has its own strengths. Leave out either it or --strength.")
        loaded = _load(config, sets, protocol__overlap=overlap, bench__layout=layout)
    shown.whole_table(loaded, config, output, as_json=as_json)


@app.command()
def run(
    config: ConfigFile,
    dry_run: Annotated[bool, _option("Use the mock, open no instrument, and estimate the time.", "--dry-run")] = False,
    database: Db = None,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Run the experiment."""
    from .progress import progress_bar

    with working(as_json), progress_bar() as progress:
        loaded = _load(config, sets)
        results = qcp_lab.run(loaded, dry_run=dry_run, database=database, progress=progress)
    _show_runs(results, as_json)
    if not as_json:
        from .._config.model import resolve
        from .show import say

        say(f"Saved in {database or resolve(loaded, loaded.log.database)}.")


@app.command()
def resume(
    database: Database,
    run_id: Annotated[int | None, _option("Left out: the latest unfinished run.", "--run", metavar="ID")] = None,
    addresses: Annotated[list[str] | None, _option("A device's new port.", "--address", metavar="NAME=ADDRESS")] = None,
    as_json: Json = False,
) -> None:
    """Top an unfinished run or sweep up to its target."""
    from .progress import progress_bar

    with working(as_json), progress_bar() as progress:
        moved = dict(address.partition("=")[::2] for address in addresses or [])
        results = qcp_lab.resume(database, run_id=run_id, addresses=moved, progress=progress)
    _show_runs(results, as_json)


@app.command()
def analyze(
    file: File,
    run_id: Annotated[int | None, _option("Left out: all runs.", "--run", metavar="ID")] = None,
    config: Annotated[Path | None, _option("Describes a table or tags, or another bench for a database.")] = None,
    report: Annotated[Path | None, _option("Write a self-contained HTML page.")] = None,
    figures: Annotated[Path | None, _option("Write the figures to this folder, as PDF and PNG.")] = None,
    level: Annotated[float | None, _option("Data disagree below this p-value. Left out: 0.01.")] = None,
    strict: Annotated[bool, _option("Exit with 3 if a run disagrees.", "--strict")] = False,
    sheet: Sheet = None,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Compare a database, a photon table or time tags with the prediction."""
    with working(as_json):
        from .._config.loading import parse_overrides

        if report and report.resolve() in (file.resolve(), config and config.resolve()):
            raise qcp_lab.InputError(f"{report} is the input, and will not be overwritten.")
        overrides = parse_overrides(sets or [])
        results = qcp_lab.analyze(file, run_id=run_id, config=config, overrides=overrides, level=level, sheet=sheet)
        if report:
            qcp_lab.write_report(results, report)
        if figures:
            qcp_lab.save_figures(results, figures)
    _show_runs(results, as_json, in_full=True)
    if not as_json:
        from .show import say

        for what, where in (("report", report), ("figures", figures)):
            if where:
                from .._report.figures import MOST_DETAILED

                only = f" {MOST_DETAILED} runs have figures of their own; --run ID draws any other."
                say(f"Wrote the {what} to {where}.{only * (len(results) > MOST_DETAILED)}")
    if strict and any(result.agrees is False for result in results):
        raise typer.Exit(DISAGREES)


@app.command()
def export(
    database: Database,
    output: Annotated[Path, _option("A .csv, .tsv or .xlsx file.")],
    run_id: Annotated[int | None, _option("Left out: the latest run.", "--run", metavar="ID")] = None,
    as_json: Json = False,
) -> None:
    """Write a run as a table with one row a photon."""
    from .show import say

    with working(as_json):
        result = qcp_lab.export(database, output, run_id=run_id)
    if as_json:
        print_json(
            {"output": str(output), "run_id": result.run_id, "photons": result.photons, "simulated": result.simulated}
        )
    else:
        say(
            f"Wrote the {result.photons:,} {'SIMULATED ' * result.simulated}photons of run {result.run_id} to {output}."
        )


@app.command()
def check(config: ConfigFile, sets: Sets = None, as_json: Json = False) -> None:
    """Connect, identify, and check limits and count rates. The plates move."""
    from . import show

    with working(as_json):
        report = qcp_lab.check(_load(config, sets))
    print_json(report.to_json()) if as_json else show.check(report)
    if not report.ok:
        raise typer.Exit(FAILED)


@app.command()
def calibrate(config: ConfigFile, database: Db = None, sets: Sets = None, as_json: Json = False) -> None:
    """Measure the bench, and store the result for later runs."""
    from . import show
    from .progress import stages

    with working(as_json):
        found = qcp_lab.calibrate(_load(config, sets), database=database, progress=stages())
    print_json(found.model_dump(mode="json") | {"path": str(found.path)}) if as_json else show.calibration(found)


@app.command()
def emulate(
    config: ConfigFile,
    write: Annotated[Path, _option("Where to write the config that reaches the emulators.")],
    speed: Annotated[float, typer.Option(help="How many times faster than real time.")] = 1.0,
    pty: Annotated[bool, _option("Serve serial devices on pseudo-terminals.", "--pty")] = False,
    port: Annotated[int, _option("The first of the loopback ports. Left out: any free ones.")] = 0,
    faults: Annotated[list[str] | None, _option("Inject a fault.", "--fault", metavar="DEVICE:FAULT[@SECONDS]")] = None,
    fault_rate: Annotated[float, _option("Inject this many random faults a second.")] = 0.0,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Serve the config's instruments on this machine until stopped."""
    from .serve import serve

    with working(as_json):
        if write.resolve() == config.resolve():
            raise qcp_lab.InputError(f"{write} is the input, and will not be overwritten.")
        loaded = _load(config, sets)
    serve(loaded, write, faults or [], fault_rate, as_json=as_json, speed=speed, pty=pty, port=port)


@app.command("fit-scan")
def fit_scan(
    file: File,
    x: Annotated[str | None, _option("The angle's column: a name, or an index from 0.", "--x", metavar="COL")] = None,
    y: Annotated[str | None, _option("The reading's column.", "--y", metavar="COL")] = None,
    period_deg: Annotated[
        float | None, _option("90 for a plate, 180 for a polarizer. Left out: the better fit.")
    ] = None,
    unit: Annotated[str | None, _option("deg or rad. Left out: from the header or the range.")] = None,
    deg_per_unit: Annotated[float | None, _option("Where x is a time or motor steps.")] = None,
    step_deg: Annotated[float | None, _option("From row to row, where there is no angle column.")] = None,
    plot: Annotated[Path | None, _option("Write a .png, .pdf or .svg.")] = None,
    sheet: Sheet = None,
    as_json: Json = False,
) -> None:
    """Fit a waveplate or polarizer scan."""
    from . import show

    with working(as_json):
        fit = qcp_lab.fit_scan(
            file, x=x, y=y, period_deg=period_deg, unit=unit, deg_per_unit=deg_per_unit, step_deg=step_deg, sheet=sheet
        )
        if plot:
            from .._report.figures import save

            save(qcp_lab.scan_figure(fit), plot)
    print_json(fit.to_json()) if as_json else show.scan(fit)


@app.command()
def tags(
    file: File,
    format: Annotated[
        str | None, _option("picoharp-t2, qutag-raw, s15, s15-legacy, tdc1 or swabian, if it has no header.")
    ] = None,
    reference: Annotated[str | None, _option("The channel from which delays count.", metavar="CHANNEL")] = None,
    reach_ns: Annotated[float, typer.Option(help="The largest delay to look for.")] = 1000.0,
    tick_ps: Annotated[float | None, _option("The unit of time in a text or quTAG file. Left out: 1 ps.")] = None,
    as_json: Json = False,
) -> None:
    """Summarise a time-tag file and find the delays."""
    from . import show

    with working(as_json):
        summary = qcp_lab.summarize_tags(file, format=format, reference=reference, reach_ns=reach_ns, tick_ps=tick_ps)
    print_json(summary.to_json()) if as_json else show.tags(summary)
