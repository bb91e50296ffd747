"""The fit of the scans, on counts that are drawn for a known bench."""

from types import SimpleNamespace

import numpy as np
import pytest

from helpers import example
from qcp_lab._planning.setup import load_setup
from qcp_lab._procedures.fit import fit_bench
from qcp_lab._procedures.scans import take_scans

V_PI = {"prepare": 2.0, "tap": 2.1, "analyzer": 2.0}
OFFSETS_DEG = {"prepare": 0, "tap": 0, "analyzer": 3}


# One calibration in a hundred has such a ridge. With these seeds, a fit from the rough zeros alone is over 5σ off.
@pytest.mark.parametrize("seed", [219, 268, 373])
def test_a_stray_click_at_a_null_does_not_trap_the_fit(seed):
    setup, rng, scans = load_setup(example("sequencer")), np.random.default_rng(seed), []

    def count(setting, events):
        angles = {
            name: np.array([45 * volts / V_PI[name] + OFFSETS_DEG[name]]) for name, volts in setting.values.items()
        }
        return rng.multinomial(events, setup.model.response(angles)[0])

    rough = take_scans(setup, SimpleNamespace(count=count, expect=lambda *beliefs: None), 4000, scans.append)
    fit = fit_bench(scans, rough, setup.model)
    for name, v_pi in V_PI.items():
        assert 45 * abs(fit.drives[name].scale) == pytest.approx(v_pi, rel=4 * fit.errors[f"gain.{name}"])
