"""What the tests share: the command line, and a lab of their own that owes nothing to the code under test."""

import ctypes
import json
import math
import os
import random
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
from click.testing import CliRunner
from scipy.stats import binomtest

import qcp_lab
from qcp_lab._cli.app import app

ROOT = Path(__file__).parent.parent
CONFIGS = ROOT / "configs"
# Other labs' files, which are not part of the project.
FOREIGN = ROOT.parent / "shared" / "data"
needs_foreign_files = pytest.mark.skipif(not FOREIGN.is_dir(), reason="the files of other labs are not here")
needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
needs_posix = pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals or POSIX signals")
needs_windows = pytest.mark.skipif(sys.platform != "win32", reason="needs Windows")
UNDER_WINE = sys.platform == "win32" and hasattr(ctypes.windll.ntdll, "wine_get_version")
# Emulators run on the real clock, so no seed fixes their photons. A correct product fails this once in a million.
UNSEEDED_LEVEL = 1e-6


EVERYDAY = {
    "visibility": 0.99,
    "efficiency": {"zero": 0.6, "phi": 0.55, "inconclusive": 0.62},
    "leakage": {"transmitted": 1e-3, "reflected": 1e-2},
}


def cli(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def cli_json(*arguments, exit_code=0):
    result = cli(*arguments, "--json")
    assert result.exit_code == exit_code, result.stderr
    return json.loads(result.stdout)


def start(*arguments, **options):
    command = [sys.executable, "-m", "qcp_lab", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def obey_permissions():
    """For `start`'s preexec_fn. The tests may run as root, whom Linux otherwise lets write to anything."""
    drop_from_bounding_set, override_permissions = 24, 1
    ctypes.CDLL(None).prctl(drop_from_bounding_set, override_permissions)


def chromium():
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser and not os.environ.get("CI"):
        pytest.skip("needs Chromium")
    return browser


def skip_where_plottr_lacks_qt():
    if UNDER_WINE:
        pytest.importorskip("PySide6.QtCore", reason="plottr needs Qt, which Wine cannot load", exc_type=ImportError)


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


def saved(database="qcp.db"):
    with suppress(qcp_lab.QcpError):
        return qcp_lab.analyze(database, level=1e-300)[-1].trials
    return 0


def config(n=8, overlap=0.4, **overrides):
    """Keyword names are dotted keys with two underscores for each dot."""
    base = {"protocol": {"n": n, "overlap": overlap}, "run": {"trials": 2000, "seed": 1, "schedule": "batched"}}
    return qcp_lab.load_config(base, dotted(overrides))


def example(name, **overrides):
    """A shipped config, small, with its log in the working folder."""
    small = {"protocol.n": 6, "run.trials": 2000, "run.schedule": "batched", "run.seed": 1}
    here = {"log.database": str(Path("qcp.db").resolve()), "analysis.level": UNSEEDED_LEVEL}
    return qcp_lab.load_config(CONFIGS / f"{name}.yaml", small | here | dotted(overrides))


def dotted(overrides):
    return {key.replace("__", "."): value for key, value in overrides.items()}


def counts(result):
    return result.trials, result.correct, result.wrong, result.inconclusive, result.photons


def plausible(hits, trials, probability):
    """False for a correct product once in 10,000 seeds."""
    return binomtest(hits, trials, probability).pvalue > 1e-4


def lab_rows(n=6, c=0.4, trials=200, *, seed=0, source_overlap=None, feed_forward=True, efficiency=1.0):
    """Rows of trial, change point, position, strength and outcome on an ideal two-plate bench, with retries."""
    rng, rows, true_c = random.Random(seed), [], c if source_overlap is None else source_overlap
    for trial in range(1, trials + 1):
        k, armed = rng.randint(1, n), True
        for j in range(1, n):
            x = (1 + c) / (1 - (-c) ** (n - j)) if armed or not feed_forward else c
            h, v = (true_c, math.sqrt(1 - true_c**2)) if j >= k else (1, 0)
            tapped = (1 - c / x) / (1 - c * c)
            to_i = (h * math.sqrt(c * x) + v * math.sqrt(max(1 - tapped, 0) * max(1 - c * x, 0))) ** 2
            while rng.random() >= efficiency:
                rows.append((trial, k, j, x, "lost"))
            u = rng.random()
            outcome = "phi" if u < v * v * tapped else "I" if u < v * v * tapped + to_i + 1e-12 else "0"
            rows.append((trial, k, j, x, outcome))
            armed = outcome == "0"
            if outcome == "phi":
                break
    return rows


def score(rows, n):
    """Trials, correct, wrong, inconclusive and photons, by the paper's rule."""
    trials = {}
    for trial, k, _, _, outcome in rows:
        if outcome != "lost":
            trials.setdefault((trial, k), ["0"]).append(outcome)
    verdicts = [
        (k, len(seen) - 1 if seen[-2:] == ["0", "phi"] else n if seen[-1] == "0" else None)
        for (_, k), seen in trials.items()
    ]
    correct, none = sum(k == v for k, v in verdicts), sum(v is None for _, v in verdicts)
    return len(trials), correct, len(trials) - correct - none, none, sum(len(seen) - 1 for seen in trials.values())


def table_text(rows, n=6, c=0.4):
    lines = [f"# n: {n}", f"# overlap: {c}", "trial,change_point,position,strength,outcome"]
    return "\n".join(lines + [",".join(map(str, row)) for row in rows]) + "\n"
