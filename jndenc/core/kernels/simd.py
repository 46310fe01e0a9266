"""A 16-lane float32 vector for kernels.

numba's own vectoriser gives up on the short, strided loops of block processing. These
operations emit portable LLVM vector code, which becomes AVX-512, AVX2 or NEON. Vectors take
`+ - * /` with each other and with numbers. Nothing here checks bounds: callers pad their planes.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from jndenc.core.kernels.jit import helper

LANES = 16
Vector = Any

_INT = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(_INT, LANES)
_SIXTEEN = _INTS([16] * LANES)
_UPPER_HALF = _INTS([-1 << 16] * LANES)
_HALF_PLACE = _INTS([1 << 15] * LANES)
_FLAGS = ("contract", "nsz", "arcp")


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x16")


_VECTOR = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector_type: Any) -> None:
        super().__init__(manager, vector_type, _FLOATS)


def _call(builder: Any, name: str, result: Any, *values: Any, flags: tuple[str, ...] = ()) -> Any:
    """Emit a call of the LLVM intrinsic `name`, which returns the type `result`."""
    signature = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}")
    return builder.call(function, values, fastmath=flags)


def _broadcast(builder: Any, number: Any) -> Any:
    """Repeat a number in every lane."""
    empty = ir.VectorType(number.type, LANES)(ir.Undefined)
    first = builder.insert_element(empty, number, _INT(0))
    return builder.shuffle_vector(first, first, _INTS([0] * LANES))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _VECTOR:
        return value
    return _broadcast(builder, context.cast(builder, value, kind, types.float32))


def _generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, value, kind) for value, kind in pairs))

    return generate


def _lanewise(emit: Callable[..., Any]) -> Any:
    """Make an operation on one or two vectors from a function that emits its code."""
    generate = _generator(emit)
    is_unary = emit.__code__.co_argcount == 2
    if is_unary:
        return intrinsic(lambda _, a: (_VECTOR(a), generate))
    return intrinsic(lambda _, a, b: (_VECTOR(a, b), generate))


def _define_operator(instruction: str, *operators: Any) -> None:
    generate = _generator(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FLAGS))
    for python_operator in operators:
        type_callable(python_operator)(
            lambda _: lambda a, b: _VECTOR if _VECTOR in (a, b) else None
        )
        for kinds in ((_VECTOR, _VECTOR), (_VECTOR, types.Number), (types.Number, _VECTOR)):
            lower_builtin(python_operator, *kinds)(generate)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)

splat = _lanewise(lambda builder, a: a)
absolute = _lanewise(lambda builder, a: _call(builder, "fabs.v16f32", _FLOATS, a))
sqrt = _lanewise(lambda builder, a: _call(builder, "sqrt.v16f32", _FLOATS, a))
floor = _lanewise(lambda builder, a: _call(builder, "floor.v16f32", _FLOATS, a))
minimum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
# 1.0 in the lanes where a < b, else 0.0.
less = _lanewise(lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("<", a, b), _FLOATS))
# A float's bit pattern read as a number, and back: the exponent field makes exp and log cheap.
_bits = _lanewise(lambda builder, a: builder.sitofp(builder.bitcast(a, _INTS), _FLOATS))
_from_bits = _lanewise(lambda builder, a: builder.bitcast(builder.fptosi(a, _INTS), _FLOATS))


def _as_ints(builder: Any, vector: Any) -> Any:
    return builder.bitcast(vector, _INTS)


def _pair(builder: Any, upper: Any, lower: Any) -> Any:
    """Adding half of the last place that is kept rounds each number to the nearest."""
    upper, lower = (builder.add(_as_ints(builder, v), _HALF_PLACE) for v in (upper, lower))
    both = builder.or_(builder.and_(upper, _UPPER_HALF), builder.lshr(lower, _SIXTEEN))
    return builder.bitcast(both, _FLOATS)


# Two numbers in the room of one, and each of them again. They keep the upper 16 bits of their
# float32, which is the format bfloat16: the whole range, to within 0.4%.
pair = _lanewise(_pair)
first = _lanewise(lambda b, a: b.bitcast(b.and_(_as_ints(b, a), _UPPER_HALF), _FLOATS))
second = _lanewise(lambda b, a: b.bitcast(b.shl(_as_ints(b, a), _SIXTEEN), _FLOATS))


def _pointer(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """Address the 16 elements from `plane[y, x]` on. Rows may be strided, elements may not."""
    plane_type, y_type, x_type, *_ = kinds
    plane, y, x, *_ = values
    plane = context.make_array(plane_type)(context, builder, plane)
    y = context.cast(builder, y, y_type, types.intp)
    x = context.cast(builder, x, x_type, types.intp)
    row_bytes = builder.extract_value(plane.strides, 0)
    row = builder.gep(builder.bitcast(plane.data, cgutils.voidptr_t), [builder.mul(y, row_bytes)])
    element = context.get_data_type(plane_type.dtype)
    start = builder.gep(builder.bitcast(row, element.as_pointer()), [x])
    return builder.bitcast(start, ir.VectorType(element, LANES).as_pointer())


@intrinsic
def load(_: Any, plane: Any, y: Any, x: Any) -> Any:
    """Read `plane[y, x:x + 16]` from a uint8, uint16 or float32 plane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = builder.load(_pointer(context, builder, signature.args, values), align=1)
        if plane.dtype == types.float32:
            return lanes
        return builder.sitofp(builder.zext(lanes, _INTS), _FLOATS)

    return _VECTOR(plane, y, x), generate


@intrinsic
def store(_: Any, plane: Any, y: Any, x: Any, vector: Any) -> Any:
    """Write `plane[y, x:x + 16]`. For an integer plane the lanes must be whole and in range."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        *_, lanes = values
        if plane.dtype != types.float32:
            narrow = ir.VectorType(context.get_data_type(plane.dtype), LANES)
            lanes = builder.trunc(builder.fptosi(lanes, _INTS), narrow)
        builder.store(lanes, _pointer(context, builder, signature.args, values), align=1)
        return context.get_dummy_value()

    return types.void(plane, y, x, vector), generate


@intrinsic
def prefetch(_: Any, plane: Any, y: Any, x: Any) -> Any:
    """Start to bring `plane[y, x]` into the cache. The place may lie outside the plane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, signature.args, values)
        address = builder.bitcast(pointer, cgutils.voidptr_t)
        # For reading, into the nearest cache, as data.
        _call(builder, "prefetch.p0", ir.VoidType(), address, _INT(0), _INT(3), _INT(1))
        return context.get_dummy_value()

    return types.void(plane, y, x), generate


@intrinsic
def weighted(_: Any, plane: Any, y: Any, x: Any, step: Any, taps: Any) -> Any:
    """Sum `taps[k]` times the 16 samples from `x + k * step` on, in an integer plane's row `y`.

    The taps are a tuple of int16. A uint8 plane is summed in int16, which is twice as fast as
    float32, so the sum must fit in that.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element = ir.IntType(2 * plane.dtype.bitwidth)
        kind = ir.VectorType(element, LANES)
        samples, row, column, stride, weights = values
        result = kind(None)
        for tap in cgutils.unpack_tuple(builder, weights):
            pointer = _pointer(context, builder, signature.args, (samples, row, column))
            lanes = builder.zext(builder.load(pointer, align=1), kind)
            factor = _broadcast(builder, builder.sext(tap, element))
            result = builder.add(result, builder.mul(lanes, factor))
            column = builder.add(column, stride)
        return builder.sitofp(result, _FLOATS)

    return _VECTOR(plane, y, types.intp, types.intp, taps), generate


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Add the lanes up."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zero = ir.FloatType()(0)
        name = "vector.reduce.fadd.v16f32"
        return _call(builder, name, zero.type, zero, *values, flags=("reassoc", "nsz"))

    return types.float32(vector), generate


@intrinsic
def block_sad(_: Any, a: Any, ay: Any, ax: Any, b: Any, by: Any, bx: Any) -> Any:
    """Sum |a − b| over the 16×16 blocks at (ay, ax) and (by, bx) of two uint8 planes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wide = ir.VectorType(_INT, LANES * LANES)
        left = builder.zext(_block(context, builder, signature.args[:3], values[:3]), wide)
        right = builder.zext(_block(context, builder, signature.args[3:], values[3:]), wide)
        gaps = _call(builder, "abs.v256i32", wide, builder.sub(left, right), ir.IntType(1)(0))
        return _call(builder, "vector.reduce.add.v256i32", _INT, gaps)

    return types.int32(a, ay, ax, b, by, bx), generate


def _block(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """Join 16 rows into one long vector, so that the sum over its lanes is taken only once."""
    pointer = _pointer(context, builder, kinds, values)
    plane = context.make_array(kinds[0])(context, builder, values[0])
    row_bytes = builder.extract_value(plane.strides, 0)
    parts = []
    for _ in range(LANES):
        parts.append(builder.load(pointer, align=1))
        # Stepping on spares a multiplication for each row.
        below = builder.gep(builder.bitcast(pointer, cgutils.voidptr_t), [row_bytes])
        pointer = builder.bitcast(below, pointer.type)
    while len(parts) > 1:
        order = list(range(2 * parts[0].type.count))
        order = ir.VectorType(_INT, len(order))(order)
        parts = [builder.shuffle_vector(*parts[i : i + 2], order) for i in range(0, len(parts), 2)]
    return parts[0]


def _swap(gap: int) -> Any:
    """Each lane trades places with the one `gap` away, within groups of twice that many."""
    order = _INTS([lane ^ gap for lane in range(LANES)])
    return _lanewise(lambda builder, a: builder.shuffle_vector(a, a, order))


swap1 = _swap(1)
swap2 = _swap(2)
swap4 = _swap(4)
swap8 = _swap(8)
# The even lanes of one vector, with the odd lanes of another.
_ALTERNATING = _INTS([lane + lane % 2 * LANES for lane in range(LANES)])
alternate = _lanewise(lambda builder, a, b: builder.shuffle_vector(a, b, _ALTERNATING))


@intrinsic(prefer_literal=True)
def neighbours(_: Any, vector: Any, distance: Any, step: Any) -> Any:
    """For each lane, the one that is `distance` times `step` further on; both are constants.

    Beyond either end, the last `step` lanes repeat.
    """
    if not all(isinstance(number, types.IntegerLiteral) for number in (distance, step)):
        return None
    gap = step.literal_value
    places = [lane // gap + distance.literal_value for lane in range(LANES)]
    order = [min(max(p, 0), LANES // gap - 1) * gap + n % gap for n, p in enumerate(places)]

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.shuffle_vector(values[0], values[0], _INTS(order))

    return _VECTOR(vector, distance, step), generate


@intrinsic(prefer_literal=True)
def scratch(_: Any, rows: Any, columns: Any) -> Any:
    """An uninitialised float32 array on the stack. Its size is constant; never return it."""
    if not all(isinstance(size, types.IntegerLiteral) for size in (rows, columns)):
        return None
    kind = types.Array(types.float32, 2, "C")
    height = rows.literal_value
    width = columns.literal_value

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        memory = cgutils.alloca_once(builder, ir.FloatType(), size=height * width)
        memory.align = 64
        array = context.make_array(kind)(context, builder)
        shape = [context.get_constant(types.intp, side) for side in (height, width)]
        strides = [context.get_constant(types.intp, stride) for stride in (4 * width, 4)]
        context.populate_array(
            array, data=memory, shape=shape, strides=strides, itemsize=4, meminfo=None
        )
        return array._getvalue()

    return kind(rows, columns), generate


@helper
def clip(value: Vector, low: Vector, high: Vector) -> Vector:
    return minimum(maximum(value, low), high)


@helper
def exp2(power: Vector) -> Vector:
    """2**power to 5 digits. Powers under −60 count as −60, which keeps subnormals away."""
    power = maximum(power, -60.0)
    whole = floor(power)
    f = power - whole
    fraction = 1.0 + f * (0.69304484 + f * (0.24128022 + f * (0.05224247 + f * 0.01342668)))
    # This writes `whole` into a float32's exponent field: 127 is its bias, and 8388608 is 2**23.
    return fraction * _from_bits((whole + 127.0) * 8388608.0)


@helper
def log2(value: Vector) -> Vector:
    """The base-2 logarithm of positive lanes, within 2e-5."""
    whole = floor(_bits(value) * (1.0 / 8388608.0) - 126.5)
    mantissa = value * _from_bits((127.0 - whole) * 8388608.0)
    t = (mantissa - 1.0) / (mantissa + 1.0)
    return whole + t * (2.88539008 + t * t * (0.96179669 + t * t * 0.59))
