"""Large arrays whose memory is used again once nothing refers to them.

The system clears fresh memory before handing it over, which takes as long as filling it from a
cached file.
"""

import math
import threading
import weakref
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ngdiag._base import budgets

# Only timers keep the spares alive, so the memory is returned soon after the last read.
_current_spares: weakref.ref[deque[np.ndarray]] = weakref.ref(deque())


def empty(shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    """Like `numpy.empty`."""
    count = math.prod(shape)
    size = count * dtype.itemsize
    if size < budgets.REUSED_BYTES:
        return np.empty(shape, dtype)
    spares = _spares()
    memory = None
    with suppress(IndexError):
        memory = spares.pop()
    if memory is None or not size <= memory.size <= 1.25 * size:
        memory = np.empty(size, np.uint8)
    # Made from a memoryview, this array is the base of all views of it, and so outlives them.
    lease = np.frombuffer(memory.data, dtype, count)
    # By default this would also run at exit, while the array may still be in use.
    weakref.finalize(lease, _give_back, memory).atexit = False
    return lease.reshape(shape)


def _spares() -> deque[np.ndarray]:
    global _current_spares
    spares = _current_spares()
    if spares is None:
        spares = deque()
        _current_spares = weakref.ref(spares)
    keeper = threading.Timer(budgets.REUSE_SECONDS, len, [spares])
    keeper.daemon = True
    keeper.start()
    return spares


def _give_back(memory: np.ndarray) -> None:
    if (spares := _current_spares()) is not None:
        spares.append(memory)


def fill(file: Any, offset: int, buffer: np.ndarray) -> None:
    file.seek(offset)
    remaining = buffer.reshape(-1).view(np.uint8).data
    while remaining:
        count = file.readinto(remaining)
        if not count:
            raise EOFError("the file ends before its data do")
        remaining = remaining[count:]
