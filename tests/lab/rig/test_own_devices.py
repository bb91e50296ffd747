"""A lab's own QCoDeS instruments in place of ours."""

import math
import random
from pathlib import Path

import pytest
from qcodes.instrument import Instrument
from qcodes.station import Station
from qcodes.validators import Numbers

import qcp_lab
from helpers import cli, config, example


class Optics(Instrument):
    """Ideal two-plate optics. The analyzer is a modulator with V_π = 4 V, and `tap` takes three reads to arrive."""

    def __init__(self, name):
        super().__init__(name)
        self.rng, self.way, self.fail_at, self.reads, self.stops = random.Random(0), [0.0], (), 0, 0
        self.add_parameter("prepare", set_cmd=None, initial_value=0)
        self.add_parameter("tap", set_cmd=self.go, get_cmd=lambda: self.way.pop() if self.way[1:] else self.way[0])
        self.add_parameter("volts", set_cmd=None, initial_value=3, vals=Numbers(-5, 5))
        self.add_parameter("position", set_cmd=lambda j: self.prepare(30 * (j >= 2)))

    def go(self, angle):
        self.way = [angle, angle + 5, angle + 9] if self.slow else [angle]

    slow = False

    def stop(self):
        self.stops += 1

    def events(self, count):
        self.reads += 1
        print("a chatty driver")
        if self.reads in self.fail_at:
            raise OSError("cable")
        p, t, rotation = math.radians(2 * self.prepare()), math.radians(2 * self.way[-1]), math.pi / 8 * self.volts()
        h, v = math.cos(p), math.sin(p) * math.cos(t)
        shares = [
            h * math.sin(rotation) + v * math.cos(rotation),
            math.sin(p) * math.sin(t),
            h * math.cos(rotation) - v * math.sin(rotation),
        ]
        return self.rng.choices(range(3), [share**2 for share in shares], k=count)


WIRING = {
    "elements": {
        "prepare": {"angle": "optics.prepare"},
        "tap": {"angle": "optics.tap"},
        "analyzer": {"voltage": "optics.volts", "v_pi": 4, "limits_v": [-9, 9]},
    },
    "detector": {"device": "optics"},
    "source": "optics.position",
}


@pytest.fixture
def optics():
    yield Optics("optics")
    Instrument.close_all()


def run(optics, **keys):
    return qcp_lab.run(config(4, 0.5, instruments=WIRING, **keys), station=Station(optics, default=False))[0]


@pytest.mark.slow
def test_a_station_lends_its_instruments_and_gets_them_back_safe(optics, monkeypatch):
    monkeypatch.setattr("qcp_drivers._bench.live._REST_S", 0)
    optics.slow, optics.fail_at = True, (5,)
    result = run(optics)
    assert (result.p_value > 1e-4, result.wrong, result.simulated, result.aborted) == (True, 0, False, 0)
    assert "optics failed with OSError: cable" in result.faults[0][1]
    assert (optics.volts(), optics.stops > 0, Instrument.is_valid(optics)) == (0, True, True)
    assert qcp_lab.check(config(4, 0.5, instruments=WIRING), station=Station(optics, default=False)).ok


def test_a_fault_costs_an_external_source_its_trial(optics):
    optics.fail_at = (10, 50, 51)
    result = run(optics, run__schedule="stream", run__change_point="external", run__trials=300)
    assert (result.trials, result.aborted, set(result.verdicts)) == (300, 3, {0, 2})


def test_a_fault_at_one_position_does_not_let_only_the_short_trials_through(optics):
    optics.position.set = lambda position: 1 / (3 - position)
    with pytest.raises(qcp_lab.RunFailed, match="source"):
        run(optics, run__schedule="stream", run__change_point="external", run__attempts=3)


def test_the_voltage_goes_to_zero_even_if_the_database_fails(optics):
    Path("logs").mkdir()
    Path("logs/qcp.db").write_text("damaged")
    with pytest.raises(qcp_lab.RunFailed, match="not a database"):
        run(optics)
    assert optics.volts() == 0


def test_a_lasting_fault_says_how_far_the_aborted_trial_could_move_the_result(optics):
    optics.fail_at = range(100, 200)
    with pytest.raises(qcp_lab.RunFailed, match=r"optics failed.*qcp_lab.resume") as failure:
        run(optics, run__schedule="stream", run__attempts=2)
    (result,) = qcp_lab.analyze("logs/qcp.db")
    assert (result.status, result.aborted, result.trials) == ("failed", 1, failure.value.runs[0].trials)
    assert result.success_range_with_aborted == (
        result.correct / (result.trials + 1),
        (result.correct + 1) / (result.trials + 1),
    )
    assert optics.volts() == 0


def test_the_drivers_own_validator_is_asked_before_anything_moves(optics):
    optics.volts.vals = Numbers(-1, 5)
    with pytest.raises(qcp_lab.InputError, match="analyzer"):
        run(optics)
    assert optics.reads == 0


DRIVER = """
from qcodes.instrument import Instrument
class Library:
    def __init__(self, verbose):
        self.verbose = verbose
class Stubborn(Instrument):
    def __init__(self, name, apt: Library):
        assert apt.verbose == 7
        super().__init__(name)
    def close(self):
        raise OSError("stuck")
"""


@pytest.mark.slow
def test_a_device_that_will_not_close_leaves_no_voltage_on():
    Path("stubborn_driver.py").write_text(DRIVER)
    with qcp_lab.emulate(example("fast", run__trials=50), speed=50) as emulation:
        emulation.write("e.yaml")
        result = cli(
            "run",
            "e.yaml",
            "--set",
            "instruments.devices.odd={type: stubborn_driver.Stubborn, init: {apt: {verbose: 7}}}",
        )
        assert [emulation._devices["awg"].volts(channel) for channel in (1, 2)] == [0, 0]
    assert (result.exit_code, "Closing odd failed" in result.stderr, "50 trials are saved" in result.stderr) == (
        1,
        True,
        True,
    )


@pytest.mark.slow
def test_a_generator_channel_without_its_limits_is_not_driven():
    keys = {"instruments__devices__awg__init__channels": [1]}
    with qcp_lab.emulate(example("fast", **keys), speed=50) as emulation:
        config = qcp_lab.load_config(emulation.config, {"instruments.elements.analyzer.voltage": "awg.ch2.offset"})
        with pytest.raises(qcp_lab.InputError, match="driver refuses"):
            qcp_lab.run(config)


@pytest.mark.parametrize(
    "name", ["os.system", "this.s", "pip.__main__.x", "numpy.save", "pandas.DataFrame", "nowhere.Mount"]
)
def test_a_config_can_name_nothing_but_an_instrument_class(name):
    with pytest.raises(qcp_lab.InputError, match=r"devices\.mounts\.type"):
        qcp_lab.run(example("motorised", instruments__devices__mounts__type=name))
    assert not list(Path().iterdir())


def test_an_element_can_name_nothing_but_a_parameter(optics):
    wiring = WIRING | {"elements": WIRING["elements"] | {"tap": {"angle": "optics.close"}}}
    with pytest.raises(qcp_lab.InputError, match="there is no close"):
        qcp_lab.run(config(instruments=wiring), station=Station(optics, default=False))


def test_a_voltage_that_stays_on_is_not_passed_over(optics):
    def deaf_from_now(progress):
        optics.volts.get = lambda: 1.0

    wiring = WIRING | {
        "elements": WIRING["elements"] | {"analyzer": WIRING["elements"]["analyzer"] | {"timeout_s": 0.05}}
    }
    one_block = config(4, 0.5, instruments=wiring, run__trials=50, run__block_trials=50)
    with pytest.raises(qcp_lab.RunFailed, match=r"check it by hand.* is at 1\.000 instead of 0"):
        qcp_lab.run(
            one_block, station=Station(optics, default=False), progress=lambda now: now.trials and deaf_from_now(now)
        )


def test_a_first_value_beyond_a_modulators_limits_is_refused():
    with pytest.raises(qcp_lab.InputError, match="sets tap to 9 V"):
        example("fast", instruments__devices__awg__parameters={"ch1.level": {"initial_value": 9}})
