"""The simulated table of a setup, and the mock bench on it."""

import math
from dataclasses import replace

import numpy as np

from qcp_drivers.sequencing import END_BYTES, LOG_BYTES_A_SECOND, USUAL_CLOCK_HZ, dead_ticks
from qcp_drivers.simulation import (
    Electronics,
    Interferometer,
    MockBench,
    MockBenchWithOwnSource,
    MockTagger,
    OpticalTable,
    Piezo,
    Walk,
)
from qcp_protocols import InputError
from qcp_protocols.optics import DIAL, PHASE, Motion, Timing
from qcp_protocols.tags import Wiring

from .._config.model import Config
from .._planning.actuators import DEG_PER_V_PI
from .._planning.plan import Plan
from .._planning.seeds import WALK, generator
from .._planning.setup import Setup, bench_model, configured_actuator, configured_piezo
from .timing import bench_timing


def optical_table(setup: Setup) -> OpticalTable:
    """What the mock and the emulators play: `mock` on top of `bench`. No calibration enters it."""
    config, mock = setup.config, setup.config.mock
    actuators = {name: configured_actuator(config, name) for name in config.layout.elements}
    drives = {name: actuator.drive for name, actuator in actuators.items()}
    for element, v_pi in mock.v_pi.items():
        if element != PHASE and actuators[element].is_voltage:
            drives[element] = replace(drives[element], scale=math.copysign(v_pi / DEG_PER_V_PI, drives[element].scale))
    for element, gain in mock.gain.items():
        drives[element] = replace(drives[element], scale=drives[element].scale / gain)
    for element in set(mock.reversed):
        drives[element] = replace(drives[element], scale=-drives[element].scale)
    dials = [name for name, actuator in actuators.items() if actuator.kind is DIAL]
    return OpticalTable(
        model=bench_model(config, mock=True),
        drives=drives,
        drift_deg_per_hour={str(name): rate for name, rate in mock.drift_deg_per_hour.items()},
        swapped=mock.swapped,
        interferometer=_interferometer(setup),
        hand_error_deg=dict.fromkeys(dials, mock.hand_error_deg) if mock.hand_error_deg else {},
        wedge={str(name): share for name, share in mock.wedge.items()},
        wedge_phase_deg=mock.wedge_phase_deg,
    )


def as_simulated(config: Config, key: str) -> float:
    """A key of `bench` that is no part of the optics' model."""
    return float(getattr(config.mock if key in config.mock.model_fields_set else config.bench, key))


def _interferometer(setup: Setup) -> Interferometer | None:
    config, mock, piezo = setup.config, setup.config.mock, configured_piezo(setup.config)
    walk = Walk(
        as_simulated(config, "phase_walk_deg_per_root_s"), int(generator(config.run.seed or 0, WALK).integers(2**63))
    )
    if piezo is None:
        return Interferometer(walk, None) if walk.deg_per_root_s and config.layout.arm else None
    v_pi = mock.v_pi.get("phase", 180 * piezo.drive.scale)
    return Interferometer(
        walk, Piezo(v_pi=v_pi, limits_v=piezo.limits, hysteresis=mock.piezo_hysteresis, creep=mock.piezo_creep)
    )


def mock_bench(
    setup: Setup,
    plan: Plan | None,
    rng: np.random.Generator,
    *,
    start_s: float = 0.0,
    schedule: str | None = None,
    still: bool = False,
) -> MockBench:
    """A plan with an external source gets a mock that draws its own change points. A `still` one has no jitter."""
    table = replace(optical_table(setup), interferometer=None, hand_error_deg={}) if still else optical_table(setup)
    timing = _sequenced(setup, table) if schedule == "hardware" else bench_timing(setup, as_simulated=True)
    if plan is None or plan.change_point != "external":
        return MockBench(table, timing, rng, start_s=start_s)
    return MockBenchWithOwnSource(
        table,
        timing,
        rng,
        prepare_values=source_values(setup, plan),
        hypotheses=plan.hypotheses,
        losses=plan.settling_losses if schedule == "hardware" else (),
        start_s=start_s,
    )


def source_values(setup: Setup, plan: Plan) -> list[float]:
    """What a simulated external source tells its own `prepare` for each state."""
    return list(optical_table(setup).drives["prepare"].value(plan.angles_deg["prepare"][0]).tolist())


def _sequenced(setup: Setup, table: OpticalTable) -> Timing:
    """All outputs change at once. A herald costs its window and a pause, unless the link is slower still."""
    tick_s, herald_s = 1 / USUAL_CLOCK_HZ, 1 / table.model.herald_rate_hz
    dead_s = dead_ticks(round(setup.model.window_ns * 1e-9 / tick_s)) * tick_s
    # A trial has about as many heralds as positions, and ends with three bytes more.
    on_the_link_s = (1 + END_BYTES / setup.config.protocol.hypotheses) / LOG_BYTES_A_SECOND
    motions = dict.fromkeys(table.drives, Motion(move_s=setup.settling_s))
    motions[PHASE] = bench_timing(setup).motions[PHASE]
    return Timing(motions=motions, read_s=max(dead_s, on_the_link_s - herald_s), together=tuple(motions))


_MOST_CLICKS_HZ = 2e7


def electronics(setup: Setup) -> Electronics:
    """For a simulation that draws every click."""
    rates_hz = [as_simulated(setup.config, "herald_rate_hz"), *setup.configured.dark_rate_hz.values()]
    if max(*rates_hz, *setup.config.mock.dark_rate_hz.values()) > _MOST_CLICKS_HZ:
        raise InputError(
            f"Single clicks can be simulated up to {_MOST_CLICKS_HZ:g} a second, which is about where a detector "
            "saturates. Lower herald_rate_hz or dark_rate_hz."
        )
    mock, detector = setup.config.mock, setup.config.instruments.detector
    delays_ns = (detector.delays_ns if detector else {}) | mock.delays_ns
    return Electronics(
        delays_ns={str(role): delay for role, delay in delays_ns.items()},
        jitter_ns=mock.jitter_ns,
        dead_time_ns=as_simulated(setup.config, "dead_time_ns"),
        afterpulse=mock.afterpulse,
    )


def mock_tagger(setup: Setup, rng: np.random.Generator) -> tuple[MockTagger, Wiring]:
    """With the wiring that reads it. Its clicks have no jitter, as the mock's window loses none."""
    table = optical_table(setup)
    roles = ["herald", *table.model.detectors] if table.model.heralded else list(table.model.detectors)
    channels = {role: number for number, role in enumerate(roles, start=1)}
    tagger = MockTagger(table, replace(electronics(setup), jitter_ns=0.0), channels, rng)
    return tagger, Wiring(channels=channels, window_ns=setup.model.window_ns)
