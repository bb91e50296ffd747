"""The building of the sequencer's logic, as far as qcp_lab uses it. No name here is promised to users."""

from ._gateware.boards import BY_NAME
from ._gateware.build import build_bitstream, core_verilog
