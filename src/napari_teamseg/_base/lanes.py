"""Vectors of 16-bit integers for compiled loops.

numba has no vector type, and its automatic vectoriser gives up on loops that read and write one
array at several offsets. LLVM maps these vectors to whatever the processor has, from SSE2 and
NEON to AVX-512, with the same results on all.

The functions work only inside a `kernel`. Given tuples, they apply to each element and broadcast
the other arguments, so that a loop over a pixel's edges is unrolled and stays in registers.
"""

# mypy: allow-untyped-calls
from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

# One AVX-512 register and one cache line.
LANES = 32

_NARROW = ir.VectorType(ir.IntType(16), LANES)
_WIDE = ir.VectorType(ir.IntType(32), LANES)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name="TeamsegLanes")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, _NARROW)


_VECTOR = _Vector()
_ARRAY = types.int16[::1]


def _broadcast(instruction: Callable[..., Any], *given: Any, result: Any = _VECTOR) -> Any:
    """The signature and code generator that apply ``instruction`` over tuples."""
    count = max((kind.count for kind in given if isinstance(kind, types.UniTuple)), default=0)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def pick(kind: Any, value: Any, index: int) -> Any:
            if kind == _ARRAY:
                return context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.UniTuple):
                return builder.extract_value(value, index)
            return value

        values = [
            instruction(builder, *(pick(*arg, index) for arg in zip(given, args, strict=True)))
            for index in range(max(count, 1))
        ]
        if result is None:
            return context.get_dummy_value()
        return context.make_tuple(builder, signature.return_type, values) if count else values[0]

    if result is None:
        return types.none(*given), emit
    return (types.UniTuple(result, count) if count else result)(*given), emit


def _address(builder: Any, data: Any, base: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(builder.gep(data, [base]), [offset]), _NARROW.as_pointer())


def _load(_: Any, array: Any, base: Any, offset: Any) -> Any:
    def instruction(builder: Any, *place: Any) -> Any:
        return builder.load(_address(builder, *place), align=2)

    return _broadcast(instruction, _ARRAY, types.intp, offset)


def _store(_: Any, array: Any, base: Any, offset: Any, vector: Any) -> Any:
    def instruction(builder: Any, data: Any, base: Any, offset: Any, vector: Any) -> None:
        builder.store(vector, _address(builder, data, base, offset), align=2)

    return _broadcast(instruction, _ARRAY, types.intp, offset, vector, result=None)


def _repeat(_: Any, value: Any) -> Any:
    def instruction(builder: Any, value: Any) -> Any:
        narrow = builder.trunc(value, ir.IntType(16))
        first = builder.insert_element(_NARROW(None), narrow, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, _WIDE(None))

    return _broadcast(instruction, value)


def _total(_: Any, vectors: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        parts = [builder.extract_value(args[0], index) for index in range(vectors.count)]
        return functools.reduce(builder.add, parts)

    return _VECTOR(vectors), emit


def _as_tuple(_: Any, array: Any, index: Any, like: Any) -> Any:
    index = types.UniTuple(types.intp, len(index))

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        whole = context.make_array(array)(context, builder, args[0])
        places = [*cgutils.unpack_tuple(builder, args[1]), ir.IntType(64)(0)]
        first = cgutils.get_item_pointer(context, builder, array, whole, places)
        items = (builder.load(builder.gep(first, [ir.IntType(64)(n)])) for n in range(len(like)))
        return context.make_tuple(builder, like, list(items))

    return like(array, index, like), emit


def _binary(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    def binary(_: Any, a: Any, b: Any) -> Any:
        return _broadcast(instruction, a, b)

    return intrinsic(binary)


def _choice(comparison: str) -> Any:
    def instruction(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.icmp_signed(comparison, a, b), then, otherwise)

    def choice(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return _broadcast(instruction, a, b, then, otherwise)

    return intrinsic(choice)


def _high_product(builder: Any, a: Any, b: Any) -> Any:
    product = builder.mul(builder.zext(a, _WIDE), builder.zext(b, _WIDE))
    return builder.trunc(builder.lshr(product, _WIDE([16] * LANES)), _NARROW)


load: Any = intrinsic(_load)
"""``load(array, base, offset)``: the vector that starts at ``array[base + offset]``, unchecked."""
store: Any = intrinsic(_store)
"""``store(array, base, offset, vector)``: its inverse."""
repeat: Any = intrinsic(_repeat)
"""``repeat(value)``: the low 16 bits of an int64 in every lane."""
total: Any = intrinsic(_total)
"""``total(vectors)``: the sum of a tuple."""
as_tuple: Any = intrinsic(_as_tuple)
"""``as_tuple(array, index, like)``: the row ``array[index]``, as a tuple like another."""
if_less = _choice("<")
"""``if_less(a, b, then, otherwise)``: ``np.where(a < b, then, otherwise)``."""
if_equal = _choice("==")
add = _binary(lambda builder, a, b: builder.add(a, b))
subtract = _binary(lambda builder, a, b: builder.sub(a, b))
minimum = _binary(lambda builder, a, b: builder.select(builder.icmp_signed("<", a, b), a, b))
times = _binary(_high_product)
"""``times(a, b)``: ``a * b // 65536``, both read as unsigned. It is one instruction only if both
are loaded or computed in the same loop: LLVM would widen a constant outside it."""
