"""Vectors of 16-bit integers for compiled loops.

numba has no vector type, and its automatic vectoriser gives up on loops that read and write one
array at several offsets. LLVM maps these vectors to whatever the processor has, from SSE2 and
NEON to AVX-512, with the same results on all.

The functions work only inside a `kernel`. Given tuples, or tables as tuples of rows, they
broadcast as NumPy does, so that loops over a pixel's edges and labels are unrolled into registers.

They are listed at the end of this file. Each is a numba intrinsic: a function that is called with
the types of its arguments, and returns a signature and an ``emit`` function that writes LLVM code.
"""

# mypy: allow-untyped-calls
from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

# One AVX-512 register and one cache line.
LANES = 32

_NARROW = ir.VectorType(ir.IntType(16), LANES)
_WIDE = ir.VectorType(ir.IntType(32), LANES)


class _Vector(types.Type):
    """The numba type of a vector."""

    def __init__(self) -> None:
        super().__init__(name="TeamsegLanes")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells numba that a `_Vector` is held as one LLVM vector."""

    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, _NARROW)


_VECTOR = _Vector()
_ARRAY = types.int16[::1]


def _shape(kind: Any) -> tuple[int, ...]:
    """The shape of a type of nested tuples. That of any other type is ()."""
    if not isinstance(kind, types.UniTuple):
        return ()
    return (len(kind), *_shape(kind.dtype))


def _nested(kind: Any, shape: tuple[int, ...]) -> Any:
    """The type of nested tuples of ``shape``, whose items are of the type ``kind``."""
    if not shape:
        return kind
    return types.UniTuple(_nested(kind, shape[1:]), shape[0])


def _unpacked(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Nested tuples as a NumPy array of LLVM's values. An array stands for its data."""
    values = np.empty(_shape(kind), object)
    for index in np.ndindex(values.shape):
        values[index] = builder.extract_value(value, list(index)) if index else value
    if kind == _ARRAY:
        values[()] = context.make_array(kind)(context, builder, value).data
    return values


def _packed(context: Any, builder: Any, kind: Any, values: Any) -> Any:
    """A NumPy array of LLVM's values as nested tuples: the inverse of `_unpacked`."""
    if not isinstance(kind, types.UniTuple):
        return values
    parts = [_packed(context, builder, kind.dtype, part) for part in values]
    return context.make_tuple(builder, kind, parts)


def _broadcast(instruction: Callable[..., Any], *kinds: Any, result: Any = _VECTOR) -> Any:
    """The signature and code generator that apply ``instruction`` over tuples.

    ``kinds`` are the types of the arguments. ``result`` is the type that one instruction gives, or
    None if it gives nothing.
    """
    shape = np.broadcast_shapes(*map(_shape, kinds))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        inputs = [
            _unpacked(context, builder, kind, arg) for kind, arg in zip(kinds, args, strict=True)
        ]
        elementwise = np.frompyfunc(functools.partial(instruction, builder), len(kinds), 1)
        values = elementwise(*inputs)
        if result is None:
            return context.get_dummy_value()
        return _packed(context, builder, signature.return_type, values)

    return_type = types.none if result is None else _nested(result, shape)
    return return_type(*kinds), emit


def _reduction(instruction: Callable[[Any, Any, Any], Any], axis: int) -> Any:
    """An intrinsic that reduces a tuple or a table along ``axis``.

    Reduced rows are kept as a column, so that the result broadcasts against the table.
    """

    def reduction(_: Any, vectors: Any) -> Any:
        keepdims = axis == -1 and len(_shape(vectors)) > 1
        reduced_shape = np.empty(_shape(vectors)).sum(axis, keepdims=keepdims).shape
        kind = _nested(_VECTOR, reduced_shape)

        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            join = np.frompyfunc(functools.partial(instruction, builder), 2, 1)
            table = _unpacked(context, builder, vectors, args[0])
            values = join.reduce(table, axis, keepdims=keepdims)
            return _packed(context, builder, kind, values)

        return kind(vectors), emit

    return intrinsic(reduction)


def _spaced(_: Any, like: Any, step: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        values = [builder.mul(args[1], args[1].type(n)) for n in range(len(like))]
        return _packed(context, builder, like, np.reshape(values, _shape(like)))

    return like(like, types.intp), emit


def _address(builder: Any, data: Any, base: Any, offset: Any) -> Any:
    """A pointer to the vector that starts at ``data[base + offset]``."""
    return builder.bitcast(builder.gep(builder.gep(data, [base]), [offset]), _NARROW.as_pointer())


def _load(_: Any, array: Any, base: Any, offset: Any) -> Any:
    def instruction(builder: Any, *place: Any) -> Any:
        return builder.load(_address(builder, *place), align=2)

    return _broadcast(instruction, _ARRAY, types.unliteral(base), offset)


def _store(_: Any, array: Any, base: Any, offset: Any, vector: Any) -> Any:
    def instruction(builder: Any, data: Any, base: Any, offset: Any, vector: Any) -> None:
        builder.store(vector, _address(builder, data, base, offset), align=2)

    return _broadcast(instruction, _ARRAY, types.unliteral(base), offset, vector, result=None)


def _repeat(_: Any, value: Any) -> Any:
    def instruction(builder: Any, value: Any) -> Any:
        narrow = builder.trunc(value, ir.IntType(16))
        first = builder.insert_element(_NARROW(None), narrow, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, _WIDE(None))

    return _broadcast(instruction, value)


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
    """An intrinsic that applies ``instruction`` to two vectors, or to two integers."""

    def binary(_: Any, a: Any, b: Any) -> Any:
        a = types.unliteral(a)
        b = types.unliteral(b)
        result = types.intp if b == types.intp else _VECTOR
        return _broadcast(instruction, a, b, result=result)

    return intrinsic(binary)


def _choice(comparison: str) -> Any:
    """An intrinsic that chooses between two values in each lane, by a signed comparison."""

    def instruction(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.icmp_signed(comparison, a, b), then, otherwise)

    def choice(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return _broadcast(instruction, a, b, then, otherwise)

    return intrinsic(choice)


def _sum(builder: Any, a: Any, b: Any) -> Any:
    return builder.add(a, b)


def _lesser(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_signed("<", a, b), a, b)


def _high_product(builder: Any, a: Any, b: Any) -> Any:
    product = builder.mul(builder.zext(a, _WIDE), builder.zext(b, _WIDE))
    return builder.trunc(builder.lshr(product, _WIDE([16] * LANES)), _NARROW)


load: Any = intrinsic(_load)
"""``load(array, base, offset)``: the vector that starts at ``array[base + offset]``, unchecked."""
store: Any = intrinsic(_store)
"""``store(array, base, offset, vector)``: write a vector where `load` would read it."""
repeat: Any = intrinsic(_repeat)
"""``repeat(value)``: the low 16 bits of an int64 in every lane."""
spaced: Any = intrinsic(_spaced)
"""``spaced(like, step)``: 0, ``step``, twice that and so on, in a tuple like another."""
total = _reduction(_sum, -1)
"""``total(vectors)``: the sum of a tuple, or of each row of a table."""
least_of = _reduction(_lesser, 0)
"""``least_of(vectors)``: the minimum of a tuple, or of each column of a table."""
as_tuple: Any = intrinsic(_as_tuple)
"""``as_tuple(array, index, like)``: the row ``array[index]``, as a tuple like another."""
if_less = _choice("<")
"""``if_less(a, b, then, otherwise)``: ``np.where(a < b, then, otherwise)``."""
if_equal = _choice("==")
add = _binary(_sum)
subtract = _binary(lambda builder, a, b: builder.sub(a, b))
minimum = _binary(_lesser)
times = _binary(_high_product)
"""``times(a, b)``: ``a * b // 65536``, both read as unsigned. It is one instruction only if both
are loaded or computed in the same loop: LLVM would widen a constant outside it."""
