"""A laser, two plates, a cube and a meter, by Malus's law. It shares no code with ours."""

import csv
import itertools
import math
from pathlib import Path

import numpy as np

LEAKS_IN, LEAKS_OUT = 0.004, 0.01


def transmitted(prepare_deg, analyzer_deg):
    aligned = math.cos(math.radians(2 * (analyzer_deg - prepare_deg))) ** 2
    return (1 - LEAKS_OUT) * aligned + LEAKS_IN * (1 - aligned)


def rows_of(path):
    lines = Path(path).read_text(encoding="utf-8").splitlines()
    return [line for line in lines if line.startswith("#")], list(csv.DictReader(x for x in lines if x[0] != "#"))


def save(path, comments, rows):
    with Path(path).open("w", encoding="utf-8", newline="") as file:
        file.write("".join(f"{line}\n" for line in comments))
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def filled(rows, read, *, one_detector=False):
    """`read` turns the share of the light that reaches a detector into a reading."""
    rows = [dict(row) for row in rows]
    for row in rows:
        light = [0.0, 0.0]
        if row["state"] != "dark":
            light[0] = transmitted(float(row["prepare_deg"]), float(row["analyzer_deg"]))
            turned = transmitted(float(row["prepare_deg"]), float(row["one_detector_analyzer_deg"]))
            light[1] = turned if one_detector else 1 - light[0]
        row["conclusive"], row["inconclusive"] = map(read, light)
    return rows


def counter(rng, clicks=6000, dark=20):
    return lambda light: int(rng.poisson(clicks * light + dark))


def meter(rng, noise=0.01):
    return lambda light: round(abs(0.002 + light * (1 + noise * rng.normal()) + 3e-4 * rng.normal()), 6)


def true_rates(n, overlap):
    """P_s and the wrong rate by the paper's rule, summed over all strings of clicks."""
    turn = math.degrees(math.acos(overlap)) / 2
    rates = np.zeros(2)
    for k, clicks in itertools.product(range(1, n + 1), itertools.product((True, False), repeat=n - 1)):
        chance, armed, verdict = 1.0, True, None
        for position, click in enumerate(clicks, start=1):
            share = transmitted(turn * (position >= k), 45 if armed else 45 + turn)
            chance *= share if click else 1 - share
            verdict = verdict or (position if click and armed else None)
            armed = click and not armed
        if verdict := verdict or (n if armed else None):
            rates[int(verdict != k)] += chance / n
    return rates
