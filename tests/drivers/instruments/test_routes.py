"""Which VISA library opens an address, and under which name."""

from types import SimpleNamespace

import pytest
from qcodes.instrument import VisaInstrument

from qcp_drivers import TDC1, InstrumentError

SOCKET = "TCPIP::127.0.0.1::5025::SOCKET"


@pytest.fixture
def opened(monkeypatch):
    """What QCoDeS is asked to open. Nothing is opened."""
    asked = []

    def refuse(self, name, address, *, visalib, **options):
        asked.append((address, visalib))
        raise OSError("no port")

    def open_on(platform, address, **options):
        monkeypatch.setattr("qcp_drivers._instruments.wire.sys", SimpleNamespace(platform=platform))
        with pytest.raises(InstrumentError, match="no port"):
            TDC1("tagger", address, **options)
        return asked.pop()

    monkeypatch.delenv("PYVISA_LIBRARY", raising=False)
    monkeypatch.setattr(VisaInstrument, "__init__", refuse)
    return open_on


@pytest.mark.parametrize("address", ["COM13", "com13", "ASRLCOM13::INSTR", "ASRL13::INSTR"])
@pytest.mark.parametrize("visalib", [None, "@py"])
def test_each_name_of_a_com_port(opened, address, visalib):
    assert opened("win32", address, visalib=visalib) == ("ASRL13::INSTR", "@py")


@pytest.mark.parametrize("address", ["ASRL/dev/ttyUSB0::INSTR", SOCKET])
def test_ports_and_sockets_go_through_pyvisa_py(opened, address):
    assert opened("linux", address) == (address, "@py")


@pytest.mark.parametrize("address", ["ASRL1::INSTR", "USB0::0x0957::0x2C07::MY1::INSTR", "GPIB0::10::INSTR", "alias"])
def test_what_may_need_a_vendors_library_is_left_to_pyvisa(opened, address):
    assert opened("linux", address) == (address, None)


def test_a_library_that_was_chosen_gets_the_address_as_it_is(opened, monkeypatch):
    assert opened("win32", "COM3", visalib="@ivi") == ("COM3", "@ivi")
    monkeypatch.setenv("PYVISA_LIBRARY", "@ivi")
    assert opened("win32", "COM3") == ("COM3", None)
