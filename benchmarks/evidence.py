"""How often the intervals of the advantage and of the measured overlap cover the truth.

python benchmarks/evidence.py [--seeds 200] [--only advantage,equal_error,overlap,mounts]
"""

import argparse
import logging
import math
import tempfile
from pathlib import Path

import numpy as np

import qcp_lab

# At n = 8 and c = 0.5: the bound, less the best control.
IDEAL_ADVANTAGE = 0.388671875 - 0.3515625
AT_ONCE = {"move_s": 0, "speed_deg_s": 1e9}
DRIFT = {"prepare": 5_000}
ADVANTAGE = {
    "steady": {},
    "efficiencies 0.22, 0.30 and 0.20": {"bench": {"efficiency": {"zero": 0.22, "phi": 0.3, "inconclusive": 0.2}}},
    "`prepare` drifts by 8°": {"mock": {"drift_deg_per_hour": DRIFT}, "bench": AT_ONCE},
    "the same drift, and two equal strategies": {
        "protocol": {"n": 3, "strategy": [1, 0.5]},
        "mock": {"drift_deg_per_hour": {"prepare": 15_000}},
        "bench": AT_ONCE,
    },
}
CUBE = {"layout": "one-plate", "efficiency": 0.6, "leakage": {"transmitted": 1e-3, "reflected": 1e-2}} | AT_ONCE
AT_EQUAL_ERROR = {
    "steady": {"bench": CUBE},
    "efficiencies 0.6 and 0.35": {"bench": CUBE | {"efficiency": {"conclusive": 0.6, "inconclusive": 0.35}}},
    "`analyzer` drifts by 1°": {"bench": CUBE, "mock": {"drift_deg_per_hour": {"analyzer": 130}}},
}
# Each has its true angle of `prepare`, and that plate's retardance error.
OVERLAP = {
    "gain errors of 2 % and −3 %": ({"gain": {"prepare": 1.02, "analyzer": 0.97}}, {}, 30.6, 0),
    "retardance errors of 15° and −5°": ({"retardance_error_deg": {"prepare": 15, "analyzer": -5}}, {}, 30, 15),
    "leakages of 1 % and 3 %": ({}, {"leakage": {"transmitted": 0.01, "reflected": 0.03}}, 30, 0),
    "a visibility of 0.9, and `prepare` 1° off": ({"visibility": 0.9, "offsets_deg": {"prepare": 1}}, {}, 30, 0),
}
DE2 = {
    "inputs": {"herald": "A", "conclusive": "B", "inconclusive": "B'"},
    "coincidences": {"conclusive": 1, "inconclusive": 2, "multi": 3},
}
BY_HAND = {
    "devices": {name: {"type": "qcp_drivers.ManualMount", "init": {"resolution_deg": 1}} for name in ("one", "other")}
    | {"counter": {"type": "qcp_drivers.DE2", "address": "ASRL3::INSTR", "init": DE2}},
    "elements": {"prepare": {"angle": "one.angle"}, "analyzer": {"angle": "other.angle"}},
    "detector": {"device": "counter"},
}
DIALS = {"instruments": BY_HAND, "mock": {"hand_error_deg": 0.5}}
WEDGES = {"mock": {"wedge": {"prepare": 0.04, "analyzer": 0.04}}}
# Each has its trials in a round, and whether it is calibrated first.
MOUNTS = {
    "1° dials": (DIALS, None, False),
    "1° dials, five rounds": (DIALS, 2_000, False),
    "wedges of 4 %": (WEDGES, None, False),
    "wedges of 4 %, calibrated": (WEDGES, None, True),
}


def dry_run(config):
    with tempfile.TemporaryDirectory() as folder:
        runs = qcp_lab.run(config | {"calibration": {"use": "none"}}, database=Path(folder) / "runs.db")
        return runs, qcp_lab.advantages(runs)


def true_advantage(config, seconds):
    """Under a drift it is the mean over the time, from the predictions at each offset."""
    if "mock" not in config:
        return IDEAL_ADVANTAGE
    reach = config["mock"]["drift_deg_per_hour"]["prepare"] * seconds / 3600
    pairs = [
        qcp_lab.predict({"protocol": config["protocol"], "bench": {"offsets_deg": {"prepare": offset}}})
        for offset in ((np.arange(10) + 0.5) / 10 * reach).tolist()
    ]
    return np.mean([run.success_probability - control.success_probability for run, control in pairs])


def advantage(seeds):
    print(f"| The advantage, {seeds} SIMULATED sweeps of 10 rounds | interval covers |\n|---|---|")
    for name, case in ADVANTAGE.items():
        config = case | {"protocol": {"n": 8, "overlap": 0.5, "feed_forward": [True, False]} | case.get("protocol", {})}
        covered, truth = 0, None
        for seed in range(seeds):
            run = {"schedule": "batched", "trials": 5_000, "round_trials": 500, "seed": seed}
            runs, (found,) = dry_run(config | {"run": run})
            truth = true_advantage(config, sum(one.bench_time_s for one in runs)) if truth is None else truth
            covered += found.low <= truth <= found.high
        print(f"| {name} | {100 * covered / seeds:.1f} % |", flush=True)


def true_score(run, bench, offsets_deg):
    """Of what was tuned, with equal detectors, as the mean over these offsets of `analyzer`."""
    protocol = {key: getattr(run, key) for key in ("n", "overlap", "feed_forward", "guard", "confirm", "tilt_deg")}
    benches = [bench | {"efficiency": 1, "offsets_deg": {"analyzer": offset}} for offset in offsets_deg]
    return np.mean([qcp_lab.predict({"protocol": protocol, "bench": one})[0].score for one in benches])


def equal_error(seeds):
    print(f"| The advantage at equal error, {seeds} SIMULATED sweeps of 20 rounds | interval covers |\n|---|---|")
    protocol = {"n": 8, "overlap": 0.5, "feed_forward": [True, False], "tune": True}
    for name, case in AT_EQUAL_ERROR.items():
        covered, truth = 0, None
        for seed in range(seeds):
            run = {"schedule": "batched", "trials": 10_000, "round_trials": 500, "seed": seed}
            runs, (found,) = dry_run(case | {"protocol": protocol, "run": run})
            if truth is None:
                deg_per_hour = case.get("mock", {}).get("drift_deg_per_hour", {}).get("analyzer", 0)
                reach = deg_per_hour * sum(one.bench_time_s for one in runs) / 3600
                offsets_deg = ((np.arange(10) + 0.5) / 10 * reach).tolist()
                truth = true_score(runs[0], case["bench"], offsets_deg) - true_score(
                    runs[1], case["bench"], offsets_deg
                )
            covered += found.at_equal_error.low <= truth <= found.at_equal_error.high
        print(f"| {name} | {100 * covered / seeds:.1f} % |", flush=True)


def overlap(seeds):
    print(f"| The overlap, {seeds} SIMULATED runs | one-plate | two-plate |\n|---|---|---|")
    for name, (mock, bench, turn_deg, retardance_deg) in OVERLAP.items():
        across = math.sin(math.radians(2 * turn_deg)) * math.cos(math.radians(retardance_deg / 2))
        shares = []
        for layout in ("one-plate", "two-plate"):
            config = {
                "protocol": {"n": 2, "overlap": [0.5] * seeds},
                "run": {"schedule": "batched", "trials": 1, "seed": 0, "measure_overlap": True},
                "bench": {"layout": layout, "efficiency": 0.5} | bench,
                "mock": mock,
            }
            found = [run.overlap_measured for run in dry_run(config)[0]]
            shares.append(np.mean([one.low <= math.sqrt(1 - across**2) <= one.high for one in found]))
        print(f"| {name} | {' | '.join(f'{100 * share:.1f} %' for share in shares)} |", flush=True)


def afternoon(case, seed, *, round_trials=None, calibrated=False):
    """A tuned run and its control on one plate. Each seed has its wedges at another angle."""
    with tempfile.TemporaryDirectory() as folder:
        config = case | {
            "protocol": {"n": 4, "overlap": 0.5, "feed_forward": [True, False], "tune": True},
            "run": {"schedule": "batched", "trials": 10_000, "seed": seed, "measure_overlap": True}
            | {"round_trials": round_trials, "block_trials": 10_000},
            "bench": CUBE | {"efficiency": 0.3},
            "mock": case.get("mock", {}) | {"wedge_phase_deg": 137.5 * seed % 360},
            "calibration": {"folder": folder},
            "log": {"database": str(Path(folder) / "runs.db")},
        }
        if calibrated:
            qcp_lab.calibrate(config)
        runs = qcp_lab.run(config, dry_run=True)
        return runs, next(iter(qcp_lab.advantages(runs)), None)


def true_prediction(run):
    """Of what was tuned, with equal detectors and exact mounts."""
    protocol = {key: getattr(run, key) for key in ("n", "overlap", "feed_forward", "guard", "confirm", "tilt_deg")}
    return qcp_lab.predict({"protocol": protocol, "bench": CUBE | {"efficiency": 0.3}})[0]


def mounts(seeds):
    print(f"| {seeds} SIMULATED pairs | P_s | c | advantage in P_s | at equal error | DISAGREE | drift or alarm |")
    print("|---" * 7 + "|")
    for name, (case, round_trials, calibrated) in MOUNTS.items():
        rows = []
        for seed in range(seeds):
            runs, found = afternoon(case, seed, round_trials=round_trials, calibrated=calibrated)
            ours, theirs = map(true_prediction, runs)
            truths = (
                (runs[0].balanced, ours.success_probability),
                (runs[0].overlap_measured, 0.5),
                (found, ours.success_probability - theirs.success_probability),
                (found and found.at_equal_error, ours.score - theirs.score),
            )
            # A number that was not given counts as a miss.
            covered = [bool(one) and one.low <= truth <= one.high for one, truth in truths]
            alarms = np.mean([[not run.agrees, not run.steady or bool(run.alarms)] for run in runs], axis=0)
            rows.append([*covered, *alarms])
        print(f"| {name} | {' | '.join(f'{100 * share:.1f} %' for share in np.mean(rows, axis=0))} |", flush=True)


def main():
    tables = {table.__name__: table for table in (advantage, equal_error, overlap, mounts)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--only", default=",".join(tables), help=f"any of {','.join(tables)}")
    options = parser.parse_args()
    # The drifts are meant, and each run's warnings would bury the tables.
    logging.disable(logging.WARNING)
    for name in options.only.split(","):
        tables[name](options.seeds)
        print()


if __name__ == "__main__":
    main()
