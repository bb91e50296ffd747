"""Any bytes give a result or a clear error. Most inputs are valid files with a few random edits."""

import io
import itertools
import json
import struct
import tracemalloc
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import get_args

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcp_lab
from helpers import CONFIGS, config, lab_rows, table_text
from qcp_drivers._instruments.ell14 import parse_reply
from qcp_drivers._instruments.keysight import parse_confirmation
from qcp_drivers._simulation.emulators.apt import APTEmulator
from qcp_drivers._simulation.emulators.device import Clock
from qcp_drivers._simulation.emulators.ell14 import ElliptecEmulator
from qcp_drivers._simulation.emulators.gear import Gear
from qcp_drivers._simulation.emulators.keysight import Keysight33500BEmulator
from qcp_drivers._simulation.emulators.light import Electronics, Light, Track
from qcp_drivers._simulation.emulators.smc100 import SMC100Emulator
from qcp_drivers._simulation.emulators.tdc1 import TDC1Emulator
from qcp_drivers._simulation.optical_table import OpticalTable
from qcp_lab._config.analysis import TagFormat
from qcp_protocols._optics.actuators import Drive
from qcp_protocols._optics.bench_model import BenchModel
from tag_files import NUMBERED, PICOQUANT, legacy_hydraharp, legacy_picoharp, ptu_bytes, saved

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TOKENS = [
    b"",
    b"\n",
    b",",
    b";",
    b'"',
    b"#",
    b"-",
    b":",
    b"[",
    b"{",
    b"&a ",
    b"*a",
    b"\0",
    b"\xff",
    b"0",
    b"9" * 25,
    b"1e99",
    b"1e-99",
    b".nan",
    b" ",
    b"null",
]
MEMORY_BYTES = 200e6


def edited(*samples):
    def apply(sample, edits):
        for where, length, token in edits:
            at = where % (len(sample) + 1)
            sample = sample[:at] + token + sample[at + length :]
        return sample

    edit = st.tuples(st.integers(0, 10**4), st.integers(0, 8), st.sampled_from(TOKENS) | st.binary(max_size=8))
    return st.builds(apply, st.sampled_from(samples), st.lists(edit, min_size=1, max_size=4)) | st.binary(max_size=300)


@contextmanager
def a_result_or_a_clear_error(data):
    Path("input").write_bytes(data)
    tracemalloc.start()
    try:
        with suppress(qcp_lab.QcpError):
            yield "input"
        assert tracemalloc.get_traced_memory()[1] < MEMORY_BYTES
    finally:
        tracemalloc.stop()


def workbook():
    book, file = openpyxl.Workbook(), io.BytesIO()
    for angle in range(0, 90, 10):
        book.active.append([angle, np.cos(angle / 15)])
    book.save(file)
    return file.getvalue()


def without_comments(name):
    return b"\n".join(line.partition(b"#")[0].rstrip() for line in (CONFIGS / name).read_bytes().splitlines())


@pytest.mark.slow
@given(edited(*map(without_comments, ("realistic.yaml", "fast.yaml", "time-tags.yaml"))))
def test_configs(data):
    with a_result_or_a_clear_error(data) as path:
        loaded = qcp_lab.load_config(path)
        if loaded.protocol.n < 1000:
            assert 0 <= qcp_lab.predict(loaded)[0].success_probability <= 1


@pytest.mark.slow
@given(
    edited(
        table_text(lab_rows(trials=4, efficiency=0.8)).encode(),
        b"# retried: 0.4 0 1 2\n# photons: 1\n" + table_text([(1, 1, 1, 1.39, "phi")]).encode(),
    )
)
def test_photon_tables(data):
    with a_result_or_a_clear_error(data) as path, pytest.MonkeyPatch.context() as patch:
        patch.setattr("qcp_lab._analysis.evaluate.diagnose", lambda *_: None)
        (result,) = qcp_lab.analyze(path)
        assert result.trials > 0
        json.dumps(result.to_json(), allow_nan=False)


@pytest.mark.slow
@given(
    edited(
        b"angle,power\n0,1\n15,0.7\n30,0.2\n45,0\n60,0.3\n75,0.8\n", b"0;1,5\n1;0,2\n2;1,1\n3;1,4\n4;0,1", workbook()
    )
)
def test_scans(data):
    with a_result_or_a_clear_error(data) as path:
        json.dumps(qcp_lab.fit_scan(path).to_json(), allow_nan=False)


RECORDS = [65 << 25 | 1, 64 << 25 | 5, 7, 127 << 25 | 2, 67 << 25 | 9, 64 << 25 | 98, 1 << 25 | 99, 79 << 25 | 200]
PAIRS = np.array([(0, 5), (1, 6), (900, 1), (901, 3), (5000, 5), (5900, 1), (5901, 2)])
TAG_FILES = [
    *(ptu_bytes(RECORDS, kind=kind) for kind in (0x01010204, 0x00010203)),
    *(ptu_bytes(RECORDS, kind=kind, tick_s=1e-8) for kind in (0x01010304, 0x00010303)),
    *(legacy_hydraharp(RECORDS, mode=mode, sync_hz=10**8, bin_ps=1) for mode in (2, 3)),
    legacy_picoharp(RECORDS, mode=3, sync_hz=10**8, bin_ns=0.004),
    b"time_ns,channel\n0.0,5\n0.1,6\n1.5,1\n1.5,3\n",
    bytes.fromhex("87b391fa") + bytes(36) + b"".join(struct.pack("<QH", *pair) for pair in PAIRS),
    b"".join(struct.pack("<BBHiq", 0, 0, 0, channel, time) for time, channel in PAIRS),
    saved(np.save, PAIRS),
    saved(np.savez, time_ps=PAIRS[:, 0] * 1.0, channel=PAIRS[:, 1]),
]


def overwritten(*samples):
    """Of the same length, so that the records after a damaged one are still in step."""

    def apply(sample, edits):
        data = bytearray(sample)
        for from_the_end, byte in edits:
            data[-1 - from_the_end % len(data)] = byte
        return bytes(data)

    edit = st.tuples(
        st.integers(0, 40) | st.integers(0, 900), st.sampled_from([0, 127, 128, 255]) | st.integers(0, 255)
    )
    return st.builds(apply, st.sampled_from(samples), st.lists(edit, max_size=6))


@pytest.fixture(scope="module")
def compiled_already(tmp_path_factory):
    """The compiler's own memory is not the reader's."""
    path = tmp_path_factory.mktemp("tags") / "input"
    for data, channels, rule in itertools.product(TAG_FILES, (PICOQUANT, NUMBERED), ("retry", "inconclusive")):
        path.write_bytes(data)
        with suppress(qcp_lab.InputError):
            qcp_lab.summarize_tags(path)
            qcp_lab.analyze(path, config=config(2, analysis__tags={"channels": channels}, run__lost_photon=rule))


@pytest.mark.slow
@settings(max_examples=3 * settings().max_examples)
@given(
    data=edited(*TAG_FILES) | overwritten(*TAG_FILES),
    kind=st.none() | st.sampled_from(get_args(TagFormat)),
    channels=st.sampled_from([PICOQUANT, NUMBERED]),
    rule=st.sampled_from(["retry", "inconclusive"]),
)
def test_time_tags(compiled_already, data, kind, channels, rule):
    with a_result_or_a_clear_error(data) as path, pytest.MonkeyPatch.context() as patch:
        patch.setattr("qcp_lab._analysis.evaluate.diagnose", lambda *_: None)
        assert qcp_lab.summarize_tags(path, format=kind).duration_s >= 0
        tags = {"channels": channels, "format": kind}
        (result,) = qcp_lab.analyze(path, config=config(2, analysis__tags=tags, run__lost_photon=rule))
        assert result.trials > 0
        json.dumps(result.to_json(), allow_nan=False)


@given(edited(b"0PO00002300", b"0GS02", b"0IN0E1140000120241701016800023000", b'+1.5E+00;+0,"No error"'))
def test_device_replies(data):
    line = data.decode("latin-1")
    assert (reply := parse_reply(line)) is None or line.rstrip("\n").endswith("".join(reply))
    assert (reply := parse_confirmation(line)) is None or np.isfinite(reply[0])


@given(
    edited(
        b"0ma000023000mr000000100ho00gp",
        b"TIMESTAMP;TIME 5;COUNTS?;ABORT\n",
        b"1OR\r\n1VA5\r\n1PA22.5\r\n1TS\r\n",
        bytes.fromhex("430401005001 53040600D0010100B8A80000 800401005001"),
        b"OUTP1:LOAD 50;:SOUR1:VOLT:OFFS 1;:SYST:ERR?\n",
    )
)
def test_the_emulators_outlive_any_request(data):
    clock, rng, tracks = (
        Clock(1e9),
        np.random.default_rng(0),
        {name: Track() for name in ("prepare", "tap", "analyzer")},
    )
    table = OpticalTable(model=BenchModel(herald_rate_hz=10), drives=dict.fromkeys(tracks, Drive()))
    for device, request, answer in (
        (ElliptecEmulator(clock, rng, {"0": Track()}), b"\r" + b"".join(b"%Xin" % at for at in range(16)), b"IN0E"),
        (TDC1Emulator(clock, rng, Light(table, tracks, Electronics(), rng), {"herald": 1}), b"\n*IDN?\n", b"TDC1"),
        (Keysight33500BEmulator(clock, rng, {}), b"\n*IDN?\n", b"33512B"),
        (SMC100Emulator(clock, rng, {1: Gear(clock, Track(), 0.3)}), b"\r\n1VE\r\n", b"SMC_CC"),
        (
            APTEmulator(clock, rng, Gear(clock, Track(), 0.3), model="K10CR1"),
            bytes(100) + bytes.fromhex("050000005001"),
            b"K10CR1",
        ),
    ):
        device.receive(data)
        clock._start -= 1
        device.receive(request)
        assert answer in device.due()
