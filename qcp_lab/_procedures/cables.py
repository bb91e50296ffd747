"""Which exchange of detector cables would make a bench fit its layout."""

import itertools
from collections.abc import Collection
from contextlib import suppress
from functools import partial

from qcp_drivers.bench import Setting
from qcp_protocols.arrays import Counts
from qcp_protocols.optics import TAPPED, BenchModel, exchanged

from .._planning.setup import Setup
from .fit import fit_bench
from .meter import Meter
from .scans import Misfit, Scan, events_of_the_scans, take_scans

_FEWER_EVENTS, _LEAST_EVENTS = 10, 1_000


def exchange_that_fits(setup: Setup, model: BenchModel, meter: Meter) -> tuple[str, str] | None:
    """Takes short scans again, as if each pair were exchanged.

    The pairs are those with the detector in the interferometer. Exchanging the other two is the same as turning the
    analyzer by 45°, which a calibration takes in its stride.
    """
    in_the_arm = set(model.optics.detectors_by_port[TAPPED:])
    events = max(setup.config.calibration.photons // _FEWER_EVENTS, _LEAST_EVENTS)
    for pair in itertools.combinations(model.detectors, 2):
        if in_the_arm.intersection(pair):
            meter.stage = f"trying {pair[0]} and {pair[1]} exchanged"
            meter.total_events = meter.events + events_of_the_scans(setup, events)
            scans: list[Scan] = []
            with suppress(Misfit):
                rough = take_scans(setup, partial(_count_exchanged, meter, pair), events, scans.append)
                fit_bench(scans, rough, model, setup.actuators)
                return pair
    return None


def _count_exchanged(meter: Meter, pair: Collection[str], setting: Setting, events: int) -> Counts:
    return exchanged(meter.count(setting, events), pair)
