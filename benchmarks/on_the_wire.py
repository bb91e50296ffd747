"""The benchmarks that need emulators, which run in a process of their own."""

import contextlib
import socket
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import pyvisa

import qcp_lab
from qcp_drivers._instruments import tdc1, wire

CONFIGS = Path(__file__).parent.parent / "configs"


@contextlib.contextmanager
def emulated(folder, name, **overrides):
    """In real time."""
    path = folder / f"{name}-{time.monotonic_ns()}.yaml"
    command = [sys.executable, "-m", "qcp_lab", "emulate", CONFIGS / f"{name}.yaml", "--write", path]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            while not path.exists() and process.poll() is None:
                time.sleep(0.05)
            run = {f"run.{key}": value for key, value in overrides.items()}
            yield qcp_lab.load_config(
                path, run | {"log.database": str(path.with_suffix(".db")), "run.seed": 1, "calibration.use": "none"}
            )
        finally:
            process.terminate()


def against_a_replay(folder, trials):
    """Our seconds, a bare replay's, and the worst latency. The replay sends the same bytes and keeps the same gates."""
    script, send, recording = [], wire.WireInstrument._send, []

    def note(instrument, request, meaning=None):
        if recording:
            script.append((instrument._resource_name, request.encode()))
        send(instrument, request, meaning)

    def gate(seconds):
        script.append((None, seconds))
        time.sleep(seconds)

    with emulated(folder, "fast", trials=trials) as config:
        clock = SimpleNamespace(sleep=gate, time=time.time, perf_counter=time.perf_counter)
        with patch.object(wire.WireInstrument, "_send", note), patch.object(tdc1, "time", clock):
            (result,) = qcp_lab.run(config, progress=recording.append)
        handles = {device.address: _open(device.address) for device in config.instruments.devices.values()}
        began = time.perf_counter()
        for address, message in script:
            if address is None:
                time.sleep(message)
                continue
            handles[address].write_raw(message)
            if message.startswith((b"SOUR", b"STATUS?")):
                handles[address].read_raw()
            elif message.endswith(b"*IDN?\r\n"):
                while not handles[address].read_raw().endswith(b"EMULATED\r\n"):
                    pass
        replay_s = time.perf_counter() - began
        for handle in handles.values():
            handle.close()
    return result.bench_time_s, replay_s, result.latency["p99_s"]


def _open(address):
    handle = pyvisa.ResourceManager("@py").open_resource(address, read_termination="\n")
    # Without this the replay would stall for 44 ms on every gate, and be too easy to beat.
    handle.visalib.sessions[handle.session].interface.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return handle


def _estimate_over_real_time(folder, schedule, trials):
    with emulated(folder, "motorised", schedule=schedule, trials=trials, change_point="balanced") as config:
        # The estimate is for the mean trial, so it comes from many and is scaled down.
        (dry,) = qcp_lab.run(qcp_lab.load_config(config, {"run.trials": 10_000}), dry_run=True)
        return dry.bench_time_s * trials / 10_000 / qcp_lab.run(config)[0].bench_time_s


def estimates_over_real_time(folder):
    """Both at once, since the mounts leave the computer idle."""
    with ProcessPoolExecutor(2) as pool:
        return list(pool.map(_estimate_over_real_time, [folder] * 2, ["batched", "stream"], [10_000, 31]))
