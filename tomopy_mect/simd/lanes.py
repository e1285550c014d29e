"""A SIMD type for Numba: one value for each ray in a group.

Code on `Lanes` reads like code on floats, with `where` in place of `if`. It becomes LLVM vector
instructions, which LLVM maps to whatever the processor has, so nothing rests on its auto-vectoriser.
No lane can see another, so a ray's bits never depend on its neighbours or on the width.

Arrays are read and written along their last axis, which must be contiguous.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import lower_builtin, models, register_model, type_callable

# For annotations: a value that exists only in compiled code.
Vector: TypeAlias = Any


def _has_wide_registers() -> bool:
    """Whether the processor that Numba compiles for has AVX-512."""
    features = cast(Any, config).CPU_FEATURES
    return {"+avx512f", "+avx512dq"} <= set((get_host_cpu_features() if features is None else features).split(","))


WIDE = _has_wide_registers()
# One wide register, or two narrow ones. With more, a group waits longer for its slowest ray, and registers run out.
SINGLES = 16
DOUBLES = 8
# Where registers are to spare, twice as many rays fill the time that each operation waits for the one before.
PAIRED = 2 * SINGLES
# So many sums over a group stay in registers throughout a loop.
MOST_SUMS = 28 if WIDE else 6


class PairedArray(types.Array):
    """One whose groups have `PAIRED` float32."""

    def __init__(self, dtype: Any, ndim: int, layout: Any) -> None:
        super().__init__(dtype, ndim, layout, name=f"paired array({dtype}, {ndim}d, {layout})")

    def copy(self, *changes: Any, **named: Any) -> Any:
        plain = super().copy(*changes, **named)
        return PairedArray(plain.dtype, plain.ndim, plain.layout)


register_model(PairedArray)(models.ArrayModel)


class Lanes(types.Type):
    """A group of this array's values."""

    def __init__(self, array: types.Array) -> None:
        self.dtype = array.dtype
        self.width = DOUBLES if self.dtype != types.float32 else PAIRED if isinstance(array, PairedArray) else SINGLES
        super().__init__(f"Lanes({self.dtype}, {self.width})")


class Mask(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Mask({width})")


class Stack(types.Type):
    """An array of `Lanes`. With constant indices, LLVM keeps a `vector` or a `matrix` in registers."""

    def __init__(self, item: Lanes) -> None:
        self.item = item
        super().__init__(f"Stack({item})")


def _llvm(kind: types.Type) -> Any:
    if isinstance(kind, Stack):
        return _llvm(kind.item).as_pointer()
    if isinstance(kind, Lanes):
        return ir.VectorType(ir.FloatType() if kind.dtype == types.float32 else ir.DoubleType(), kind.width)
    assert isinstance(kind, Mask)
    return ir.VectorType(ir.IntType(1), kind.width)


@register_model(Lanes)
@register_model(Mask)
@register_model(Stack)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: types.Type) -> None:
        super().__init__(manager, kind, _llvm(kind))


def _align_stack(attributes: Any) -> None:
    """Or registers that are put aside would straddle lines of the cache. A kernel inlined in its wrapper loses this."""
    if "alwaysinline" not in attributes:
        attributes.add("noinline")
        attributes.alignstack = 4 * SINGLES


class _Call:
    """One operation being compiled. `args` are LLVM values, with numbers spread over the lanes."""

    def __init__(self, context: Any, builder: Any, signature: Any, raw: Any) -> None:
        self.context = context
        self.builder = builder
        self.raw = raw
        self.kinds = signature.args
        self.result = signature.return_type
        _align_stack(builder.function.attributes)

    @property
    def args(self) -> list[Any]:
        lanes = _first(Lanes, *self.kinds)
        return [
            self.spread(self.context.cast(self.builder, value, kind, lanes.dtype), lanes)
            if isinstance(kind, types.Number)
            else value
            for value, kind in zip(self.raw, self.kinds, strict=True)
        ]

    def spread(self, value: Any, lanes: Lanes) -> Any:
        one = self.builder.insert_element(_llvm(lanes)(ir.Undefined), value, ir.IntType(32)(0))
        return self.builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), lanes.width)(None))

    def address(self, item: Any) -> Any:
        """Of `array[row, column]`, the first three arguments, as a pointer to `item`."""
        array = self.context.make_array(self.kinds[0])(self.context, self.builder, self.raw[0])
        index = [self.context.cast(self.builder, self.raw[i], self.kinds[i], types.intp) for i in (1, 2)]
        pointer = cgutils.get_item_pointer(self.context, self.builder, self.kinds[0], array, index)
        return self.builder.bitcast(pointer, item.as_pointer())

    def intrinsic(self, name: str, x: Any) -> Any:
        vector = _llvm(self.result)
        name = f"llvm.{name}.v{vector.count}f{self.result.dtype.bitwidth}"
        kind = ir.FunctionType(vector, [vector])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), [x])

    def wide_instruction(self, name: str, *arguments: Any) -> Any:
        """One of AVX-512, on float32, for each register of the group."""
        results = []
        for start in range(0, self.result.width, SINGLES):
            own = [self.part(x, x, start, SINGLES) if isinstance(x.type, ir.VectorType) else x for x in arguments]
            kind = ir.FunctionType(own[0].type, [x.type for x in own])
            function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.x86.avx512.{name}.ps.512")
            results.append(self.builder.call(function, own))
        return self.part(results[0], results[-1], 0, self.result.width)

    def part(self, low: Any, high: Any, start: int, count: int) -> Any:
        """Of the lanes in `low` and then `high`."""
        places = ir.VectorType(ir.IntType(32), count)(list(range(start, start + count)))
        return self.builder.shuffle_vector(low, high, places)

    def integers(self, value: int = 0) -> Any:
        """A constant vector of integers as wide as the result's floats."""
        return ir.VectorType(ir.IntType(self.result.dtype.bitwidth), self.result.width)(value)


def _first(kind: type, *arguments: Any) -> Any:
    return next((argument for argument in arguments if isinstance(argument, kind)), None)


def _define(function: Any, forms: list[tuple], result: Callable, emit: Callable[[_Call], Any]) -> Any:
    """Teach Numba `function` for arguments of these `forms`, with its `result` type and its code."""

    def typed(*arguments: Any) -> Any:
        fits = (len(form) == len(arguments) and all(map(isinstance, arguments, form)) for form in forms)
        return result(*arguments) if any(fits) else None

    typers = (lambda a: typed(a), lambda a, b: typed(a, b), lambda a, b, c: typed(a, b, c))
    typer = (*typers, lambda a, b, c, d: typed(a, b, c, d))[len(forms[0]) - 1]
    type_callable(function)(lambda context: typer)
    for form in forms:
        lower_builtin(function, *form)(lambda *call: emit(_Call(*call)))
    return function


def _primitive(forms: list[tuple], result: Callable) -> Callable[[Callable[[_Call], Any]], Any]:
    """Decorate a function that emits code, to make it callable from compiled code."""
    return lambda emit: _define(emit, forms, result, emit)


def _same(*arguments: Any) -> Any:
    return _first(Lanes, *arguments) or arguments[0]


def _nothing(*arguments: Any) -> Any:
    return types.none


_PAIRS: list[tuple] = [(Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)]


def _define_operators() -> None:
    def instruction(name: str, **options: Any) -> Callable[[_Call], Any]:
        return lambda call: getattr(call.builder, name)(*call.args, **options)

    def comparison(symbol: str) -> Callable[[_Call], Any]:
        return lambda call: call.builder.fcmp_ordered(symbol, *call.args)

    # "contract" allows fused multiply-adds, and no reordering.
    for name, code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
        for prefix in ("", "i"):
            _define(getattr(operator, prefix + name), _PAIRS, _same, instruction(code, flags=["contract"]))
    for name, code in {"and_": "and_", "iand": "and_", "or_": "or_", "ior": "or_"}.items():
        _define(getattr(operator, name), [(Mask, Mask)], _same, instruction(code))
    for name, code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
        _define(getattr(operator, name), _PAIRS, lambda *pair: Mask(_same(*pair).width), comparison(code))
    _define(operator.invert, [(Mask,)], _same, instruction("not_"))
    _define(operator.neg, [(Lanes,)], _same, instruction("fneg"))
    _define(abs, [(Lanes,)], _same, lambda call: call.intrinsic("fabs", call.raw[0]))

    def slot(call: _Call) -> Any:
        return call.builder.gep(call.raw[0], [call.raw[1]])

    def put(call: _Call) -> Any:
        call.builder.store(call.raw[2], slot(call))
        return call.context.get_dummy_value()

    _define(operator.getitem, [(Stack, types.Integer)], lambda s, i: s.item, lambda c: c.builder.load(slot(c)))
    _define(operator.setitem, [(Stack, types.Integer, Lanes)], _nothing, put)


_define_operators()


def _allocate(call: _Call, count: int) -> Any:
    item = _llvm(call.result.item)
    room = cgutils.alloca_once(call.builder, ir.ArrayType(item, count), zfill=False)
    return call.builder.bitcast(room, item.as_pointer())


@_primitive([(types.UniTuple, Lanes)], lambda size, like: Stack(like))
def vector(call: _Call) -> Any:
    """`vector(size, like)`: room for `len(size)` values, not initialised."""
    return _allocate(call, len(call.kinds[0]))


@_primitive([(types.UniTuple, Lanes)], lambda size, like: Stack(like))
def matrix(call: _Call) -> Any:
    """`matrix(size, like)`: room for `len(size)` squared."""
    return _allocate(call, len(call.kinds[0]) ** 2)


@_primitive([(types.Array, types.Integer)], lambda room, first: Stack(Lanes(room)))
def rows(call: _Call) -> Any:
    """`rows(room, first)`: those from `first` on, as a stack. The room `(rows, width)` is from `groups.aligned`."""
    room = call.context.make_array(call.kinds[0])(call.context, call.builder, call.raw[0])
    return call.builder.gep(call.builder.bitcast(room.data, _llvm(call.result)), [call.raw[1]])


@_primitive([(Lanes, types.Number)], _same)
def full(call: _Call) -> Any:
    """`full(like, number)`."""
    return call.args[1]


@_primitive([(Mask, *pair) for pair in _PAIRS], _same)
def where(call: _Call) -> Any:
    """`where(mask, a, b)`."""
    return call.builder.select(*call.args)


@_primitive([(Mask,)], lambda mask: types.int64)
def some(call: _Call) -> Any:
    """`some(mask)`: an integer with a bit for each lane that is true, so it is itself true if any is."""
    return call.builder.zext(call.builder.bitcast(call.raw[0], ir.IntType(call.kinds[0].width)), ir.IntType(64))


@_primitive([(types.Integer,)], _same)
def lowest_bit(call: _Call) -> Any:
    """`lowest_bit(lanes)`: the number of the first, of those that `some` gives."""
    return call.builder.cttz(call.raw[0], ir.IntType(1)(0))


@_primitive([(Lanes,)], _same)
def sqrt(call: _Call) -> Any:
    """`sqrt(x)`."""
    return call.intrinsic("sqrt", call.raw[0])


@_primitive([(types.Array,)], lambda array: types.intp)
def width(call: _Call) -> Any:
    """`width(array)`: how many of its values make a group."""
    return call.context.get_constant(types.intp, Lanes(call.kinds[0]).width)


@_primitive([(types.Array, types.Integer, types.Integer)], lambda array, *index: Lanes(array))
def load(call: _Call) -> Any:
    """`load(array, row, column)`: `array[row, column : column + width]`."""
    return call.builder.load(call.address(_llvm(call.result)), align=1)


@_primitive([(types.Array, types.Integer, types.Integer, Lanes)], _nothing)
def store(call: _Call) -> Any:
    """`store(array, row, column, x)`. An unsigned array gets whole numbers."""
    value = call.raw[3]
    dtype = call.kinds[0].dtype
    if isinstance(dtype, types.Integer):
        value = call.builder.fptoui(value, ir.VectorType(call.context.get_value_type(dtype), value.type.count))
    call.builder.store(value, call.address(value.type), align=1)
    return call.context.get_dummy_value()


@_primitive([(types.Array, types.Integer, types.Integer)], _nothing)
def prefetch(call: _Call) -> Any:
    """`prefetch(array, row, column)`: ask for a group, which may lie beyond the array."""
    start = call.address(ir.IntType(8))
    number = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [start.type, number, number, number])
    fetch = cgutils.get_or_insert_function(call.builder.module, kind, "llvm.prefetch.p0")
    for line in range(0, 4 * Lanes(call.kinds[0]).width, 64):
        call.builder.call(fetch, [call.builder.gep(start, [number(line)]), number(0), number(3), number(1)])
    return call.context.get_dummy_value()


@_primitive([(Lanes,)], _same)
def bits(call: _Call) -> Any:
    """`bits(x)`: its bits read as an integer, which for positive x is a piecewise linear logarithm."""
    return call.builder.sitofp(call.builder.bitcast(call.raw[0], call.integers().type), _llvm(call.result))


def _mantissa_bits(call: _Call) -> Any:
    return call.integers(23 if call.result.dtype == types.float32 else 52)


@_primitive([(Lanes, Lanes)], _same)
def add_to_exponent(call: _Call) -> Any:
    """`add_to_exponent(x, y)`: x · 2ⁿ, where n is the integer in the lowest bits of y."""
    builder = call.builder
    x, y = (builder.bitcast(value, call.integers().type) for value in call.raw)
    return builder.bitcast(builder.add(x, builder.shl(y, _mantissa_bits(call))), _llvm(call.result))


@_primitive([(Lanes,)], _same)
def exponent(call: _Call) -> Any:
    """`exponent(x)`: ⌊log₂ x⌋, for positive x."""
    builder = call.builder
    field = builder.lshr(builder.bitcast(call.raw[0], call.integers().type), _mantissa_bits(call))
    bias = call.integers(127 if call.result.dtype == types.float32 else 1023)
    return builder.sitofp(builder.sub(field, bias), _llvm(call.result))


@_primitive([(Lanes,)], _same)
def mantissa(call: _Call) -> Any:
    """`mantissa(x)`: x / 2^exponent(x), from 1 up to 2."""
    builder = call.builder
    one = call.integers(1)
    keep = builder.sub(builder.shl(one, _mantissa_bits(call)), one)
    bits, unit = (builder.bitcast(value, one.type) for value in (call.raw[0], _llvm(call.result)(1.0)))
    return builder.bitcast(builder.or_(builder.and_(bits, keep), unit), _llvm(call.result))


# AVX-512's instructions take a mask of the lanes to work on, and some a mode of rounding.
_ALL_LANES = ir.IntType(SINGLES)(-1)
_DOWNWARDS, _AS_USUAL = ir.IntType(32)(9), ir.IntType(32)(4)


@_primitive([(Lanes,)], _same)
def fraction(call: _Call) -> Any:
    """`fraction(x)`: x − ⌊x⌋, in float32."""
    (x,) = call.raw
    if WIDE:
        return call.wide_instruction("mask.reduce", x, _DOWNWARDS, x, _ALL_LANES, _AS_USUAL)
    return call.builder.fsub(x, call.intrinsic("floor", x))


@_primitive([(Lanes, Lanes)], _same)
def times_octaves(call: _Call) -> Any:
    """`times_octaves(x, y)`: x · 2^⌊y⌋, in float32, for a result that is a normal number."""
    x, y = call.raw
    if WIDE:
        return call.wide_instruction("mask.scalef", x, y, x, _ALL_LANES, _AS_USUAL)
    builder = call.builder
    octaves = builder.shl(builder.fptosi(call.intrinsic("floor", y), call.integers().type), _mantissa_bits(call))
    return builder.bitcast(builder.add(builder.bitcast(x, octaves.type), octaves), x.type)


@_primitive([(Lanes,)], _same)
def rough_reciprocal(call: _Call) -> Any:
    """`rough_reciprocal(x)`: 1 / x, to 6e-5 at worst."""
    if WIDE and call.result.dtype == types.float32:
        return call.wide_instruction("rcp14", call.raw[0], call.raw[0], _ALL_LANES)
    return call.builder.fdiv(_llvm(call.result)(1.0), call.raw[0])


@_primitive([(Lanes,)], _same)
def rough_inverse_root(call: _Call) -> Any:
    """`rough_inverse_root(x)`: 1 / √x to 6e-5, in float32."""
    if WIDE:
        return call.wide_instruction("rsqrt14", call.raw[0], call.raw[0], _ALL_LANES)
    return call.builder.fdiv(_llvm(call.result)(1.0), call.intrinsic("sqrt", call.raw[0]))


@_primitive([(Lanes, Lanes, Lanes)], _same)
def pick(call: _Call) -> Any:
    """`pick(low, high, place)`: of the float32 in `low` and then `high`, those at ⌊place⌋, which must be among them."""
    builder = call.builder
    low, high, place = call.raw
    index = builder.fptosi(place, call.integers().type)
    if WIDE:
        return call.wide_instruction("vpermi2var", low, index, high)
    both = call.part(low, high, 0, 2 * SINGLES)
    for lane in map(ir.IntType(32), range(SINGLES)):
        low = builder.insert_element(low, builder.extract_element(both, builder.extract_element(index, lane)), lane)
    return low
