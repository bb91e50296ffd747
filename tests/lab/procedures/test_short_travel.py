"""Mounts whose limits leave only angles that act alike."""

from contextlib import closing

import pytest
from qcodes.station import Station
from qcodes.validators import Numbers

import qcp_lab
from helpers import config, example, plausible
from kit import KIT, WIRING, InOrder, rates


class Turned(InOrder):
    """Its analyzer's axis is at 44°."""

    def heralds(self, count):
        with self.analyzer.restore_at_exit():
            self.analyzer(self.analyzer() - 44)
            return super().heralds(count)


def on(kit, command, limits, **keys):
    elements = {name: one | {"limits_deg": limits} for name, one in WIRING["elements"].items()}
    kit.prepare.vals = Numbers(*limits)
    with closing(kit):
        wired = config(6, 0.5, bench=KIT, instruments=WIRING | {"elements": elements}, **keys)
        return command(wired, station=Station(kit))


@pytest.mark.parametrize("limits", [[0, 120], [0, 90], [-10, 100]])
def test_calibrate_and_run_within_a_short_travel(limits):
    found = on(Turned("kit"), qcp_lab.calibrate, limits, calibration__photons=4000)
    assert found.elements["analyzer"].zero % 90 == pytest.approx(44, abs=0.5)
    (result,) = on(Turned("kit", 1), qcp_lab.run, limits)
    right, wrong = rates(6, 0.5)
    assert (plausible(result.correct, 2000, right), plausible(result.wrong, 2000, wrong)) == (True, True)


def test_80_degrees_will_do_where_they_hold_the_angles_and_the_refusal_names_the_one_that_they_lack():
    found = on(InOrder("kit"), qcp_lab.calibrate, [0, 80], calibration__photons=4000)
    assert (found.elements["analyzer"].zero + 1) % 90 == pytest.approx(1, abs=0.5)
    with pytest.raises(qcp_lab.InputError, match=r"at [\d.]+°, or a multiple of 90° .* 0 to 40° allow none"):
        on(InOrder("kit"), qcp_lab.calibrate, [0, 40])


@pytest.mark.parametrize("limits", [[0, 360], [0, 170], [0, 90], [25, 115]])
def test_a_dial_measures_the_overlap_to_both_sides_of_a_zero_at_its_limit(limits):
    keys = {"run__measure_overlap": True, "run__trials": 100, "calibration__photons": 400_000}
    keys |= {"instruments__elements__prepare__limits_deg": limits, "mock__offsets_deg": {"prepare": 1}}
    (result,) = qcp_lab.run(example("teaching", **keys), dry_run=True)
    found = result.overlap_measured
    # Taking the zero as exact would be off by 0.03. The mock's hand is exact, so the dial's part of the error is idle.
    assert abs(found.measured - 0.5) < min(4 * found.error, 0.02)
    assert "could not turn" not in " ".join(result.notes)


def test_a_plate_in_an_arm_is_never_a_quarter_turn_off():
    with pytest.raises(qcp_lab.InputError, match="takes tap from"):
        qcp_lab.run(example("motorised", instruments__elements__tap__limits_deg=[80, 170]), dry_run=True)
