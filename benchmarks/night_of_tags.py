"""Writes a long SIMULATED file of time tags whose right counts are known, and times its analysis.

    python benchmarks/night_of_tags.py [--gigabytes 4] [--cap-mb 1000]

The analysis runs in a process of its own, which is killed if its resident memory passes the cap.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from latches import Latch
from tag_files import DELAYS_NS, PICOQUANT, ptu_bytes, t2

N, OVERLAP, EFFICIENCY = 31, 0.5, 0.6
CHILD = """
import json, logging, sys, time, qcp_lab
logging.disable(logging.WARNING)
warm_up, path, config = sys.argv[1], sys.argv[2], json.loads(sys.argv[3])
qcp_lab.analyze(warm_up, config=config)
began = time.perf_counter()
(result,) = qcp_lab.analyze(path, config=config)
counts = [result.trials, result.correct, result.wrong, result.inconclusive, result.photons]
peak_kb = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
print(json.dumps([time.perf_counter() - began, peak_kb / 1e3, counts]))
"""
TTTRLIB = """
import sys, time, tttrlib
began = time.perf_counter()
tttrlib.TTTR(sys.argv[1], "PTU")
print(time.perf_counter() - began)
"""


class Night:
    """A Poisson source, and a latch that stops at its verdict with two idle heralds. One stretch of it is repeated.

    The stretch has over half a million records, far more than a branch predictor learns.
    """

    def __init__(self):
        latch = Latch(n=N, c=OVERLAP, pulsed=False, efficiency=EFFICIENCY, false_phi=0, false_zero=0, idle=(2, 2))
        latch.run(17_000)
        self._records = np.array([*t2(latch.tags, PICOQUANT, wrap=list), 127 << 25 | 1], "<u4")
        self._counts = latch.counts()

    def write(self, path, records):
        """Gives the right counts."""
        times = max(round(records / len(self._records)), 1)
        with path.open("wb") as file:
            file.write(ptu_bytes([], TTResult_NumberOfRecords=times * len(self._records)))
            for _ in range(times):
                file.write(self._records.data)
        return [times * count for count in self._counts]

    def analyse(self, path, expected, cap_mb=None):
        """Seconds, start-up aside, and the peak of resident memory in MB."""
        warm_up = path.with_name("warm-up.ptu")
        self.write(warm_up, 1)
        config = {
            "protocol": {"n": N, "overlap": OVERLAP},
            "bench": {"efficiency": EFFICIENCY},
            # A repeated stretch repeats its chance deviations too, and the search for their cause is not timed here.
            "analysis": {"level": 1e-300, "tags": {"channels": PICOQUANT, "delays_ns": DELAYS_NS, "simulated": True}},
        }
        command = [sys.executable, "-c", CHILD, warm_up, path, json.dumps(config)]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
            while cap_mb and child.poll() is None:
                status = Path(f"/proc/{child.pid}/status").read_text()
                if "VmRSS" in status and int(status.split("VmRSS:")[1].split()[0]) > cap_mb * 1e3:
                    child.kill()
                    raise SystemExit(f"The analysis passed {cap_mb} MB.")
                time.sleep(0.02)
            seconds, peak_mb, counts = json.loads(child.stdout.read())
        assert counts == expected, (counts, expected)
        return seconds, peak_mb


def tttrlib_seconds(path):
    return float(subprocess.run([sys.executable, "-c", TTTRLIB, path], capture_output=True, check=True).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, default=4)
    parser.add_argument("--cap-mb", type=float, default=1000)
    options, night = parser.parse_args(), Night()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "night.ptu"
        expected = night.write(path, options.gigabytes * 1e9 / 4)
        seconds, peak_mb = night.analyse(path, expected, options.cap_mb)
        print(f"{path.stat().st_size / 1e9:.2f} GB, SIMULATED: {seconds:.1f} s and {peak_mb:.0f} MB.")
    print(f"All {expected[0]:,} trials are scored as the latch scored them.")


if __name__ == "__main__":
    main()
