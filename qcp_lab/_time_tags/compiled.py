"""The one way in which a loop over tags is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Loop = TypeVar("_Loop", bound=Callable[..., Any])


def compiled(loop: _Loop) -> _Loop:
    """Every index is checked, so no file can make the loop touch other memory. Other threads run meanwhile.

    An index of an unsigned type spares the test for a negative one, which can halve a tight loop's time.
    Numba renews its cache only when the loop's own file changes, so a loop takes what may change as arguments.
    """
    try:
        return cast(_Loop, numba.njit(cache=True, boundscheck=True, nogil=True)(loop))
    except RuntimeError:
        # There is no folder that can take the cache.
        return cast(_Loop, numba.njit(boundscheck=True, nogil=True)(loop))
