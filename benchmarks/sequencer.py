"""The sequencer's share of the heralds, and how many a second its link and the PC log. All of it is SIMULATED.

    python benchmarks/sequencer.py

`qcp-lab gateware --board ...` gives the latency.
"""

import multiprocessing
import random
import tempfile
import time
from collections import defaultdict
from contextlib import closing
from pathlib import Path

import numpy as np

import qcp_lab
from on_the_wire import CONFIGS, emulated
from qcp_drivers._sequencing.protocol import END_BYTES, END_OF_TRIAL, LOG_BYTES, Op
from qcp_drivers._simulation.emulators import sequencer_model
from qcp_drivers._simulation.emulators.sequencer import CLOCK_HZ, SequencerEmulator
from qcp_drivers._simulation.emulators.server import Server


def heralds_used(folder):
    """`configs/sequencer.yaml` in real time: 50,000 heralds a second, and 2 µs of settling."""
    with emulated(folder, "sequencer") as config:
        (run,) = qcp_lab.run(config)
    used = run.photons + run.retried
    return used / (used + run.heralds_ignored + run.heralds_paused), run.agrees


def recorded_trials(folder):
    """The log of many trials, by change point."""
    config = qcp_lab.load_config(CONFIGS / "sequencer.yaml", {"log.database": str(folder / "recorded.db")})
    log, change_points, model = bytearray(), [], sequencer_model.SequencerModel
    next_frame, obey = model.next_frame, model.obey

    def keep_the_frame(self):
        frame = next_frame(self)
        log.extend(frame.payload if frame else b"")
        return frame

    def keep_the_change_points(self, command):
        if command.op == Op.TRIALS:
            change_points.extend(command.data >> 12 * place & 0xFFF for place in range(command.address.bit_count()))
        return obey(self, command)

    model.next_frame, model.obey = keep_the_frame, keep_the_change_points
    with qcp_lab.emulate(config, speed=20) as emulation:
        qcp_lab.run(emulation.config)
    model.next_frame, model.obey = next_frame, obey
    ends = np.flatnonzero(np.frombuffer(log, np.uint8) >= END_OF_TRIAL) + END_BYTES
    trials = defaultdict(list)
    for change_point, start, end in zip(change_points, [0, *ends], ends, strict=False):
        trials[change_point].append(bytes(log[start:end]))
    return trials


class Replay(SequencerEmulator):
    """The model is too slow for these rates, so this logs recorded trials in real time.

    It keeps the sequencer's queue, its log of 4 kB, its frames and grants, and the link's 300,000 bytes a second.
    """

    def __init__(self, trials, rate_hz):
        self._trials, self._rate_hz, self._heralds = trials, rate_hz, 0.0
        super().__init__(type("RealTime", (), {"speed": 1.0, "now": time.perf_counter}), None, None)

    _longest_step_s = 0.001

    def _step(self, seconds):
        model, heralds = self.model, seconds * self._rate_hz
        queue, log, room = model.trials.queue, model._log, LOG_BYTES - 50
        self._heralds += heralds
        while self._heralds > 0 and queue and len(log) < room:
            trial = random.choice(self._trials[queue.popleft()])
            log += trial
            self._heralds -= len(trial) - END_BYTES
        if self._heralds > 0:
            model._counted["paused"] += round(self._heralds) * (model.trials.is_expecting or bool(queue))
            self._heralds = 0.0
        model._counted["herald"] += round(heralds)
        model.now += round(seconds * CLOCK_HZ)
        self._owed_s, self._link_bytes = self._owed_s - seconds, self._link_bytes + seconds * 300_000


def serve(trials, rate_hz, pipe):
    with closing(Server()) as server:
        pipe.send(server.add(Replay(trials, rate_hz), pty=True))
        server.start()
        pipe.recv()


def logged(folder, trials, rate_hz, seconds=10):
    """The heralds a second by the PC's own clock, and the share that the sequencer had to let pass."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.Process(target=serve, args=(trials, rate_hz, theirs))
    process.start()
    keys = {
        "log.database": str(folder / f"{rate_hz}.db"),
        "run.trials": round(seconds * rate_hz / 41),
        "calibration.use": "none",
        "instruments.devices.sequencer.address": ours.recv(),
        "instruments.devices.sequencer.init.visalib": "@py",
    }
    saves = []
    config = qcp_lab.load_config(CONFIGS / "sequencer.yaml", keys)
    (run,) = qcp_lab.run(config, progress=lambda now: saves.append(time.perf_counter()))
    ours.send("enough")
    process.join()
    assert not run.fault_count, run.faults
    heralds = run.photons + run.retried
    return heralds / (saves[-1] - saves[0]), run.heralds_paused / (heralds + run.heralds_paused)


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        share, agrees = heralds_used(folder)
        print(f"Heralds used at 50 kHz with 2 µs of settling: {share:.1%} (goal 90 %). Agrees: {agrees}.")
        trials = recorded_trials(folder)
        for rate_hz in (205_000, 230_000, 250_000, 300_000):
            rate, paused = logged(folder, trials, rate_hz)
            print(
                f"Offered {rate_hz:,} heralds a second: {rate:,.0f} logged, {paused:.2%} missed in pauses.", flush=True
            )


if __name__ == "__main__":
    main()
