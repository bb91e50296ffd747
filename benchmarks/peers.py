"""The same experiment as a lab would write it without us: n = 31, c = 0.5, on instant fake devices.

Each peer saves the trial, change point, position, strength and outcome of every photon, and returns their number.
"""

import contextlib
import io
import logging
import random
from time import perf_counter_ns

import numpy as np

import qcp_protocols as qp

N, C = 31, 0.5
STRENGTHS = qp.strengths(n=N, overlap=C).tolist()
COLUMNS = ("trial", "change_point", "position", "strength", "outcome")


class FakeBench:
    def set(self, changed, strength):
        self.changed, self.fails = changed, C / strength if changed else C * strength

    def read(self):
        return 2 if random.random() < self.fails else int(self.changed)

    def start_trial(self):
        pass


class TimedFakeBench(FakeBench):
    """Notes the time from each outcome in hand to the next setting issued, within a trial."""

    def __init__(self):
        self.latencies_ns, self.in_hand = [], 0

    def set(self, changed, strength):
        if self.in_hand:
            self.latencies_ns.append(perf_counter_ns() - self.in_hand)
        super().set(changed, strength)

    def read(self):
        outcome, self.in_hand = super().read(), perf_counter_ns()
        return outcome

    def start_trial(self):
        self.in_hand = 0


def photons(trials, bench):
    """The protocol, written once for all peers."""
    for trial in range(1, trials + 1):
        change_point, armed = random.randint(1, N), True
        bench.start_trial()
        for position in range(1, N):
            strength = STRENGTHS[position - 1] if armed else C
            bench.set(position >= change_point, strength)
            outcome = bench.read()
            yield trial, change_point, position, strength, outcome
            if outcome == 1:
                break
            armed = outcome == 0


@contextlib.contextmanager
def qcodes_run(folder, paramtype):
    from qcodes.dataset import Measurement, connect, new_experiment

    with contextlib.closing(connect(folder / "peer.db")) as connection, contextlib.redirect_stdout(io.StringIO()):
        connection.execute("PRAGMA journal_mode = WAL")
        measurement = Measurement(exp=new_experiment("peer", "simulated", conn=connection))
        # One dependent parameter, so that QCoDeS writes one row a photon and not three.
        for name in COLUMNS[:-1]:
            measurement.register_custom_parameter(name, paramtype=paramtype)
        measurement.register_custom_parameter("outcome", setpoints=COLUMNS[:-1], paramtype=paramtype)
        with measurement.run() as saver:
            yield saver


def qcodes_loop(folder, trials, bench):
    count = 0
    with qcodes_run(folder, "numeric") as saver:
        for row in photons(trials, bench):
            saver.add_result(*zip(COLUMNS, row, strict=True))
            count += 1
    return count


def qcodes_arrays(folder, trials, bench):
    rows, count = [], 0
    with qcodes_run(folder, "array") as saver:
        for row in photons(trials, bench):
            rows.append(row)
            if len(rows) == 1000:
                saver.add_result(*zip(COLUMNS, np.array(rows).T, strict=True))
                rows, count = [], count + 1000
        if rows:
            saver.add_result(*zip(COLUMNS, np.array(rows).T, strict=True))
    return count + len(rows)


def pymeasure(folder, trials, bench):
    from pymeasure.experiment import Procedure, Results, Worker

    logging.getLogger("pymeasure").setLevel(logging.ERROR)

    class ChangePoint(Procedure):
        DATA_COLUMNS = COLUMNS
        count = 0

        def execute(self):
            for row in photons(trials, bench):
                self.emit("results", dict(zip(COLUMNS, row, strict=True)))
                self.count += 1

    procedure = ChangePoint()
    worker = Worker(Results(procedure, str(folder / "peer.csv")))
    worker.start()
    worker.join(timeout=3600)
    return procedure.count


def bluesky(folder, trials, bench):
    import json

    from bluesky import RunEngine, plan_stubs, preprocessors
    from ophyd import Signal

    signals, saved = [Signal(name=name, value=0) for name in COLUMNS], []

    @preprocessors.run_decorator()
    def plan():
        for row in photons(trials, bench):
            for signal, value in zip(signals, row, strict=True):
                signal.put(value)
            yield from plan_stubs.trigger_and_read(signals)

    with (folder / "peer.jsonl").open("w") as file:
        RunEngine({}, context_managers=[])(
            plan(), {"event": lambda _, event: saved.append(file.write(json.dumps(event["data"]) + "\n"))}
        )
    return len(saved)
