"""Several numbers at a time, in one of the processor's vector registers.

A compiler will not vectorise loops that jump about in memory by a table, so kernels that do so
spell their vector instructions with these functions. Memory is an array of shape (slots, lanes).
There are always four LANES. The WIDE ones are as many as the processor has, and memory in single
precision has twice as many.
"""

from typing import TYPE_CHECKING, Any

import numba
from llvmlite import ir
from numba.core import cgutils, codegen
from numba.extending import intrinsic, models, register_model

from farm.basics.arrays import Floats

_FEATURES = numba.config.CPU_FEATURES
LANES = 4
WIDE = (
    8 if "+avx512f" in (codegen.get_host_cpu_features() if _FEATURES is None else _FEATURES) else 4
)

if TYPE_CHECKING:

    def load(memory: Floats, slot: Any) -> Any: ...
    def load_wide(memory: Floats, slot: Any) -> Any: ...
    def broadcast(number: float) -> Any: ...
    def broadcast_wide(memory: Floats, number: float) -> Any: ...
    def width_of(memory: Floats) -> int: ...
    def store(memory: Floats, slot: Any, lanes: Any) -> None: ...
    def times(a: Any, b: Any) -> Any: ...
    def times_plus(a: Any, b: Any, c: Any) -> Any: ...
    def minus(a: Any, b: Any) -> Any: ...
    def inverse_root(a: Any) -> Any: ...
    def any_below(a: Any, limit: Any) -> bool: ...
    def if_below(a: Any, limit: Any, value: Any) -> Any: ...

else:

    class _Lanes(numba.types.Type):
        def __init__(self, count, number=numba.float64):
            super().__init__(f"{count} lanes of {number}")
            self.count = count
            self.number = number

        @classmethod
        def wide(cls, memory):
            return cls(WIDE * 64 // memory.dtype.bitwidth, memory.dtype)

        @property
        def vector(self):
            number = ir.DoubleType() if self.number == numba.float64 else ir.FloatType()
            return ir.VectorType(number, self.count)

        def constant(self, number):
            return ir.Constant(self.vector, [number] * self.count)

    @register_model(_Lanes)
    class _LanesModel(models.PrimitiveModel):
        def __init__(self, manager, kind):
            super().__init__(manager, kind, kind.vector)

    def _address(context, builder, signature, values, kind):
        array = context.make_array(signature.args[0])(context, builder, values[0])
        return builder.gep(builder.bitcast(array.data, kind.vector.as_pointer()), [values[1]])

    def _loading(kind, memory):
        def generate(context, builder, signature, values):
            return builder.load(_address(context, builder, signature, values, kind), align=8)

        return kind(memory, numba.int64), generate

    def _spread(builder, kind, number):
        lanes = ir.Constant(kind.vector, ir.Undefined)
        for lane in range(kind.count):
            lanes = builder.insert_element(lanes, number, ir.IntType(32)(lane))
        return lanes

    @intrinsic
    def load(typing_context, memory, slot):
        return _loading(_Lanes(LANES), memory)

    @intrinsic
    def load_wide(typing_context, memory, slot):
        return _loading(_Lanes.wide(memory), memory)

    @intrinsic
    def broadcast(typing_context, number):
        """The same number in every lane."""

        def generate(context, builder, signature, values):
            return _spread(builder, signature.return_type, values[0])

        return _Lanes(LANES)(numba.float64), generate

    @intrinsic
    def broadcast_wide(typing_context, memory, number):
        """The same, in the precision of this memory."""

        def generate(context, builder, signature, values):
            return _spread(builder, signature.return_type, values[1])

        return _Lanes.wide(memory)(memory, memory.dtype), generate

    @intrinsic
    def width_of(typing_context, memory):
        """The number of its wide lanes."""

        def generate(context, builder, signature, values):
            return context.get_constant(numba.int64, _Lanes.wide(memory).count)

        return numba.int64(memory), generate

    @intrinsic
    def store(typing_context, memory, slot, lanes):
        def generate(context, builder, signature, values):
            builder.store(values[2], _address(context, builder, signature, values, lanes), align=8)
            return context.get_dummy_value()

        return numba.void(memory, numba.int64, lanes), generate

    @intrinsic
    def times(typing_context, a, b):
        def generate(context, builder, signature, values):
            return builder.fmul(*values)

        return a(a, a), generate

    @intrinsic
    def times_plus(typing_context, a, b, c):
        """a b + c, in one instruction where the processor has it."""

        def generate(context, builder, signature, values):
            product = builder.fmul(values[0], values[1], flags=("contract",))
            return builder.fadd(product, values[2], flags=("contract",))

        return a(a, a, a), generate

    @intrinsic
    def minus(typing_context, a, b):
        def generate(context, builder, signature, values):
            return builder.fsub(*values)

        return a(a, a), generate

    @intrinsic
    def inverse_root(typing_context, a):
        def generate(context, builder, signature, values):
            kind = ir.FunctionType(a.vector, [a.vector])
            root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{a.count}f64")
            return builder.fdiv(a.constant(1.0), builder.call(root, values))

        return a(a), generate

    @intrinsic
    def any_below(typing_context, a, limit):
        def generate(context, builder, signature, values):
            bits = builder.bitcast(builder.fcmp_ordered("<", *values), ir.IntType(a.count))
            return builder.icmp_unsigned("!=", bits, bits.type(0))

        return numba.boolean(a, a), generate

    @intrinsic
    def if_below(typing_context, a, limit, value):
        """`value` in the lanes where a < limit, and zero in the others."""

        def generate(context, builder, signature, values):
            is_below = builder.fcmp_ordered("<", values[0], values[1])
            return builder.select(is_below, values[2], a.constant(0.0))

        return a(a, a, a), generate
