"""Explicit float32 vectors for Numba.

The projector's inner loops are a few vectors long, too short for LLVM's loop vectoriser to pay
off. A value here is a few vectors, whose number is part of its type, so that they stay in
registers. LLVM lowers them to whatever the processor has. Nothing here checks bounds.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic, models, register_model

WIDTH = 16
# How many of these vectors the processor's registers hold.
REGISTERS = 32 if binding.get_host_cpu_features().get("avx512f") else 8

# Attenuation factors take 16 bits: a float32 with 5 bits of exponent and 11 of mantissa.
# That spans 2⁻³¹ to 1 within 0.025%, and halves the memory traffic that limits the projector.
FACTOR_SHIFT = 12
FACTOR_BIAS = (127 - 31) << 23

_INT = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTS = ir.VectorType(_INT, WIDTH)
_SHORTS = ir.VectorType(ir.IntType(16), WIDTH)


class _Vectors(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"float32x{WIDTH}x{count}")


@register_model(_Vectors)
class _VectorsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vectors: Any) -> None:
        super().__init__(manager, vectors, ir.ArrayType(_FLOATS, vectors.count))


def _each(builder: Any, count: int, make: Callable[[int], Any]) -> Any:
    result = ir.Constant(ir.ArrayType(_FLOATS, count), None)
    for index in range(count):
        result = builder.insert_value(result, make(index), index)
    return result


def _part(builder: Any, value: Any, index: int) -> Any:
    """A single vector stands for any number of equal ones."""
    return builder.extract_value(value, index % value.type.count)


def _address(context: Any, builder: Any, signature: Any, args: Any, element: Any, index: int = 0) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(builder.bitcast(builder.gep(data, [args[1]]), element.as_pointer()), [_INT(index)])


@intrinsic
def zeros(_: Any, like: Any) -> Any:
    """As many vectors of zeros as the tuple `like` has items."""
    return _Vectors(like.count)(like), lambda *_: ir.Constant(ir.ArrayType(_FLOATS, like.count), None)


@intrinsic
def load(_: Any, array: Any, index: Any, like: Any) -> Any:
    """As many vectors as `like` has."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _each(
            builder,
            like.count,
            lambda i: builder.load(_address(context, builder, signature, args, _FLOATS, i), align=4),
        )

    return like(array, types.int64, like), emit


@intrinsic
def load_factors(_: Any, array: Any, index: Any, like: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def decode(i: int) -> Any:
            codes = builder.load(_address(context, builder, signature, args, _SHORTS, i), align=2)
            bits = builder.shl(builder.zext(codes, _INTS), ir.Constant(_INTS, [FACTOR_SHIFT] * WIDTH))
            return builder.bitcast(builder.add(bits, ir.Constant(_INTS, [FACTOR_BIAS] * WIDTH)), _FLOATS)

        return _each(builder, like.count, decode)

    return like(array, types.int64, like), emit


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """array.ravel()[index], without Numba's handling of negative indices."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, context.get_data_type(array.dtype)))

    return array.dtype(array, types.int64), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any, like: Any) -> Any:
    """Ask for the memory that a load of as many vectors as `like` has would read. Any index is safe."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        function = _declared(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, _INT, _INT, _INT)
        for i in range(-(-like.count * array.dtype.bitwidth // 32)):
            address = builder.bitcast(_address(context, builder, signature, args, _FLOATS, i), pointer)
            builder.call(function, [address, _INT(0), _INT(3), _INT(1)])
        return context.get_dummy_value()

    return types.none(array, types.int64, like), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for i in range(value.count):
            builder.store(_part(builder, args[2], i), _address(context, builder, signature, args, _FLOATS, i), align=4)
        return context.get_dummy_value()

    return types.none(array, types.int64, value), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(ir.Constant(_FLOATS, None), args[0], _INT(0))
        return _each(builder, 1, lambda _: builder.shuffle_vector(first, first, ir.Constant(_INTS, None)))

    return _Vectors(1)(types.float32), emit


def _declared(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    return builder.module.globals.get(name) or ir.Function(builder.module, ir.FunctionType(result, arguments), name)


def _lanewise(operation: Callable[..., Any], *operands: Any) -> Any:
    result = _Vectors(max(operand.count for operand in operands))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _each(builder, result.count, lambda i: operation(builder, *(_part(builder, arg, i) for arg in args)))

    return result(*operands), emit


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    return _lanewise(ir.IRBuilder.fadd, a, b)


@intrinsic
def sub(_: Any, a: Any, b: Any) -> Any:
    return _lanewise(ir.IRBuilder.fsub, a, b)


@intrinsic
def mul(_: Any, a: Any, b: Any) -> Any:
    return _lanewise(ir.IRBuilder.fmul, a, b)


@intrinsic
def mul_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, fused where the processor can."""

    def fused(builder: Any, *parts: Any) -> Any:
        return builder.call(_declared(builder, f"llvm.fmuladd.v{WIDTH}f32", *[_FLOATS] * 4), parts)

    return _lanewise(fused, a, b, c)
