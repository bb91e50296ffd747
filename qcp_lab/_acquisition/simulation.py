"""The simulated table of a config, its mock bench, and the time that the real one would take."""

import math
from dataclasses import replace

import numpy as np

from qcp_drivers._mock import MockBench, MockBenchWithOwnSource
from qcp_drivers._optical_table import OpticalTable

from .._actuators import DEG_PER_V_PI, drives, is_voltage, timing
from .._config.model import Config, bench_model
from .._plan import Plan
from .batched import batched
from .block import Block
from .program import ESTIMATE, ChangePoints, Program, generator
from .stopping import Stop
from .stream import stream

LOOPS = {"stream": stream, "batched": batched}
_SAMPLE_PHOTONS = 100_000


def optical_table(config: Config) -> OpticalTable:
    true_drives = drives(config)
    for name, v_pi in config.mock.v_pi.items():
        if is_voltage(config, name):
            scale = math.copysign(v_pi / DEG_PER_V_PI, true_drives[name].scale)
            true_drives[name] = replace(true_drives[name], scale=scale)
    drift = {str(name): rate for name, rate in config.mock.drift_deg_per_hour.items()}
    return OpticalTable(model=bench_model(config, mock=True), drives=true_drives, drift_deg_per_hour=drift)


def mock_bench(config: Config, plan: Plan | None, rng: np.random.Generator, *, start_s: float = 0.0) -> MockBench:
    table, times = optical_table(config), timing(config, mock=True)
    if plan is None or not config.run.external:
        return MockBench(table, times, rng, start_s=start_s)
    states = table.drives["prepare"].value(plan.angles_deg["prepare"][0]).tolist()
    return MockBenchWithOwnSource(table, times, rng, prepare_values=states, hypotheses=plan.hypotheses, start_s=start_s)


def estimate_bench_times(config: Config, program: Program, known_s: dict[str, float]) -> dict[str, float]:
    """The seconds under each schedule: as known, or from a sample of trials on the mock's virtual clock."""
    plan, trials, seconds = program.plan, config.run.trials, {}
    samples = {"stream": min(trials, max(10, _SAMPLE_PHOTONS // plan.n)), "batched": min(trials, program.block_trials)}
    for schedule in list(LOOPS)[: 1 if config.run.external else 2]:
        if schedule in known_s:
            seconds[schedule] = known_s[schedule]
            continue
        bench = mock_bench(config, plan, generator(0, ESTIMATE))
        LOOPS[schedule](bench, program, ChangePoints(plan, 0, 0), range(1, samples[schedule] + 1), _Discard(), Stop())
        seconds[schedule] = bench.clock_s * trials / samples[schedule]
    return seconds


class _Discard:
    def add(self, block: Block) -> None:
        """Only the clock matters."""

    def save(self) -> None:
        """Nothing was kept."""
