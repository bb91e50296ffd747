"""A night with a phase that walks, and how well the intervals cover when it jitters.

python benchmarks/night.py [--only night,jitter] [--hours 8] [--walk 1] [--every 10] [--seeds 200]
"""

import argparse
import logging
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
from qcodes.station import Station

import qcp_lab

ROOT = Path(__file__).parent.parent
sys.path.append(str(ROOT / "tests"))

from arms import PARTS, WIRED, Arms  # noqa: E402

BLOCK_TRIALS, SAMPLE_TRIALS = 2_500, 25_000


def dry_run(keys):
    config = qcp_lab.load_config(
        ROOT / "configs" / "locked.yaml", {"run.block_trials": BLOCK_TRIALS, "run.seed": 1} | keys
    )
    with tempfile.TemporaryDirectory() as folder:
        return qcp_lab.run(config, dry_run=True, database=Path(folder) / "night.db")[0]


def night(options):
    print("| SIMULATED | hours | trials | wrong share | time locking |\n|---|---|---|---|---|")
    for name, every_s in ((f"locked every {options.every:g} s", options.every), ("unlocked", None)):
        keys = {"run.lock_every_s": every_s, "bench.phase_walk_deg_per_root_s": options.walk}
        sample = dry_run(keys | {"run.trials": SAMPLE_TRIALS})
        run = dry_run(keys | {"run.trials": round(1.02 * SAMPLE_TRIALS * 3600 * options.hours / sample.bench_time_s)})
        share, locking = run.wrong / (run.correct + run.wrong), run.lock.time_share if run.lock else 0
        print(f"| {name} | {run.bench_time_s / 3600:.1f} | {run.trials:,} | {share:.2%} | {locking:.0%} |", flush=True)


def jitter(options):
    """V = 0.998, and a new phase of 7° rms at each setting. The truth is the mean of all the runs."""
    print(
        f"| {options.seeds} SIMULATED runs of 10,000 trials | balanced wrong rate covered | as counted |\n|---|---|---|"
    )
    for blocks in (1, 4):
        rates = []
        for seed in range(options.seeds):
            config = {
                "protocol": {"n": 31, "overlap": 0.5, "guard": 4},
                "run": {"schedule": "batched", "block_trials": 10_000 // blocks, "seed": seed},
                "bench": PARTS | {"efficiency": {"zero": 0.6, "phi": 0.55, "inconclusive": 0.62}, "visibility": 0.9906},
                "instruments": WIRED,
                "calibration": {"use": "none"},
            }
            with closing(Arms(seed, visibility=0.998, jitter_deg=7)) as arms, tempfile.TemporaryDirectory() as folder:
                (run,) = qcp_lab.run(config, station=Station(arms), database=Path(folder) / "run.db")
            rates.append([run.balanced.wrong_rate if run.balanced else None, run.wrong_rate])
        covered = []
        for found in ([rate for rate in column if rate] for column in zip(*rates, strict=True)):
            truth = np.mean([rate.measured for rate in found])
            covered.append(f"{np.mean([rate.low <= truth <= rate.high for rate in found]):.1%} of {len(found)}")
        print(f"| {blocks} block{'s' * (blocks > 1)} | {' | '.join(covered)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="night,jitter")
    for name, default in (("hours", 8.0), ("walk", 1.0), ("every", 10.0), ("seeds", 200)):
        parser.add_argument(f"--{name}", type=type(default), default=default)
    options = parser.parse_args()
    logging.getLogger("qcp_lab").setLevel(logging.ERROR)
    for name in options.only.split(","):
        {"night": night, "jitter": jitter}[name](options)
        print()


if __name__ == "__main__":
    main()
