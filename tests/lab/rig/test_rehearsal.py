"""A dry run refuses voltages that a device cannot give."""

import pytest

import qcp_lab
from helpers import example
from qcp_lab._rig.rehearsal import rehearse


def piezo(of_device=None, of_element=None, **keys):
    init = {"limits_v": of_device} if of_device else {}
    return example(
        "locked", instruments__devices__piezo__init=init, instruments__elements__phase__limits_v=of_element, **keys
    )


@pytest.mark.parametrize("limits", [{"of_device": [0, 1500]}, {"of_element": [0, 151]}, {"of_element": [-20, 60]}])
def test_a_piezo_controller_gives_0_to_150_v(limits):
    with pytest.raises(qcp_lab.QcpError, match=r"from 0 to .* at most 150 V"):
        qcp_lab.run(piezo(**limits), dry_run=True)


def test_limits_within_reach_pass_and_one_volt_more_does_not():
    rehearse(piezo([0, 150]))
    rehearse(piezo(None, [0, 150]))
    rehearse(piezo([0, 75], [0, 1500]))
    rehearse(piezo(None, [0, 1500], instruments__devices__piezo__parameters={"x": {"scale": 0.1}}))
    with pytest.raises(qcp_lab.QcpError, match=r"piezo\.x cannot go from 0 to 151 V"):
        rehearse(piezo(None, [0, 151]))
