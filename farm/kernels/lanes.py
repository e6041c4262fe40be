"""Four numbers at a time, in one of the processor's vector registers.

A compiler will not vectorise loops that jump about in memory by a table, so kernels that do so
spell their vector instructions with these functions. Memory is an array of shape (slots, LANES).
"""

from typing import TYPE_CHECKING, Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from farm.basics.arrays import Floats

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)

if TYPE_CHECKING:

    def load(memory: Floats, slot: Any) -> Any: ...
    def store(memory: Floats, slot: Any, lanes: Any) -> None: ...
    def broadcast(number: float) -> Any: ...
    def times(a: Any, b: Any) -> Any: ...
    def times_plus(a: Any, b: Any, c: Any) -> Any: ...
    def minus(a: Any, b: Any) -> Any: ...
    def inverse_root(a: Any) -> Any: ...
    def any_below(a: Any, limit: Any) -> bool: ...
    def if_below(a: Any, limit: Any, value: Any) -> Any: ...

else:

    class _Lanes(numba.types.Type):
        pass

    @register_model(_Lanes)
    class _LanesModel(models.PrimitiveModel):
        def __init__(self, manager, kind):
            super().__init__(manager, kind, _VECTOR)

    _LANES = _Lanes("lanes")

    def _address(context, builder, signature, values):
        array = context.make_array(signature.args[0])(context, builder, values[0])
        return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [values[1]])

    @intrinsic
    def load(typing_context, memory, slot):
        def generate(context, builder, signature, values):
            return builder.load(_address(context, builder, signature, values), align=8)

        return _LANES(memory, numba.int64), generate

    @intrinsic
    def store(typing_context, memory, slot, lanes):
        def generate(context, builder, signature, values):
            builder.store(values[2], _address(context, builder, signature, values), align=8)
            return context.get_dummy_value()

        return numba.void(memory, numba.int64, _LANES), generate

    @intrinsic
    def broadcast(typing_context, number):
        """The same number in every lane."""

        def generate(context, builder, signature, values):
            lanes = ir.Constant(_VECTOR, ir.Undefined)
            for lane in range(LANES):
                lanes = builder.insert_element(lanes, values[0], ir.IntType(32)(lane))
            return lanes

        return _LANES(numba.float64), generate

    @intrinsic
    def times(typing_context, a, b):
        def generate(context, builder, signature, values):
            return builder.fmul(*values)

        return _LANES(_LANES, _LANES), generate

    @intrinsic
    def times_plus(typing_context, a, b, c):
        """a b + c, in one instruction where the processor has it."""

        def generate(context, builder, signature, values):
            product = builder.fmul(values[0], values[1], flags=("contract",))
            return builder.fadd(product, values[2], flags=("contract",))

        return _LANES(_LANES, _LANES, _LANES), generate

    @intrinsic
    def minus(typing_context, a, b):
        def generate(context, builder, signature, values):
            return builder.fsub(*values)

        return _LANES(_LANES, _LANES), generate

    @intrinsic
    def inverse_root(typing_context, a):
        def generate(context, builder, signature, values):
            kind = ir.FunctionType(_VECTOR, [_VECTOR])
            root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64")
            return builder.fdiv(ir.Constant(_VECTOR, [1.0] * LANES), builder.call(root, values))

        return _LANES(_LANES), generate

    @intrinsic
    def any_below(typing_context, a, limit):
        def generate(context, builder, signature, values):
            bits = builder.bitcast(builder.fcmp_ordered("<", *values), ir.IntType(LANES))
            return builder.icmp_unsigned("!=", bits, bits.type(0))

        return numba.boolean(_LANES, _LANES), generate

    @intrinsic
    def if_below(typing_context, a, limit, value):
        """`value` in the lanes where a < limit, and zero in the others."""

        def generate(context, builder, signature, values):
            is_below = builder.fcmp_ordered("<", values[0], values[1])
            return builder.select(is_below, values[2], ir.Constant(_VECTOR, [0.0] * LANES))

        return _LANES(_LANES, _LANES, _LANES), generate
