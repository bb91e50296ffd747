"""The quick way through lines that hold plain numbers. It gives up at anything else, and never guesses."""

import numpy as np
from numpy.typing import NDArray

from qcp_protocols.arrays import Counts

from .compiled import compiled

Bytes = NDArray[np.uint8]
_TAB, _LINE_END, _SPACE, _QUOTE, _PLUS, _MINUS, _POINT, _ZERO, _E = b'\t\n "+-.0e'
_LOWER_CASE = 0x20
_MOST_DIGITS, _LARGEST = 18, 1 << 61


@compiled
def plain_column(text: Bytes, separator: int, place: int, shift: int, may_round: bool, values: Counts) -> bool:
    """Fills `values` with a column's number on each line, times 10^`shift`. Says whether every line had one."""
    at = 0
    for line in range(len(values)):
        for _ in range(place):
            at = _after_spaces(text, at, separator)
            while text[at] not in (separator, _LINE_END, _QUOTE) and not (separator == _SPACE and text[at] == _TAB):
                at += 1
            if text[at] in (_LINE_END, _QUOTE):
                return False
            at += 1
        at, is_number, values[line] = _number(text, _after_spaces(text, at, separator), shift, may_round)
        end = _after_spaces(text, at, separator)
        if not (is_number and (text[end] in (separator, _LINE_END) or (separator == _SPACE and end > at))):
            return False
        while text[at] != _LINE_END:
            at += 1
        at += 1
    return True


@compiled
def _after_spaces(text: Bytes, at: int, separator: int) -> int:
    while text[at] == _SPACE or (text[at] == _TAB and separator != _TAB):
        at += 1
    return at


@compiled
def _number(text: Bytes, at: int, shift: int, may_round: bool) -> tuple[int, bool, int]:
    """Where it ends, whether it is one, and its value, rounded half to even."""
    sign = -1 if text[at] == _MINUS else 1
    at += text[at] in (_MINUS, _PLUS)
    began, digits, has_point, has_more = at, 0, False, False
    while _ZERO <= text[at] <= _ZERO + 9 or (text[at] == _POINT and may_round and not has_point):
        if text[at] == _POINT:
            has_point = True
        elif digits < 10 ** (_MOST_DIGITS - 1):
            digits, shift = 10 * digits + int(text[at]) - _ZERO, shift - has_point
        else:
            has_more, shift = has_more or text[at] != _ZERO, shift + (not has_point)
        at += 1
    if at - began <= has_point:
        return at, False, 0
    if may_round and text[at] | _LOWER_CASE == _E:
        at, is_number, exponent = _exponent(text, at + 1)
        if not is_number:
            return at, False, 0
        shift += exponent
    if abs(shift) > _MOST_DIGITS or (shift >= 0 and (has_more or digits > _LARGEST // 10**shift)):
        return at, digits == 0, 0
    if shift >= 0:
        return at, True, sign * digits * 10**shift
    whole, rest = divmod(digits, 10**-shift)
    above_half = 2 * rest - 10**-shift
    return at, True, sign * (whole + (above_half > 0 or (above_half == 0 and (has_more or whole % 2 == 1))))


@compiled
def _exponent(text: Bytes, at: int) -> tuple[int, bool, int]:
    sign = -1 if text[at] == _MINUS else 1
    at += text[at] in (_MINUS, _PLUS)
    began, value = at, 0
    while _ZERO <= text[at] <= _ZERO + 9 and at < began + 2:
        value, at = 10 * value + int(text[at]) - _ZERO, at + 1
    return at, at > began, sign * value
