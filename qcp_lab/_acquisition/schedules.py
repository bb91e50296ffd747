"""The schedules by name, and the time that each would take on the real bench."""

from dataclasses import replace

from .._analysis.result import RunResult
from .._lab.program import Program
from .._planning.seeds import BALANCING, ESTIMATE, generator
from .._planning.setup import Setup
from .._rig.mock import mock_bench
from .._rig.stopping import Stop
from .batched import batched
from .block import Sink
from .change_points import ChangePoints
from .stream import stream
from .views import as_the_policy_sees

LOOPS = {"stream": stream, "batched": batched, "hardware": stream}
"""On the mock, `hardware` is `stream` by the sequencer's timing. On instruments it is `HardwareLoop`."""
_SAMPLE_PHOTONS = 100_000


def with_bench_times(result: RunResult, setup: Setup, program: Program) -> RunResult:
    """The seconds under each schedule: the dry run's own, or from a sample of trials on the mock's virtual clock."""
    locking = (result.lock.time_share if result.lock else None) or 0.0
    plan, run = program.plan, setup.config.run
    seconds: dict[str, float] = {}
    one_by_one = min(run.trials, max(10, _SAMPLE_PHOTONS // plan.n))
    samples = {} if setup.config.instruments.gives_totals else {"stream": one_by_one}
    if not run.external:
        samples["batched"] = min(run.trials, program.block_trials)
    if run.schedule == "hardware" or setup.config.instruments.sequencer:
        samples["hardware"] = one_by_one
    for schedule in samples:
        if schedule == run.schedule:
            seconds[schedule] = result.bench_time_s or 0.0
            continue
        bench = mock_bench(setup, plan, generator(0, ESTIMATE), schedule=schedule, still=True)
        seen = as_the_policy_sees(bench, program, generator(0, BALANCING))
        LOOPS[schedule](seen, program, ChangePoints(plan, 0, 0), range(1, samples[schedule] + 1), Sink(), Stop())
        seconds[schedule] = bench.clock_s * run.trials / samples[schedule] / (1 - locking)
    return replace(result, estimated_bench_time_s=seconds)
