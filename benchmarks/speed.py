"""Measures qcp_lab beside what a lab would use instead. All data are simulated.

    python benchmarks/speed.py [--rounds 5] [--only stream,latency,...]

Each round runs us and the peers in turn, and each figure is the median over the rounds of that round's ratio.
"""

import argparse
import compileall
import io
import json
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path
from unittest.mock import patch

import numpy as np
from rich.console import Console

import night_of_tags
import on_the_wire
import peers
import qcp_lab
from qcp_drivers._simulation.mock import MockBench
from qcp_lab._acquisition import stream
from qcp_lab._cli.progress import progress_bar
from qcp_lab._planning.setup import load_setup

IMPERFECT = qcp_lab.load_config(on_the_wire.CONFIGS / "realistic.yaml").bench.model_dump(exclude_unset=True)
PEERS = {
    "loop": (peers.qcodes_loop, 3_000),
    "arrays": (peers.qcodes_arrays, 20_000),
    "pymeasure": (peers.pymeasure, 8_000),
    "bluesky": (peers.bluesky, 30),
}
CHILD = """
import sys, time, json, qcp_lab
call = getattr(qcp_lab, sys.argv[1])
began = time.perf_counter()
call(json.loads(sys.argv[2]))
print(time.perf_counter() - began, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def config(folder, schedule, trials, bench=None):
    run = {"schedule": schedule, "trials": trials, "seed": 1}
    return {
        "protocol": {"n": peers.N, "overlap": peers.C},
        "run": run,
        "bench": bench,
        "log": {"database": str(folder / "ours.db")},
    }


def timed(action):
    began = time.perf_counter()
    value = action()
    return time.perf_counter() - began, value


def in_a_new_folder(action):
    with tempfile.TemporaryDirectory() as folder:
        return action(Path(folder))


def ours(schedule, trials, bench=None):
    """Seconds and bytes a photon, for the whole call: from the config to the closed database and the statistics."""

    def run(folder):
        seconds, (result,) = timed(lambda: qcp_lab.run(config(folder, schedule, trials, bench)))
        return seconds / result.photons, (folder / "ours.db").stat().st_size / result.photons

    return in_a_new_folder(run)


def peer(name, bench=None):
    run, trials = PEERS[name]
    seconds, count = in_a_new_folder(lambda folder: timed(lambda: run(folder, trials, bench or peers.FakeBench())))
    return seconds / count


def throughput():
    (stream_s, stream_bytes), theirs = ours("stream", 80_000), {name: peer(name) for name in PEERS}
    (ideal_s, batched_bytes), (imperfect_s, _) = ours("batched", 1_000_000), ours("batched", 1_000_000, IMPERFECT)
    draw_s = timed(lambda: [np.random.default_rng(0).random(250_000) for _ in range(100)] and None)[0] / 25e6
    yield "`stream`: µs a photon", stream_s * 1e6, ""
    yield "hand-written QCoDeS loop: µs a photon", theirs["loop"] * 1e6, ""
    for name, label, goal in (
        ("loop", "the hand-written loop", "≥ 40"),
        ("arrays", "QCoDeS with array blocks", ""),
        ("pymeasure", "PyMeasure", "≥ 3"),
        ("bluesky", "Bluesky", ""),
    ):
        yield f"`stream`: times faster than {label}", theirs[name] / stream_s, goal
    for label, seconds in (("ideal", ideal_s), ("imperfect", imperfect_s)):
        yield f"`batched`, {label}: ns a photon", seconds * 1e9, ""
        yield f"`batched`, {label}: times faster than the hand-written loop", theirs["loop"] / seconds, "≥ 1000"
        yield f"`batched`, {label}: times one random number a photon", seconds / draw_s, ""
    yield "`stream`: bytes a photon", stream_bytes, "≤ 12"
    yield "`batched`: bytes a photon", batched_bytes, "≤ 12"


def latency():
    probe, configure, trial = peers.TimedFakeBench(), MockBench.configure, stream._Loop._trial

    def timed_event():
        outcome, probe.in_hand = probe.event(), time.perf_counter_ns()
        return outcome

    def timed_configure(bench, setting):
        if probe.in_hand:
            probe.latencies_ns.append(time.perf_counter_ns() - probe.in_hand)
        configure(bench, setting)
        probe.event, bench.event = bench.event, timed_event

    with (
        patch.object(MockBench, "configure", timed_configure),
        patch.object(stream._Loop, "_trial", lambda *arguments: probe.start_trial() or trial(*arguments)),
        progress_bar(Console(file=io.StringIO(), force_terminal=True)) as draw,
    ):
        in_a_new_folder(lambda folder: qcp_lab.run(config(folder, "stream", 8_000), progress=draw))
    median, high, worst = np.quantile(probe.latencies_ns, [0.5, 0.999, 1]) / 1e3
    yield "outcome to next setting: median, µs", median, ""
    yield "outcome to next setting: 99.9th percentile over median", high / median, "≤ 10"
    yield "outcome to next setting: worst, µs", worst, ""
    for name, label in (
        ("loop", "hand-written loop"),
        ("arrays", "array blocks"),
        ("pymeasure", "PyMeasure"),
        ("bluesky", "Bluesky"),
    ):
        peer(name, probe := peers.TimedFakeBench())
        yield f"the same for {label}: worst, µs", max(probe.latencies_ns) / 1e3, ""


def drivers():
    ours_s, replay_s, p99_s = in_a_new_folder(lambda folder: on_the_wire.against_a_replay(folder, 60))
    yield "`stream` through drivers: times a bare PyVISA replay", ours_s / replay_s, "≤ 1.25"
    yield "`stream` through drivers: 99th percentile of the latency, ms", p99_s * 1e3, "≤ 44"


def table_time():
    (dry,) = in_a_new_folder(
        lambda folder: qcp_lab.run(on_the_wire.CONFIGS / "motorised.yaml", dry_run=True, database=folder / "d.db")
    )
    yield "on the table: `batched`, minutes", dry.estimated_bench_time_s["batched"] / 60, ""
    yield "on the table: `stream` over `batched`", dry.estimated_bench_time_s["stream"] / dry.bench_time_s, "≥ 300"
    for name in ("one-plate", "motorised", "smc100", "apt", "teaching"):
        example = qcp_lab.load_config(on_the_wire.CONFIGS / f"{name}.yaml", {"run.trials": 10_000})
        (dry,) = in_a_new_folder(lambda folder, one=example: qcp_lab.run(one, dry_run=True, database=folder / "d.db"))
        photons_s = (dry.photons + dry.retried) / example.bench.herald_rate_hz
        yield f"{name}: bench time, s", dry.bench_time_s, ""
        yield (
            f"{name}: over the time for its photons alone",
            dry.bench_time_s / photons_s,
            "≤ 2" * (name == "one-plate"),
        )


def real_time():
    for schedule, ratio in zip(
        ("batched", "stream"), in_a_new_folder(on_the_wire.estimates_over_real_time), strict=True
    ):
        yield f"dry run's estimate for `{schedule}`: % off a real-time emulated run", 100 * abs(ratio - 1), "≤ 10"


def analysis():
    from qcodes.dataset import connect, load_by_id

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (result,) = qcp_lab.run(config(folder, "batched", 400_000))
        with peers.qcodes_run(folder, "numeric") as saver:
            rows = [dict(zip(peers.COLUMNS, row, strict=True)) for row in peers.photons(40_000, peers.FakeBench())]
            saver.dataset.add_results(rows)
        with closing(connect(folder / "peer.db")) as connection:
            theirs_s = timed(load_by_id(1, conn=connection).get_parameter_data)[0] / len(rows) * result.photons
        ours_s = timed(lambda: qcp_lab.analyze(folder / "ours.db"))[0]
    yield "analysis of 10 million photons: s", ours_s, ""
    yield "analysis: times faster than QCoDeS loads numeric rows", theirs_s / ours_s, "≥ 20"


def report():
    realistic, overlaps = on_the_wire.CONFIGS / "realistic.yaml", [step / 10 for step in range(1, 10)]
    week = [{"protocol.overlap": overlaps, "protocol.strategy": name} for name in ("optimal", "fixed", "saturated")]
    week += [{}, {"mock.offsets_deg.analyzer": 2}, {"mock.visibility": 0.95}]
    with tempfile.TemporaryDirectory() as name:
        database = Path(name) / "week.db"
        for seed, keys in enumerate(week):
            qcp_lab.run(
                qcp_lab.load_config(realistic, keys | {"run.seed": seed, "calibration.use": "none"}), database=database
            )
        command = [sys.executable, "-m", "qcp_lab", "analyze", database, "--report", Path(name) / "week.html"]
        seconds, _ = timed(lambda: subprocess.run(command, capture_output=True, check=True))
    yield "a report of thirty runs, two of them misaligned: s", seconds, "≤ 15"


def tags():
    night = night_of_tags.Night()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "night.ptu"
        tenth_s, _ = night.analyse(path, night.write(path, 1e7))
        ours_s, peak_mb = night.analyse(path, night.write(path, 1e8))
        theirs_s = night_of_tags.tttrlib_seconds(path)
    yield "100 million PTU records to a result: s", ours_s, ""
    yield "the same: times tttrlib's bare decoding", ours_s / theirs_s, "≤ 1"
    yield "the same: peak memory, MB", peak_mb, "≤ 500"
    yield "ten times the records: time", ours_s / tenth_s, "≤ 11"


def text_tags():
    times_ps = np.cumsum(np.random.default_rng(1).integers(1, 10**8, 2_000_000)).tolist()
    with tempfile.TemporaryDirectory() as folder:
        seconds = []
        for unit, cell in (("ps", str), ("ps", str), ("s", lambda time: repr(time / 1e12))):
            path = Path(folder) / "tags.csv"
            path.write_text(f"time_{unit},channel\n" + "".join(f"{cell(time)},1\n" for time in times_ps))
            seconds.append(timed(lambda path=path: qcp_lab.summarize_tags(path))[0])
    yield "2 million text tags in picoseconds: s", seconds[1], ""
    yield "the same in decimal seconds: times as long", seconds[2] / seconds[1], "≤ 3"


def logbook():
    sweep = {"protocol": {"n": 4, "overlap": np.linspace(0.1, 0.9, 100).tolist()}, "run": {"trials": 20}}
    with tempfile.TemporaryDirectory() as folder:
        database, stored_s, listed_s = Path(folder) / "many.db", [], []
        for _ in range(10):
            seconds, runs = timed(lambda: qcp_lab.run(sweep, database=database))
            qcp_lab.note(database, runs[0].run_id, exclude=True)
            stored_s.append(seconds)
            listed_s.append(statistics.median(timed(lambda: qcp_lab.list_runs(database))[0] for _ in range(5)))
    yield "storing the first 100 runs: s", stored_s[0], ""
    yield "storing runs 901 to 1,000: times as long", stored_s[-1] / stored_s[0], "≤ 1.2"
    yield "listing 1,000 runs: times as long as 100", listed_s[-1] / listed_s[0], "≤ 11"


def scaling():
    def child(function, argument):
        command = [sys.executable, "-c", CHILD, function, json.dumps(argument)]
        return np.array(subprocess.run(command, capture_output=True, check=True).stdout.split(), float)

    def costs(folder, schedule, trials):
        return np.array([child("run", config(folder, schedule, trials)), child("analyze", str(folder / "ours.db"))])

    for schedule, trials in (("stream", 40_000), ("batched", 400_000)):
        small, large = (
            in_a_new_folder(lambda folder, s=schedule, t=t: costs(folder, s, t)) for t in (trials, 10 * trials)
        )
        for label, (seconds, memory) in zip(("run", "analysis"), large / small, strict=True):
            yield f"ten times the photons, `{schedule}` {label}: time", seconds, "≤ 11"
            yield f"ten times the photons, `{schedule}` {label}: peak memory", memory, "≤ 1.2"


def tuning():
    """Of the control, which has several choices of strengths, on both kinds of bench."""
    for n, goal in ((31, "≤ 2"), (1_000, "≤ 20")):
        keys = {"protocol.n": n, "protocol.feed_forward": False, "protocol.tune": True, "protocol.confirm": None}
        for name in ("one-plate", "realistic"):
            setup = load_setup(qcp_lab.load_config(on_the_wire.CONFIGS / f"{name}.yaml", keys))
            yield f"Tuning {name}.yaml at n = {n:,}, in s", timed(setup.plan)[0], goal


def start_up():
    # pip has compiled QCoDeS, and would have compiled us, but a checkout may not be.
    for folder in ("qcp_lab", "drivers", "protocols"):
        compileall.compile_dir(Path(__file__).parent.parent / folder, quiet=1)

    def seconds(*arguments):
        return timed(lambda: subprocess.run([sys.executable, *arguments], capture_output=True, check=True))[0]

    commands = {
        "--help": [],
        "angles": ["--overlap", "0.5", "--strength", "1"],
        "predict": [on_the_wire.CONFIGS / "demo.yaml"],
    }
    for command, arguments in commands.items():
        ratios = [
            seconds("-m", "qcp_lab", command, *arguments) / seconds("-c", "import qcodes.dataset") for _ in range(3)
        ]
        yield f"`{command}`: share of the time of `import qcodes.dataset`", statistics.median(ratios), "≤ 0.5"


BENCHMARKS = {
    f.__name__: f
    for f in (
        throughput,
        latency,
        drivers,
        table_time,
        real_time,
        analysis,
        report,
        tags,
        text_tags,
        logbook,
        scaling,
        tuning,
        start_up,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", default=",".join(BENCHMARKS), help=f"any of {','.join(BENCHMARKS)}")
    options = parser.parse_args()
    # Imports are not what is being compared.
    ours("stream", 10)
    for run, _ in PEERS.values():
        in_a_new_folder(lambda folder, run=run: run(folder, 1, peers.FakeBench()))
    print(f"{platform.platform()}, Python {platform.python_version()}, SIMULATED data\n")
    print("| What | Measured | Goal | |\n|---|---|---|---|")
    for name in options.only.split(","):
        rounds = [list(BENCHMARKS[name]()) for _ in range(1 if name == "real_time" else options.rounds)]
        for same in zip(*rounds, strict=True):
            (label, _, goal), value = same[0], statistics.median(row[1] for row in same)
            met = goal and (value >= float(goal[2:]) if goal[0] == "≥" else value <= float(goal[2:]))
            verdict = ("met" if met else "MISSED") if goal else ""
            print(
                f"| {label} | {f'{value:,.0f}' if value >= 100 else f'{value:.3g}'} | {goal} | {verdict} |", flush=True
            )


if __name__ == "__main__":
    main()
