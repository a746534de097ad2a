"""A vector of float64 lanes for kernels, which LLVM maps onto the processor's own registers.

The moment kernel needs what automatic vectorisation does not give: sums that stay in registers
across members, and prefetching.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import models, overload, register_model

from ngdiag._kernels.jit import intrinsic

# numba keys its disk cache on these features, so a cached kernel always has the matching width.
_CHOSEN = getattr(config, "CPU_FEATURES", None)
_FEATURES = get_host_cpu_features() if _CHOSEN is None else _CHOSEN
# Without AVX-512, sums of eight lanes do not fit in the registers.
LANES = 8 if "+avx512f" in _FEATURES else 4
_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("ngdiag_lanes")


_TYPE = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The address of `array[index]`, where these are the first two arguments."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def _vector_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = ir.VectorType(context.get_data_type(signature.args[0].dtype), LANES)
    return builder.bitcast(_address(context, builder, signature, arguments), vector.as_pointer())


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """`array[index:index + LANES]` as float64, without a bounds check."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = builder.load(_vector_address(context, builder, signature, arguments), align=1)
        return values if array.dtype == types.float64 else builder.fpext(values, _VECTOR)

    return _TYPE(array, types.intp), build


@intrinsic
def store(typing_context: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write to `array[index:index + LANES]` of a float64 array, without a bounds check."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _vector_address(context, builder, signature, arguments)
        builder.store(arguments[2], address, align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, _TYPE), build


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start fetching `array[index]` from memory. An index beyond the array is harmless."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        read, second_level_cache, data = _INT(0), _INT(2), _INT(1)
        pointer = builder.bitcast(address, cgutils.voidptr_t)
        builder.call(function, [pointer, read, second_level_cache, data])
        return context.get_dummy_value()

    return types.none(array, types.intp), build


def _shuffle(builder: Any, lanes: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(lanes, lanes, ir.Constant(ir.VectorType(_INT, LANES), order))


@intrinsic
def filled(typing_context: Any, value: Any) -> Any:
    """The same value in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), arguments[0], _INT(0))
        return _shuffle(builder, first, [0] * LANES)

    return _TYPE(types.float64), build


@intrinsic
def total(typing_context: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, half = arguments[0], LANES // 2
        while half:
            sums = builder.fadd(sums, _shuffle(builder, sums, [i ^ half for i in range(LANES)]))
            half //= 2
        return builder.extract_element(sums, _INT(0))

    return types.float64(_TYPE), build


@intrinsic
def where_present(typing_context: Any, values: Any, present: Any, missing: Any) -> Any:
    """`present` in the lanes where `values` is not NaN, and `missing` in the others."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        is_number = builder.fcmp_ordered("ord", arguments[0], arguments[0])
        return builder.select(is_number, arguments[1], arguments[2])

    return _TYPE(_TYPE, _TYPE, _TYPE), build


def _define_operator(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(typing_context: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=["contract"])

        return _TYPE(_TYPE, _TYPE), build

    @overload(symbol)
    def for_lanes(left, right):  # type: ignore[no-untyped-def]  # numba matches the signatures
        return (lambda left, right: apply(left, right)) if left == right == _TYPE else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
