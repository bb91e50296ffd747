"""Writes the time tags that a hardware latch would leave."""

import struct

STEP_PS, DELAYS_NS = 1_000_000, {"zero": 30, "phi": 44, "inconclusive": 12}
ROLE = {"0": "zero", "phi": "phi", "I": "inconclusive"}


def ptu_bytes(records, *, kind=0x01010204, tick_s=1e-12, bin_s=1e-12):
    def tag(name, kind, value):
        return struct.pack("<32siI", name.encode(), -1, kind) + value

    return b"".join(
        [
            b"PQTTTR\0\0" + b"1.0.00\0\0",
            tag("TTResultFormat_TTTRRecType", 0x10000008, struct.pack("<q", kind)),
            tag("TTResultFormat_BitsPerRecord", 0x10000008, struct.pack("<q", 32)),
            tag("TTResult_NumberOfRecords", 0x10000008, struct.pack("<q", len(records))),
            tag("MeasDesc_GlobalResolution", 0x20000008, struct.pack("<d", tick_s)),
            tag("MeasDesc_Resolution", 0x20000008, struct.pack("<d", bin_s)),
            tag("Header_End", 0xFFFF0008, bytes(8)),
            struct.pack(f"<{len(records)}I", *records),
        ]
    )


def timeline(rows, n):
    """Times and roles. The latch runs through all n slots, whatever the verdict."""
    by_trial, tags, now = {}, [], STEP_PS
    for trial, k, _, _, outcome in rows:
        by_trial.setdefault((trial, k), []).append(outcome)
    for (_, k), outcomes in by_trial.items():
        tags.append((now + STEP_PS // 2, "trial_start"))
        position, marked = 1, False
        for outcome in outcomes + ["I"] * n:
            if position == k and not marked:
                tags.append((now + STEP_PS // 2 + 2000, "change_point"))
                marked = True
            now += STEP_PS
            tags.append((now, "herald"))
            if outcome in ROLE:
                tags.append((now + 1000 * DELAYS_NS[ROLE[outcome]], ROLE[outcome]))
                position += 1
    return sorted(tags)


def t2(tags, channels):
    records, wraps = [], 0
    for time, role in tags:
        if time >> 25 > wraps:
            records.append(127 << 25 | (time >> 25) - wraps)
            wraps = time >> 25
        records.append(special(channels[role]) << 25 | time & (1 << 25) - 1)
    return ptu_bytes(records)


def t3(tags, channels):
    records, wraps = [], 0
    for time, role in (tag for tag in tags if tag[1] != "herald"):
        sync, delay = divmod(time, STEP_PS)
        if sync >> 10 > wraps:
            records.append(127 << 25 | (sync >> 10) - wraps)
            wraps = sync >> 10
        records.append(special(channels[role]) << 25 | delay // 100 << 10 | sync & 1023)
    return ptu_bytes(records, kind=0x01010304, tick_s=1e-6, bin_s=1e-10)


def special(channel):
    return channel if isinstance(channel, int) else 64 + int(channel.removeprefix("marker").replace("sync", "0"))


PICOQUANT = {
    "herald": "sync",
    "zero": 0,
    "phi": 1,
    "inconclusive": 2,
    "trial_start": "marker1",
    "change_point": "marker2",
}
