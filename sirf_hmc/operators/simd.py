"""Explicit float32 vectors for Numba.

The projector's inner loops are a few vectors long, too short for LLVM's loop vectoriser to pay
off. LLVM lowers these to whatever the processor has. Nothing here checks bounds.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

WIDTH = 16

# Attenuation factors take 16 bits: a float32 with 5 bits of exponent and 11 of mantissa.
# That spans 2⁻³¹ to 1 within 0.025%, and halves the memory traffic that limits the projector.
FACTOR_SHIFT = 12
FACTOR_BIAS = (127 - 31) << 23

_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTS = ir.VectorType(ir.IntType(32), WIDTH)
_SHORTS = ir.VectorType(ir.IntType(16), WIDTH)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float32x{WIDTH}")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Any) -> None:
        super().__init__(manager, lanes, _FLOATS)


def _address(context: Any, builder: Any, signature: Any, args: Any, element: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), element.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, _FLOATS), align=4)

    return _lanes(array, types.int64), emit


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """array.ravel()[index], without Numba's handling of negative indices."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, context.get_data_type(array.dtype)))

    return array.dtype(array, types.int64), emit


@intrinsic
def load_factors(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        codes = builder.load(_address(context, builder, signature, args, _SHORTS), align=2)
        bits = builder.shl(builder.zext(codes, _INTS), ir.Constant(_INTS, [FACTOR_SHIFT] * WIDTH))
        return builder.bitcast(builder.add(bits, ir.Constant(_INTS, [FACTOR_BIAS] * WIDTH)), _FLOATS)

    return _lanes(array, types.int64), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, _FLOATS), align=4)
        return context.get_dummy_value()

    return types.none(array, types.int64, _lanes), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(ir.Constant(_FLOATS, None), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.Constant(_INTS, None))

    return _lanes(types.float32), emit


@intrinsic
def mul(_: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(*args)

    return _lanes(_lanes, _lanes), emit


@intrinsic
def mul_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, fused where the processor can."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"llvm.fmuladd.v{WIDTH}f32"
        function = builder.module.globals.get(name)
        return builder.call(
            function or ir.Function(builder.module, ir.FunctionType(_FLOATS, [_FLOATS] * 3), name), args
        )

    return _lanes(_lanes, _lanes, _lanes), emit
