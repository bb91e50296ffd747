import socket
import threading
from contextlib import suppress

import numpy as np
import pytest
from qcodes.instrument import Instrument

from qcp_drivers import ElliptecBus, NewportSMC100, ThorlabsAPT
from qcp_drivers._simulation.emulators.apt import APTEmulator
from qcp_drivers._simulation.emulators.device import Clock
from qcp_drivers._simulation.emulators.ell14 import ElliptecEmulator
from qcp_drivers._simulation.emulators.gear import Gear
from qcp_drivers._simulation.emulators.keysight import Keysight33500BEmulator
from qcp_drivers._simulation.emulators.light import Electronics, Light, Track
from qcp_drivers._simulation.emulators.server import Server
from qcp_drivers._simulation.emulators.smc100 import SMC100Emulator
from qcp_drivers._simulation.emulators.tdc1 import TDC1Emulator
from qcp_drivers._simulation.optical_table import OpticalTable
from qcp_protocols._optics.actuators import Drive
from qcp_protocols._optics.bench_model import BenchModel


class Table:
    """An ideal two-plate bench with a bus of three mounts, a TDC1 and a generator, all being served."""

    def __init__(self, speed, pty):
        clock, rng, names = Clock(speed), np.random.default_rng(0), ("prepare", "tap", "analyzer")
        self.tracks = {name: Track() for name in names}
        light = Light(
            OpticalTable(model=BenchModel(), drives=dict.fromkeys(names, Drive())),
            self.tracks,
            Electronics(dead_time_ns=25),
            rng,
        )
        self.channels = {"herald": 1, "zero": 2, "phi": 3, "inconclusive": 4}
        self.bus = ElliptecEmulator(clock, rng, dict(zip("012", self.tracks.values(), strict=True)))
        self.tagger = TDC1Emulator(clock, rng, light, self.channels)
        self.generator = Keysight33500BEmulator(clock, rng, {})
        self.server = Server()
        for device in (self.bus, self.tagger, self.generator):
            device.address = self.server.add(device, pty=pty and device is not self.generator)
            device.port, device.late_s = device.address.removeprefix("ASRL").removesuffix("::INSTR"), 0.45
        self.server.start()


@pytest.fixture
def serve():
    tables = []
    yield lambda speed=100, pty=False: tables.append(Table(speed, pty)) or tables[-1]
    Instrument.close_all()
    for table in tables:
        table.server.close()


class OneMount:
    """An emulated mount of any kind. Gears have a play of 0.4°."""

    def __init__(self, kind, speed, pty):
        self.kind, self.speed, self.plate, self.clock = kind, speed, Track(), Clock(speed)
        rng = np.random.default_rng(0)
        if kind == "ELL14":
            self.device = ElliptecEmulator(self.clock, rng, {"1": self.plate})
        elif kind == "SMC100":
            self.device = SMC100Emulator(self.clock, rng, {1: Gear(self.clock, self.plate, 0.4)})
        else:
            self.device = APTEmulator(self.clock, rng, Gear(self.clock, self.plate, 0.4), model=kind)
        self.device.late_s, self.server = 0.45, Server()
        self.address = self.server.add(self.device, pty=pty)
        self.port = self.address.removeprefix("ASRL").removesuffix("::INSTR")
        self.server.start()

    @property
    def plate_deg(self):
        return float(self.plate.at(np.array(self.clock.now())))

    def connect(self, **options):
        """The instrument, and its part that has the angle."""
        options = {"visalib": "@py", "timeout": 0.3} | options
        if self.kind == "ELL14":
            bus = ElliptecBus("mounts", self.address, mounts={"tap": 1}, **options)
        elif self.kind == "SMC100":
            bus = NewportSMC100("mounts", self.address, mounts={"tap": 1}, pause_s=0.1 / self.speed, **options)
        else:
            mount = ThorlabsAPT("tap", self.address, model=self.kind, **options)
            return mount, mount
        return bus, bus.tap


@pytest.fixture
def serve_mount():
    served = []
    yield lambda kind, speed=300, pty=False: served.append(OneMount(kind, speed, pty)) or served[-1]
    Instrument.close_all()
    for one in served:
        one.server.close()


@pytest.fixture
def transcript():
    """A device that expects exactly these requests, gives these replies, and fails on anything left over."""
    listener, heard, expected, threads = socket.create_server(("127.0.0.1", 0)), bytearray(), bytearray(), []

    def play(*exchanges):
        expected.extend(b"".join(request for request, _ in exchanges))

        def device():
            with listener.accept()[0] as connection, connection.makefile("rb") as sent, suppress(ConnectionError):
                for request, reply in exchanges:
                    heard.extend(sent.read(len(request)))
                    if not expected.startswith(heard):
                        return
                    connection.sendall(reply)
                heard.extend(sent.read1(1000))

        threads.append(threading.Thread(target=device, daemon=True))
        threads[0].start()
        return f"TCPIP::127.0.0.1::{listener.getsockname()[1]}::SOCKET"

    yield play
    Instrument.close_all()
    threads[0].join(5)
    listener.close()
    assert heard == expected
