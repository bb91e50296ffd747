"""Writes the sample of the present format, once: python tests/formats/make.py

It holds a calibration, a finished run of two parts and an unfinished one, all simulated.
"""

import contextlib
import json
import signal
from pathlib import Path

import qcp_lab
from qcp_lab._storage.format import FORMAT

CONFIG = """name: sample
protocol: {n: 4, overlap: [0.3, 0.6], guard: 1}
run: {trials: 200, schedule: batched, seed: 1, balance_detectors: true}
bench: {efficiency: {zero: 0.7, phi: 0.5, inconclusive: 0.6}, zero_port: transmitted}
mock: {offsets_deg: {tap: 5}, visibility: 0.98}
calibration: {photons: 2000}
log: {database: log.db}
"""


def stop_at(overlap):
    return lambda now: now.overlap == overlap and now.trials >= 100 and signal.raise_signal(signal.SIGINT)


folder = Path(__file__).parent / str(FORMAT)
folder.mkdir()
(folder / "config.yaml").write_text(CONFIG)
qcp_lab.calibrate(folder / "config.yaml")
with contextlib.suppress(qcp_lab.RunInterrupted):
    qcp_lab.run(folder / "config.yaml", progress=stop_at(0.3))
with contextlib.suppress(qcp_lab.RunInterrupted):
    qcp_lab.resume(folder / "log.db", progress=stop_at(0.6))
runs = [result.to_json() | {"file": "log.db"} for result in qcp_lab.analyze(folder / "log.db")]
(folder / "runs.json").write_text(json.dumps({"runs": runs}) + "\n")
