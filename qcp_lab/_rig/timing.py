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
_GEARED = {APT: APT_MOTION, SMC100: SMC100_MOTION}


def bench_timing(setup: Setup, *, as_simulated: bool = False) -> Timing:
    """As the lab believes it or, `as_simulated`, with the keys of `mock` on top."""
    config, modulators = setup.config, setup.configured.modulators
    wired, speeds = config.instruments, config.bench
    if as_simulated:
        speeds = speeds.model_copy(update={key: getattr(config.mock, key) for key in config.mock.model_fields_set})
    elements = {str(name): element for name, element in wired.elements.items()}
    motions, together = {}, []
    for name in config.layout.elements:
        element = elements.get(name)
        device = wired.devices.get(element.device) if element else None
        if name in modulators:
            motion = Motion(move_s=speeds.switch_s, tolerance=_TOLERANCE_V)
        elif device and device.type == MANUAL:
            motion = _as_the_bench_says(BY_HAND_MOTION, speeds)
        elif device and device.type in _GEARED:
            motion = _as_the_bench_says(_geared_motion(device), speeds)
            together.append(name)
        else:
            motion = _as_the_bench_says(ELL14_MOTION, speeds)
        motions[name] = replace(motion, move_s=motion.move_s + (element.settle_s if element else 0.0))
    piezo = elements.get(PHASE)
    motions[PHASE] = replace(PIEZO_MOTION, move_s=PIEZO_MOTION.move_s + (piezo.settle_s if piezo else 0.0))
    return Timing(motions=motions, read_s=_read_s(wired), together=tuple(together))


def _read_s(wired: InstrumentsConfig) -> float:
    device = wired.devices.get(wired.detector.device) if wired.detector else None
    if device and device.type == DE2:
        return _DE2_READ_S
    return _TAGGER_READ_S if wired.present else 0.0


def _geared_motion(device: DeviceConfig) -> Motion:
    """An argument that is no fit number is left for the driver to refuse."""
    motion = _GEARED[device.type]
    speed, approach = device.init.get("speed_deg_s"), device.init.get("approach_deg")
    if isinstance(speed, int | float) and speed > 0:
        motion = replace(motion, speed_per_s=speed)
    if isinstance(approach, int | float) and approach >= 0:
        motion = replace(motion, approach=approach)
    return motion


def _as_the_bench_says(motion: Motion, speeds: BenchConfig) -> Motion:
    if "move_s" in speeds.model_fields_set:
        motion = replace(motion, move_s=speeds.move_s)
    if "speed_deg_s" in speeds.model_fields_set:
        motion = replace(motion, speed_per_s=speeds.speed_deg_s)
    return motion
