"""What a config and a calibration mean together. It is worked out here once, and everything else reads it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

import qcp_protocols as qp
from qcp_protocols import InputError
from qcp_protocols.arrays import Floats
from qcp_protocols.optics import DIAL, LINE, MODULATOR, PHASE, PLATE, BenchModel, Drive
from qcp_protocols.tags import Wiring
from qcp_protocols.theory import Strategy

from .._config.loading import ConfigLike, load_config
from .._config.model import Config, commanded_elements
from .._config.protocol import Point, usual_wrong_costs
from .actuators import DEG_PER_V_PI, Actuator
from .calibration_files import choose_calibration
from .guards import guarded
from .locking import locked, residual_deg
from .plan import Plan, efficiency_seen, modelled_response
from .tuning import FINEST_TILT_DEG, TOOLS, tuned

if TYPE_CHECKING:
    from .calibration import Calibration

_MOCK_PIEZO_V = 15.0, (0.0, 75.0)
# Beside its window, and beside the settling: the ticks that the sequencer needs for each herald.
_BUSY_S = 7e-8


@dataclass(frozen=True, kw_only=True, eq=False)
class Setup:
    config: Config
    calibration: "Calibration | None"
    configured: BenchModel
    """The bench as the config alone gives it."""
    model: BenchModel
    """The bench as it is believed to be, with what the calibration found."""
    actuators: Mapping[str, Actuator]
    """Of each element that we command."""
    piezo: Actuator | None
    """Its angle is the interferometer's phase."""
    wiring: Wiring | None
    """Of a time tagger, where the config gives its channels."""
    min_event_rate_hz: float
    """Fewer events mean a dark source."""
    _plans: dict[Point, Plan] = field(default_factory=dict, init=False, repr=False)
    """Tuning takes a moment, and many ask for a plan."""

    @property
    def settling_s(self) -> float:
        """For which the sequencer ignores heralds after a change: the longest of its own elements."""
        wired = self.config.instruments
        ours = (
            one.settle_s for one in wired.elements.values() if wired.detector and one.device == wired.detector.device
        )
        return max(ours, default=0.0)

    @property
    def driven(self) -> dict[str, Actuator]:
        """Everything that we move."""
        return dict(self.actuators) | ({PHASE: self.piezo} if self.piezo else {})

    @property
    def by_hand(self) -> bool:
        return any(actuator.kind is DIAL for actuator in self.actuators.values())

    @property
    def central(self) -> Point:
        """Where one run must stand for a sweep: the longest string, with feed-forward, and nearest to c = 1/2."""
        return min(self.config.protocol.points, key=lambda one: (abs(one.overlap - 0.5), not one.feed_forward, -one.n))

    def plan(self, point: Point | None = None) -> Plan:
        """Left out, it is the `central` one."""
        point = point or self.central
        if point not in self._plans:
            self._plans[point] = self._planned(point)
        return self._plans[point]

    def _planned(self, point: Point) -> Plan:
        protocol, every_s = self.config.protocol, self.config.run.lock_every_s
        blur_deg = self.blur_deg(self.config.bench.phase_walk_deg_per_root_s, every_s) if every_s else 0.0
        plan = self._rounded(self._as_configured(point, locked(self.model, blur_deg) if blur_deg else self.model))
        if protocol.tune:
            plan = self._rounded(self._tuned(plan))
        if self.calibration and not blur_deg:
            plan = self.calibration.with_measured_response(plan, self.configured)
        return plan if protocol.tune else guarded(plan, protocol.guard, protocol.max_wrong_share)

    def _as_configured(self, point: Point, model: BenchModel) -> Plan:
        protocol, run = self.config.protocol, self.config.run
        strengths = qp.strengths(
            n=point.n + protocol.allow_no_change,
            overlap=point.overlap,
            strategy=point.strategy,
            efficiency=efficiency_seen(model, run.rule),
            feed_forward=point.feed_forward,
        )
        name = point.strategy if isinstance(point.strategy, str) else "custom"
        strategy = Strategy.one_bit(name, point.overlap, strengths, feed_forward=point.feed_forward, tilt=protocol.tilt)
        plan = Plan(
            n=point.n,
            overlap=point.overlap,
            strategy=strategy.with_rule(None, protocol.confirm or 0),
            wrong_costs=protocol.wrong_costs or usual_wrong_costs(point.overlap),
            allow_no_change=protocol.allow_no_change,
            lost_photon=run.rule,
            change_point=run.change_point,
            model=model,
            response=modelled_response(point.overlap, strategy.strengths, strategy.tilts_deg, model),
            settling_losses=self._settling_losses(),
        )
        return plan.balanced() if run.balance_detectors else plan

    def _rounded(self, plan: Plan) -> Plan:
        """To the steps of any dial or DAC."""
        stepped = {name: one for name, one in self.actuators.items() if one.step}
        rounding_deg = {name: one.rounding_deg(plan.angles_deg[name]) for name, one in stepped.items()}
        return replace(plan, rounding_deg=rounding_deg).on(plan.model) if stepped else plan

    def _tuned(self, plan: Plan) -> Plan:
        """A control never shares the run's guard. A digital line has no angle that could be tuned."""
        protocol, analyzer = self.config.protocol, self.actuators["analyzer"]
        free = set(TOOLS)
        if isinstance(protocol.guard, int) and plan.feed_forward:
            plan = plan.with_guard(protocol.guard)
            free.remove("guard")
        if protocol.confirm is not None:
            free.remove("confirm")
        if protocol.tilt_deg is not None:
            free.remove("tilt_deg")

        def is_in_reach(tried: Plan) -> bool:
            try:
                self.device_values(tried)
            except InputError:
                return False
            return analyzer.kind is not LINE

        # Whole marks of a dial leave its rounding as it is.
        mark_deg = analyzer.step / abs(analyzer.drive.scale) if analyzer.kind is DIAL else FINEST_TILT_DEG
        step_deg = mark_deg * math.ceil(FINEST_TILT_DEG / mark_deg - 1e-9)
        return tuned(plan, free, step_deg=step_deg, is_in_reach=is_in_reach)

    def _settling_losses(self) -> tuple[float, ...]:
        """What the sequencer loses of a source that does not wait for it, and whose heralds come at random times."""
        run, rate_hz = self.config.run, self.model.herald_rate_hz
        if not (run.external and run.schedule == "hardware"):
            return ()
        busy_s = _BUSY_S + self.model.window_ns * 1e-9
        return -math.expm1(-rate_hz * busy_s), -math.expm1(-rate_hz * (busy_s + self.settling_s))

    def blur_deg(self, walk: float, every_s: float) -> float:
        """What a lock leaves of the phase, beyond that which a calibrated visibility holds already."""
        blur_deg = residual_deg(self.model, self.config.run, walk, every_s)
        calibration = self.calibration
        if not (
            calibration and calibration.locked_with and "visibility" in calibration.errors_in_force(self.configured)
        ):
            return blur_deg
        # A walk that was not stated then was there all the same.
        walk_then, every_s_then = calibration.locked_with
        held_deg = residual_deg(self.model, self.config.run, walk_then or walk, every_s_then)
        return math.sqrt(max(blur_deg**2 - held_deg**2, 0.0))

    def plans(self) -> list[Plan]:
        return [self.plan(point) for point in self.config.protocol.points]

    def device_values(self, plan: Plan) -> dict[str, Floats]:
        """What each commanded element is told, by [setting, state]."""
        return {name: one.values(plan.angles_deg[name], overlap=plan.overlap) for name, one in self.actuators.items()}


def load_setup(config: ConfigLike) -> Setup:
    """With the calibration that the config chooses."""
    config = load_config(config)
    return make_setup(config, choose_calibration(config))


def make_setup(config: Config, calibration: "Calibration | None") -> Setup:
    configured = bench_model(config)
    model = calibration.applied_to(configured) if calibration else configured
    actuators = {name: configured_actuator(config, name) for name in config.layout.elements}
    if piezo := configured_piezo(config):
        actuators[PHASE] = piezo
    for name, found in calibration.elements.items() if calibration else ():
        if name in actuators:
            actuators[name] = replace(actuators[name], drive=Drive(zero=found.zero, scale=found.scale))
    return Setup(
        config=config,
        calibration=calibration,
        configured=configured,
        model=model,
        actuators={name: actuators[name] for name in commanded_elements(config)},
        piezo=actuators.get(PHASE),
        wiring=_wiring(config, calibration),
        min_event_rate_hz=_min_event_rate_hz(config, calibration, model),
    )


def bench_model(config: Config, *, mock: bool = False) -> BenchModel:
    """The bench as the config describes it or, with `mock`, as it is simulated."""
    values: dict[str, Any] = {"dead_time_ns": config.bench.dead_time_ns}
    for section in (config.bench, config.mock) if mock else (config.bench,):
        for name in section.model_fields_set & {item.name for item in fields(BenchModel)}:
            given = getattr(section, name)
            values[name] = values.get(name, {}) | given if isinstance(given, dict) else given
    if (detector := config.instruments.detector) is not None:
        values["modulators"] = tuple(
            name for name, one in config.instruments.elements.items() if not one.kind.is_plate and name != PHASE
        )
        if detector.channels:
            values["heralded"] = "herald" in detector.channels
        if config.instruments.gives_singles:
            values["window_ns"] = 0.0
    return BenchModel(**values)


def configured_actuator(config: Config, name: Any) -> Actuator:
    element = config.instruments.elements.get(name)
    if element is None:
        return Actuator(name=name, kind=PLATE, drive=Drive())
    limits = config.instruments.limits(name)
    if element.voltage is not None and element.v_pi is not None:
        drive = Drive(zero=element.zero_v, scale=element.direction * element.v_pi / DEG_PER_V_PI)
        return Actuator(name=name, kind=MODULATOR, drive=drive, limits=limits, step=config.instruments.step_v(name))
    if element.line:
        return Actuator(name=name, kind=LINE, drive=_between_two_levels(config, name), limits=limits, step=1.0)
    kind, drive = config.instruments.kind(name), Drive(zero=element.zero_deg, scale=element.direction)
    step = config.instruments.resolution_deg(name) if kind is DIAL else 0.0
    is_in_an_arm = name == config.layout.arm
    return Actuator(name=name, kind=kind, drive=drive, limits=limits, step=step, is_in_an_arm=is_in_an_arm)


def configured_piezo(config: Config) -> Actuator | None:
    """A mock that is to be locked gets an ordinary one."""
    element = config.instruments.elements.get("phase")
    if element is None and not config.run.lock_every_s:
        return None
    v_pi, limits = (element.v_pi, config.instruments.limits("phase")) if element else _MOCK_PIEZO_V
    return Actuator(name=PHASE, kind=MODULATOR, drive=Drive(scale=(v_pi or 1.0) / 180), limits=limits)


def _between_two_levels(config: Config, name: str) -> Drive:
    """A line is low for the unarmed setting and for |0⟩, and high for the armed one and for |φ⟩."""
    overlap = config.protocol.overlaps[0]
    low, high = bench_model(config).angles_deg(overlap, np.array([overlap, 1 / overlap]))[name].diagonal().tolist()
    return Drive(zero=low / (low - high), scale=1 / (high - low))


def _wiring(config: Config, calibration: "Calibration | None") -> Wiring | None:
    detector = config.instruments.detector
    if detector is None or not detector.channels:
        return None
    delays_ns = calibration.delays_ns if calibration else detector.delays_ns
    return Wiring(
        channels={str(role): channel for role, channel in detector.channels.items()},
        delays_ns={str(role): delay for role, delay in delays_ns.items()},
        window_ns=config.bench.window_ns,
    )


def _min_event_rate_hz(config: Config, calibration: "Calibration | None", model: BenchModel) -> float:
    detector = config.instruments.detector
    if detector is not None and detector.min_rate_hz is not None:
        return detector.min_rate_hz
    if detector is not None and not detector.channels and not model.heralded:
        # With the laser off, a counter of singles still has every dark count.
        return sum(model.dark_rate_hz.values()) + model.herald_rate_hz * min(model.efficiency.values()) / 10
    usual_hz = (calibration.bench if calibration else config.bench).herald_rate_hz
    # Without a herald, only the photons that give a click are events.
    return usual_hz / 10 if model.heralded else usual_hz / 100
