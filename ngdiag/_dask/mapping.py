"""Map a function over chunks, of labelled arrays and of plain ones."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr


def apply_along(
    function: Callable,
    inputs: Iterable[tuple[Any, Sequence[Hashable]]],
    outputs: Sequence[Sequence[Hashable]],
    dtypes: Sequence[Any] | None = None,
    *,
    keep_attrs: bool = False,
    **options: Any,
) -> Any:
    """Call `function` on each chunk of some labelled arrays, lazily if any is lazy.

    Each input comes with the dimensions that the function needs whole and last, and `outputs` has
    those of each result, which is float64 by default. The `options` are those of `apply_gufunc`.
    """
    arrays, core_dims = zip(*inputs, strict=True)
    return xr.apply_ufunc(
        function,
        *arrays,
        input_core_dims=core_dims,
        output_core_dims=outputs,
        dask="parallelized",
        output_dtypes=dtypes or [np.float64] * len(outputs),
        dask_gufunc_kwargs=options,
        keep_attrs=keep_attrs,
    )


def blockwise(
    function: Callable, axes: tuple, *inputs: Any, dtype: Any = float, **options: Any
) -> Any:
    """dask's own, without its trial call of `function` on empty arrays."""
    import dask.array  # slow to import, and data in memory do not need it

    meta = np.empty((0,) * len(axes), dtype)
    return dask.array.blockwise(function, axes, *inputs, meta=meta, **options)
