"""Files that are known by their first bytes, so that one given to the wrong command is named for what it is."""

import re
from pathlib import Path

from qcp_protocols import InputError

from .text import is_text

_TAGS = "`qcp-lab tags` and `qcp-lab analyze` read it."
_UNPACK = "Unpack it first."
_AS_TEXT = "Save its numbers as CSV, or its time tags as NumPy's npz."
_NO_DATA = "Give the file of numbers that it was made from."
HISTOGRAM = "a PicoQuant histogram, which holds no time tags. Record in T2 or T3 mode instead."
_NPZ = rb"(?s)PK\x03\x04.{26}[^\0/]{1,200}\.npy"
_TAG_FORMATS = {
    rb"PQTTTR\0\0": "ptu",
    rb"PicoHarp 300\0": "pt2",
    rb"HydraHarp\0": "ht2",
    rb"\x87\xb3\x91\xfa": "qutag",
    rb"\x93NUMPY": "npy",
    _NPZ: "npz",
}
_KINDS = (
    (rb'(?s)\s*\{\s*"format":\s*\d+,.*"wiring":', "a calibration. `qcp-lab calibration` shows it."),
    (rb"PQHISTO\0", HISTOGRAM),
    (rb"PQTTTR\0|(PicoHarp 300|HydraHarp)\0", f"a PicoQuant file. If it holds time tags, {_TAGS}"),
    (rb"TimeHarp 200\0", f"a TimeHarp 200 file, which qcp_lab cannot read. {_AS_TEXT}"),
    (rb"\x87\xb3\x91\xfa", f"a quTAG file of time tags. {_TAGS}"),
    (rb"\x93NUMPY", f"a NumPy array. If it holds time tags, {_TAGS} Save anything else with numpy.savetxt."),
    (_NPZ, f"an archive of NumPy arrays. If it holds time tags, {_TAGS}"),
    (rb"(?s)PK\x03\x04.{26}mimetypeapplication/vnd\.oasis", "an OpenDocument file. Save it as xlsx or CSV."),
    (rb"\xd0\xcf\x11\xe0", "in Excel's old format, or has a password. Save it as xlsx or CSV."),
    (rb"\x89HDF\r\n", f"an HDF5 file. {_AS_TEXT}"),
    (rb"MATLAB \d", f"a MATLAB file. {_AS_TEXT}"),
    (rb"TDSm[^\n]{0,8}\0", f"a LabVIEW TDMS file. {_AS_TEXT}"),
    (rb"\x1f\x8b\x08|BZh[1-9]1AY|\xfd7zXZ\0|7z\xbc\xaf|\x28\xb5\x2f\xfd|Rar!\x1a", f"compressed. {_UNPACK}"),
    (rb"%PDF-|\x89PNG\r\n|\xff\xd8\xff[\xe0\xe1]", f"a picture or a PDF. {_NO_DATA}"),
    (rb"(?i)<!doctype html", f"a web page, such as a report. {_NO_DATA}"),
    (rb"version https://git-lfs", "a Git LFS pointer in place of the file. Fetch it with `git lfs pull`."),
)
HEAD_BYTES = 4_096


def signature_format(head: bytes, path: Path) -> str | None:
    """Of a time-tag file that says what it is. Whether an older PicoQuant file is T2 or T3 stands further on."""
    for signature, kind in _TAG_FORMATS.items():
        if re.match(signature, head):
            return kind
    return "ttbin" if path.suffix.lower() == ".ttbin" and not is_text(head) else None


def refuse_other_kinds(head: bytes, source: object) -> None:
    """For a reader that has not found its own signature."""
    for signature, kind in _KINDS:
        if re.match(signature, head[:HEAD_BYTES]):
            raise InputError(f"{source} is {kind}")
