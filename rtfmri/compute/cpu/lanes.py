"""Vectors of 16 to 64 numbers as a Numba type, with arithmetic on all lanes at once.

Left to itself, LLVM vectorises the short rows of an EPI volume poorly. These are its portable
vector types, which it maps to the registers of whichever processor it runs on. A scalar that meets
a vector takes on its precision. Offsets count from the start of a C-ordered array, and are not
checked.

This is the module that leans on Numba's internals, and the likeliest to break with a new version.
Numba's cache does not notice a change to this file: delete __pycache__ here after one.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH, WIDE, WIDEST = 16, 32, 64
"""The lanes of a vector from `load`, `load_wide` and `load_widest`."""
TILE = 8
"""The side of the square that `transpose_tile` copies."""

_INT = ir.IntType(32)
_FAST = ("fast",)
_ROOT_HALF = 0x3F3504F3
"""The bits of sqrt(1 / 2) as a float32."""
_ELEMENTS = {
    types.float32: ir.FloatType(),
    types.float64: ir.DoubleType(),
    types.boolean: ir.IntType(1),
}


class Lanes(types.Type):
    """Numba's type for a vector of `width` float32, float64 or boolean elements."""

    def __init__(self, element: Any, width: int) -> None:
        self.element = element
        self.width = width
        self.vector = ir.VectorType(_ELEMENTS[element], width)
        super().__init__(f"Lanes({element}, {width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    """Tells Numba to hold `Lanes` as an LLVM vector."""

    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.vector)


def _spread(builder: Any, scalar: Any, width: int) -> Any:
    """Broadcast a scalar to all lanes."""
    empty = ir.VectorType(scalar.type, width)(ir.Undefined)
    one = builder.insert_element(empty, scalar, _INT(0))
    return builder.shuffle_vector(one, empty, ir.VectorType(_INT, width)(None))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value
    return _spread(builder, context.cast(builder, value, kind, lanes.element), lanes.width)


def _call(builder: Any, name: str, lanes: Lanes, result: Any, *arguments: Any) -> Any:
    """Call an LLVM intrinsic. The braces in its `name` take the vector's type."""
    name = name.format(f"v{lanes.width}f{lanes.element.bitwidth}")
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _binary(emit: Callable[..., Any], compares: bool = False) -> Any:
    """Make a lane-wise function of two operands, of which one may be a scalar."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        lanes = left if isinstance(left, Lanes) else right

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            return emit(builder, *(_as_lanes(context, builder, *pair, lanes) for pair in pairs))

        result = Lanes(types.boolean, lanes.width) if compares else lanes
        return result(left, right), generate

    return apply


def _define(symbols: tuple[Any, ...], apply: Any) -> None:
    """Overload Python's operators for vectors."""

    def choose(left: Any, right: Any) -> Any:
        if isinstance(left, Lanes) or isinstance(right, Lanes):
            return lambda left, right: apply(left, right)
        return None

    for symbol in symbols:
        overload(symbol, strict=False, jit_options={"forceinline": True})(choose)


def _greater(builder: Any, left: Any, right: Any) -> Any:
    return builder.fcmp_ordered(">", left, right)


_define((operator.add, operator.iadd), _binary(lambda b, x, y: b.fadd(x, y, flags=_FAST)))
_define((operator.sub, operator.isub), _binary(lambda b, x, y: b.fsub(x, y, flags=_FAST)))
_define((operator.mul, operator.imul), _binary(lambda b, x, y: b.fmul(x, y, flags=_FAST)))
_define((operator.truediv,), _binary(lambda b, x, y: b.fdiv(x, y, flags=_FAST)))
_define((operator.gt,), _binary(_greater, compares=True))
maximum = _binary(lambda b, x, y: b.select(_greater(b, x, y), x, y))
minimum = _binary(lambda b, x, y: b.select(_greater(b, y, x), x, y))


@intrinsic
def where(_: Any, condition: Any, chosen: Any, other: Any) -> Any:
    """Choose lane by lane. At least one of the choices must be a vector."""
    lanes = chosen if isinstance(chosen, Lanes) else other

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return builder.select(*(_as_lanes(context, builder, *pair, lanes) for pair in pairs))

    return lanes(condition, chosen, other), generate


@intrinsic
def sqrt(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, "llvm.sqrt.{}", lanes, lanes.vector, *values)

    return lanes(lanes), generate


@intrinsic
def split(_: Any, lanes: Any) -> Any:
    """Write positive float32 numbers as m * 2**e, with m within a factor of sqrt(2) of one."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers = ir.VectorType(_INT, lanes.width)
        bits = builder.bitcast(values[0], integers)
        shift = integers([_INT(23)] * lanes.width)  # The bits of the mantissa.
        root_half = integers([_INT(_ROOT_HALF)] * lanes.width)
        exponent = builder.ashr(builder.sub(bits, root_half), shift)
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), lanes.vector)
        parts = mantissa, builder.sitofp(exponent, lanes.vector)
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(lanes, 2)(lanes), generate


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """Add up the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zero = lanes.vector.element(0)
        added = _call(builder, "llvm.vector.reduce.fadd.{}", lanes, zero.type, zero, *values)
        added.fastmath.add("fast")
        return added

    return lanes.element(lanes), generate


def _conversion(element: Any, instruction: str) -> Any:
    @intrinsic
    def convert(_: Any, lanes: Any) -> Any:
        new = Lanes(element, lanes.width)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values, new.vector)

        return new(lanes), generate

    return convert


def _constant(numbers: list[int]) -> Any:
    @intrinsic
    def constant(_: Any) -> Any:
        lanes = Lanes(types.float32, WIDTH)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return lanes.vector([lanes.vector.element(n) for n in numbers])

        return lanes(), generate

    return constant


single = _conversion(types.float32, "fptrunc")
double = _conversion(types.float64, "fpext")
zeros = _constant([0] * WIDTH)
ramp = _constant(list(range(WIDTH)))


def _access(context: Any, builder: Any, kind: Any, values: Any, lanes: Lanes) -> tuple[Any, ...]:
    """Return the address, whether all lanes are within the count, and which of them are."""
    array, offset, count = values[:3]
    start = builder.gep(context.make_array(kind)(context, builder, array).data, [offset])
    numbers = ir.VectorType(_INT, lanes.width)([_INT(n) for n in range(lanes.width)])
    mask = builder.icmp_signed(
        "<", numbers, _spread(builder, builder.trunc(count, _INT), lanes.width)
    )
    whole = builder.icmp_signed(">=", count, count.type(lanes.width))
    return builder.bitcast(start, lanes.vector.as_pointer()), whole, mask


def _loader(width: int) -> Any:
    @intrinsic
    def load(_: Any, array: Any, offset: Any, count: Any) -> Any:
        """Read a vector, or only `count` numbers if that is fewer. The other lanes are zero."""
        lanes = Lanes(array.dtype, width)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            address, whole, mask = _access(context, builder, array, values, lanes)
            result = cgutils.alloca_once(builder, lanes.vector)
            # Masked access is slow on some processors, and is kept for the ends of rows.
            with builder.if_else(whole, likely=True) as (plain, masked):
                with plain:
                    builder.store(builder.load(address, align=4), result)
                with masked:
                    given = address, _INT(4), mask, lanes.vector(None)
                    part = _call(builder, "llvm.masked.load.{}.p0", lanes, lanes.vector, *given)
                    builder.store(part, result)
            return builder.load(result)

        return lanes(array, types.int64, types.int64), generate

    return load


load = _loader(WIDTH)
load_wide = _loader(WIDE)
load_widest = _loader(WIDEST)


@intrinsic
def store(_: Any, array: Any, offset: Any, count: Any, lanes: Any) -> Any:
    """Write a vector, or only its first `count` lanes if that is fewer."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, whole, mask = _access(context, builder, array, values, lanes)
        with builder.if_else(whole, likely=True) as (plain, masked):
            with plain:
                builder.store(values[3], address, align=4)
            with masked:
                given = values[3], address, _INT(4), mask
                _call(builder, "llvm.masked.store.{}.p0", lanes, ir.VoidType(), *given)

    if array.dtype != lanes.element:
        return None
    return types.void(array, types.int64, types.int64, lanes), generate


@intrinsic
def transpose_tile(
    _: Any, source: Any, at: Any, pitch: Any, target: Any, to: Any, target_pitch: Any
) -> Any:
    """Copy a square of `TILE` float32 rows, each `pitch` after the last, into columns."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def addresses(kind: Any, array: Any, first: Any, step: Any) -> list[Any]:
            data = context.make_array(kind)(context, builder, array).data
            offsets = (builder.add(first, builder.mul(step, step.type(n))) for n in range(TILE))
            row = ir.VectorType(ir.FloatType(), TILE).as_pointer()
            return [builder.bitcast(builder.gep(data, [offset]), row) for offset in offsets]

        def pick(one: Any, other: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(one, other, ir.VectorType(_INT, TILE)(lanes))

        rows = [builder.load(each, align=4) for each in addresses(source, *values[:3])]
        for bit in (4, 2, 1):  # Each round swaps one bit of the row's number with the column's.
            low = [TILE + n - bit if n & bit else n for n in range(TILE)]
            high = [n + bit for n in low]
            for n in range(TILE):
                if not n & bit:
                    pair = rows[n], rows[n + bit]
                    rows[n], rows[n + bit] = pick(*pair, low), pick(*pair, high)
        for row, address in zip(rows, addresses(target, *values[3:]), strict=True):
            builder.store(row, address, align=4)

    place = types.int64, types.int64
    return types.void(source, *place, target, *place), generate


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to fetch a cache line into the second-level cache. Any offset is safe."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        start = builder.gep(context.make_array(array)(context, builder, values[0]).data, values[1:])
        given = builder.bitcast(start, cgutils.voidptr_t), _INT(0), _INT(2), _INT(1)
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in given])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, given)

    return types.void(array, types.int64), generate
