"""One owner of the bench, so that a procedure can be called within a run, and runs can take turns."""

import itertools
from types import SimpleNamespace

import pytest

import qcp_lab
from helpers import config, example, plausible
from qcp_drivers._bench.contract import Setting
from qcp_drivers._sequencing import protocol
from qcp_lab._acquisition.job import Job, Series
from qcp_lab._config import instruments
from qcp_lab._lab.lab import Lab
from qcp_lab._planning.setup import load_setup
from qcp_lab._procedures.check import check_bench


def jobs_of(lab):
    jobs = [Job(lab.setup, plan, index) for index, plan in enumerate(lab.setup.plans())]
    for job in jobs:
        job.open(lab, Series(id="series", runs=len(jobs)), lambda progress, record: None)
    return jobs


@pytest.mark.parametrize("schedule", ["stream", "batched"])
@pytest.mark.slow
def test_what_a_procedure_moves_between_two_groups_is_put_back(schedule):
    lab, reports = Lab(load_setup(config(4, 0.5, run__schedule=schedule, calibration__photons=2000))), []
    calls = itertools.count()

    def procedure():
        if next(calls) == 3:
            reports.append(check_bench(lab))
        lab.bench.configure(Setting({"prepare": 11, "tap": 22, "analyzer": 33}))

    lab.keeper = SimpleNamespace(is_due=True, keep=procedure, most_events=10**6)
    with lab.opened():
        (job,) = jobs_of(lab)
        job.advance(lab)
        job.close(lab, "completed")
    (result,) = qcp_lab.analyze("logs/qcp.db")
    assert [report.ok for report in reports] == [True]
    assert (result.trials, result.wrong, plausible(result.correct, 2000, 0.4375)) == (2000, 0, True)


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["stream", "batched"])
def test_runs_take_turns_on_one_bench(schedule):
    keys = {"protocol__n": 4, "protocol__overlap": [0.5, 0.2], "run__schedule": schedule, "run__trials": 60}
    with qcp_lab.emulate(example("fast", **keys, mock={}, bench={"window_ns": 10}), speed=20) as emulation:
        lab = Lab(load_setup(emulation.config))
        with lab.opened():
            jobs = jobs_of(lab)
            lab.connect()
            for turn in (25, 50, 60):
                for job in jobs:
                    job.advance(lab, 25)
                    assert job.record.tally.totals[0] == turn
            for job in jobs:
                job.close(lab, "completed")
    assert [(one.trials, one.status, one.agrees) for one in qcp_lab.analyze("qcp.db")] == [(60, "completed", True)] * 2


def test_a_job_is_finished_only_once_it_is_completed():
    lab = Lab(load_setup(config(run__trials=20)))
    with lab.opened():
        (job,) = jobs_of(lab)
        assert not job.finished
        job.advance(lab)
        job.close(lab, "completed")
    assert job.finished


def test_the_config_knows_the_sequencer_as_its_driver_does():
    assert (instruments.SEQUENCER_BITS, instruments.SEQUENCER_FULL_SCALE_V, instruments.SEQUENCER_HYPOTHESES) == (
        protocol.DAC_BITS,
        protocol.USUAL_FULL_SCALE_V,
        protocol.TABLE_ROWS,
    )
