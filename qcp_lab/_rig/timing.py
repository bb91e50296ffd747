"""How long a config's elements take, by their drivers and by `bench`."""

from dataclasses import replace

from qcp_drivers.bench import APT_MOTION, BY_HAND_MOTION, ELL14_MOTION, PIEZO_MOTION, SMC100_MOTION
from qcp_protocols.optics import PHASE, Motion, Timing

from .._config.bench import BenchConfig
from .._config.instruments import APT, DE2, MANUAL, SMC100, DeviceConfig, InstrumentsConfig
from .._planning.setup import Setup

_TOLERANCE_V = 1e-4
_TAGGER_READ_S = 0.0015
# Half an interval until the first frame, the one that is discarded, and half an interval too many at the end.
_DE2_READ_S = 0.2
_GEARED = (APT, SMC100)
_MOUNTS = {APT: APT_MOTION, SMC100: SMC100_MOTION, MANUAL: BY_HAND_MOTION}


def bench_timing(setup: Setup, *, as_simulated: bool = False) -> Timing:
    """As the lab believes it or, `as_simulated`, with the keys of `mock` on top."""
    config, modulators = setup.config, setup.configured.modulators
    wired, speeds = config.instruments, config.bench
    if as_simulated:
        speeds = speeds.model_copy(update={key: getattr(config.mock, key) for key in config.mock.model_fields_set})
    devices = {str(name): wired.devices.get(element.device) for name, element in wired.elements.items()}
    motions, together = {}, []
    for name in config.layout.elements:
        if name in modulators:
            motions[name] = Motion(move_s=speeds.switch_s, tolerance=_TOLERANCE_V)
        else:
            motions[name] = _plate_motion(devices.get(name), speeds)
        if (device := devices.get(name)) and device.type in _GEARED:
            together.append(name)
    motions[PHASE] = PIEZO_MOTION
    for name, element in wired.elements.items():
        motions[name] = replace(motions[name], move_s=motions[name].move_s + element.settle_s)
    return Timing(motions=motions, read_s=_read_s(wired), together=tuple(together))


def _read_s(wired: InstrumentsConfig) -> float:
    device = wired.devices.get(wired.detector.device) if wired.detector else None
    if device and device.type == DE2:
        return _DE2_READ_S
    return _TAGGER_READ_S if wired.present else 0.0


def _plate_motion(device: DeviceConfig | None, speeds: BenchConfig) -> Motion:
    """`bench` has the last word. An argument that is no fit number is left for the driver to refuse."""
    motion = _MOUNTS.get(device.type, ELL14_MOTION) if device else ELL14_MOTION
    init = device.init if device and device.type in _GEARED else {}
    speed, approach = init.get("speed_deg_s"), init.get("approach_deg")
    if isinstance(speed, int | float) and speed > 0:
        motion = replace(motion, speed_per_s=speed)
    if isinstance(approach, int | float) and approach >= 0:
        motion = replace(motion, approach=approach)
    if "move_s" in speeds.model_fields_set:
        motion = replace(motion, move_s=speeds.move_s)
    if "speed_deg_s" in speeds.model_fields_set:
        motion = replace(motion, speed_per_s=speeds.speed_deg_s)
    return motion
