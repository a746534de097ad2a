"""Undo HDF5's shuffle, which stores the first byte of every value, then the second, and so on."""

import numpy as np

from ngdiag._kernels.jit import kernel


@kernel
def unshuffle(planes: np.ndarray, size: int, out: np.ndarray) -> None:
    """Both arrays are bytes, of values that are `size` bytes long."""
    count = out.size // size
    # Spelt out for the usual sizes, so that the loops vectorise.
    if size == 2:
        for index in range(count):
            out[2 * index], out[2 * index + 1] = planes[index], planes[np.uint64(count + index)]
    elif size == 4:
        first, second = planes[:count], planes[count : 2 * count]
        third, fourth = planes[2 * count : 3 * count], planes[3 * count :]
        for index in range(count):
            out[4 * index], out[4 * index + 1] = first[index], second[index]
            out[4 * index + 2], out[4 * index + 3] = third[index], fourth[index]
    else:
        for index in range(count):
            for byte in range(size):
                out[np.uint64(size * index + byte)] = planes[np.uint64(byte * count + index)]
