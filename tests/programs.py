"""Random programs, with a generator for each primitive that has a rule.

A generator applies its primitive, in a random mode, to operands that it takes from a
`Source`. It draws while it is traced, so one seed always gives one program.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters import ad

from stratjax.tracing.compat import NEWER_ELEMENTWISE

ANY = (float, float, "float32", "int32", bool)
NUMBERS = (float, float, "float32", "int32")
MODES = ("clip", "fill", "promise_in_bounds")


class Source:
    """Operands: constants, or entries of the vector `x`."""

    def __init__(self, x, rng):
        self.x, self.rng = x, rng

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def number(self, low, high):
        return int(self.rng.integers(low, high + 1))

    def flip(self):
        return self.pick(False, True)

    def shape(self, low=0, high=3, lengths=(1, 2, 2, 3, 3, 4)):
        return tuple(self.pick(*lengths) for _ in range(self.number(low, high)))

    def maybe_empty(self, low=0):
        return self.shape(low, lengths=(0, 1, 2, 2, 2, 3, 3, 3, 4, 4))

    def axes(self, rank, count=None):
        count = self.number(0, rank) if count is None else count
        return tuple(self.rng.permutation(rank)[:count].tolist())

    def array(self, shape, dtype=float, varies=None):
        size = math.prod(shape)
        if not (self.pick(True, True, False) if varies is None else varies):
            values = self.rng.normal(size=shape) * (self.rng.random(shape) > 0.3)
        elif size <= self.x.size:
            start = self.number(0, self.x.size - size)
            values = self.x[start : start + size].reshape(shape)
        else:
            values = self.x[self.rng.integers(self.x.size, size=shape)]
        if dtype is bool:
            return jnp.asarray(values > 0)
        return jnp.asarray(values * 4 if dtype == "int32" else values).astype(dtype)

    def varying(self, shape, dtype=float):
        return self.array(shape, dtype, varies=True)

    def indices(self, shape):
        """Often negative, and often out of bounds."""
        return self.array(shape, "int32", varies=self.flip())

    def along_an_axis(self, dtypes):
        """Its length falls on either side of each at which a rule changes its method."""
        shape = list(self.shape(1))
        axis = self.number(0, len(shape) - 1)
        shape[axis] = self.pick(1, 2, 5, 6, 7, 8, 33, 129)
        return self.varying(tuple(shape), self.pick(*dtypes)), axis


def entrywise(function, count, dtypes):
    def generate(s):
        shape, dtype = s.maybe_empty(), s.pick(*dtypes)
        thin = tuple(s.pick(1, n) for n in shape)
        operands = [s.array(s.pick(shape, thin, ()), dtype) for _ in range(count - 1)]
        operands.insert(s.number(0, count - 1), s.varying(shape, dtype))
        return function(*operands)

    return generate


def clamp(s):
    shape = s.shape()
    return lax.clamp(s.array(s.pick(shape, ())), s.array(shape), s.array(s.pick(shape, ())))


def select_n(s):
    shape, count = s.shape(), s.number(2, 3)
    which = s.array(s.pick(shape, ()), bool if count == 2 else "int32")
    cases = [s.array(shape) for _ in range(count)]
    return lax.select_n(which if count == 2 else which % count, *cases)


def add_any(s):
    shape = s.shape()
    return ad.add_jaxvals_p.bind(s.varying(shape), s.array(shape))


def reduction(function, dtypes):
    def generate(s):
        array = s.pick(s.along_an_axis(dtypes)[0], s.varying(s.maybe_empty(), s.pick(*dtypes)))
        if s.flip() and array.dtype != bool:  # a product is reduced factor by factor
            array = array * s.array(array.shape, array.dtype)
        return function(array, s.axes(array.ndim))

    return generate


def search(function):
    def generate(s):
        array, axis = s.along_an_axis(ANY)
        if array.dtype == float:
            array = s.pick(jnp.round, jnp.sqrt, lambda a: a / jnp.round(a))(array)  # ties, NaN, inf
        return function(array, axis, s.pick("int32", "int64", "uint8"))

    return generate


def cumulative(function, dtypes=NUMBERS):
    return lambda s: function(*s.along_an_axis(dtypes), reverse=s.flip())


def broadcast_in_dim(s):
    shape = s.maybe_empty()
    axes = sorted(s.axes(len(shape)))
    return lax.broadcast_in_dim(s.varying([s.pick(1, shape[a]) for a in axes]), shape, axes)


def reshape(s):
    shape = s.maybe_empty(2)
    order = s.pick(None, s.axes(len(shape), len(shape)))
    return lax.reshape(s.varying(shape), s.pick(shape[::-1], (math.prod(shape),)), order)


def squeeze(s):
    shape = s.shape(1, lengths=(1, 1, 3))
    return lax.squeeze(s.varying(shape), [a for a in s.axes(len(shape)) if shape[a] == 1])


def transpose(s):
    shape = s.maybe_empty(2)
    return lax.transpose(s.varying(shape), s.axes(len(shape), len(shape)))


def rev(s):
    shape = s.shape(1)
    return lax.rev(s.varying(shape), s.axes(len(shape)))


def concatenate(s):
    shape = s.shape(1)
    (axis,) = s.axes(len(shape), 1)
    shapes = [(*shape[:axis], s.number(0, 3), *shape[axis + 1 :]) for _ in range(s.number(2, 3))]
    return lax.concatenate([s.array(each) for each in shapes], axis)


def stack(s):
    shape = s.shape()
    return jnp.stack([s.array(shape) for _ in range(s.number(1, 3))], s.number(0, len(shape)))


def unstack(s):
    shape = s.shape(1)
    return jnp.unstack(s.varying(shape), axis=s.axes(len(shape), 1)[0])


def split(s):
    shape = s.shape(1)
    (axis,) = s.axes(len(shape), 1)
    first = s.number(0, shape[axis])
    return lax.split(s.varying(shape), (first, shape[axis] - first), axis)


def tile(s):
    shape = s.shape(1, 2)
    return lax.tile(s.varying(shape), [s.number(1, 2) for _ in shape])


def pad(s):
    shape = s.shape(1, 2, lengths=(2, 3, 4))
    widths = [(s.number(-1, 2), s.number(-1, 2), s.number(0, 1)) for _ in shape]
    return lax.pad(s.array(shape), s.array(()), widths)


def static_slice(s):
    shape = s.shape(1)
    starts = [s.number(0, n - 1) for n in shape]
    stops = [s.number(start, n) for start, n in zip(starts, shape, strict=True)]
    strides = s.pick(None, [s.number(1, 2) for _ in shape])
    return lax.slice(s.varying(shape), starts, stops, strides)


def window(writes):
    def generate(s):
        shape = s.shape(1, 2, lengths=(2, 4, 5))
        sizes, varies = [s.number(1, n) for n in shape], s.pick(False, False, True)
        corner = [s.array((), "int32", varies) for _ in shape]
        options = {"allow_negative_indices": s.flip()}
        if writes:
            return lax.dynamic_update_slice(s.array(shape), s.array(sizes), corner, **options)
        return lax.dynamic_slice(s.array(shape), corner, sizes, **options)

    return generate


def indexing(s):
    """The shape of an operand, with indices, dimension numbers and a window to gather it by."""
    shape, batch = s.shape(1, lengths=(2, 3, 4)), s.shape(0, 2)
    order = s.axes(len(shape), len(shape))
    paired = order[:1] if len(shape) > 1 and batch and s.flip() else ()
    places = s.axes(len(batch), len(paired))
    batch = tuple(shape[paired[0]] if a in places else n for a, n in enumerate(batch))
    indexed = order[len(paired) :][: s.number(1, 2)]
    collapsed = tuple(sorted(a for a in indexed if s.flip()))
    sizes = [1 if a in collapsed + paired else s.number(1, n) for a, n in enumerate(shape)]
    count = len(shape) - len(collapsed + paired)
    offsets = tuple(sorted(s.axes(count + len(batch), count)))
    numbers = lax.GatherDimensionNumbers(offsets, collapsed, indexed, paired, places)
    indices, mode = s.indices((*batch, len(indexed))), s.pick(*MODES)
    if mode == "promise_in_bounds":
        room = np.array([shape[a] - sizes[a] + 1 for a in indexed], "int32")
        indices = indices % np.broadcast_to(room, indices.shape)
    return shape, indices, numbers, sizes, mode


def gather(s):
    shape, indices, numbers, sizes, mode = indexing(s)
    fill = s.pick(None, 1) if mode == "fill" else None
    operand = s.array(shape, s.pick(*ANY))
    return lax.gather(operand, indices, numbers, sizes, mode=mode, fill_value=fill)


def scatter(function):
    def generate(s):
        shape, indices, numbers, sizes, mode = indexing(s)
        operand = s.array(shape)
        read = jax.eval_shape(lambda: lax.gather(operand, indices, numbers, sizes))
        numbers = lax.ScatterDimensionNumbers(*numbers)
        return function(operand, indices, s.varying(read.shape), numbers, mode=mode)

    return generate


def dot_general(s):
    batch, inner = s.shape(0, 1), s.shape(0, 2, lengths=(0, 1, 2, 3, 3, 7, 8, 12))
    dtype, operands, places = s.pick(*ANY), [], []
    for _ in range(2):
        shape = (*inner, *batch, *s.shape(0, 2, lengths=(1, 2, 3)))
        order = s.axes(len(shape), len(shape))
        operands.append(s.array([shape[a] for a in order], dtype))
        places.append([order.index(a) for a in range(len(inner + batch))])
    numbers = ([p[: len(inner)] for p in places], [p[len(inner) :] for p in places])
    wider = s.pick(None, float) if dtype == "float32" else None
    return lax.dot_general(*operands, numbers, s.pick(None, "highest"), wider)


def convolution(s):
    rank, groups, channels = s.number(1, 2), s.number(1, 2), s.number(1, 2)
    signal = (s.number(1, 2), groups * channels, *s.shape(rank, rank, lengths=(3, 4, 5)))
    kernel = (groups * s.number(1, 2), channels, *s.shape(rank, rank, lengths=(1, 2)))
    orders = [s.axes(rank + 2, rank + 2) for _ in range(3)]
    strides, spread, dilation = (s.shape(rank, rank, lengths=(1, 1, 2)) for _ in range(3))
    return lax.conv_general_dilated(
        s.array([signal[a] for a in np.argsort(orders[0])]),
        s.array([kernel[a] for a in np.argsort(orders[1])]),
        strides,
        [(s.number(0, 2), s.number(0, 1)) for _ in range(rank)],
        spread,
        dilation,
        lax.ConvDimensionNumbers(*orders),
        groups,
    )


def body(s):
    """A function of two vectors of length 3. Either result may be shared by all chains."""
    other, forms = s.array((3,)), [s.number(0, 4) for _ in range(2)]

    def function(a, b):
        options = [a, b, jnp.sin(a) * other, a[::-1] + b / 2, jnp.ones(3)]
        return options[forms[0]], options[forms[1]]

    return s.pick(function, jax.jit(function), jax.checkpoint(function))


def cond(s):
    branches = [body(s) for _ in range(s.number(2, 3))]
    return lax.switch(s.indices(()), branches, s.array((3,)), s.array((3,)))


def scan(s):
    step, length = body(s), s.pick(0, 1, 3, 4)
    rows, carry = s.array((length, 3)), (s.array((3,)), s.array((3,)))
    if s.pick(True, False, False):
        return lax.map(lambda row: step(row, carry[0]), rows)

    def iterate(carry, row):
        first, second = step(*carry)
        return (first, second + row), first

    return lax.scan(iterate, carry, rows, reverse=s.flip(), unroll=s.number(1, 2))


def while_loop(s):
    step, start = body(s), (s.array((3,)), s.array((3,)))
    return lax.fori_loop(0, s.indices(()) % 5, lambda _, carry: step(*carry), start)


def family(names, count, dtypes):
    return {name: entrywise(getattr(lax, name), count, dtypes) for name in names.split()}


_SMOOTH = """acos acosh asin asinh atan atanh cbrt ceil cos cosh digamma erf erf_inv erfc exp exp2
    expm1 floor is_finite lgamma log log1p logistic rsqrt sin sinh sqrt stop_gradient tan tanh"""

ENTRYWISE = {
    **family(_SMOOTH, 1, [float]),
    **family(" ".join(sorted(NEWER_ELEMENTWISE - {"fma", "fmuladd", "polynomial"})), 1, [float]),
    **family(" ".join(sorted(NEWER_ELEMENTWISE & {"fma", "fmuladd"})), 3, [float]),
    **{
        name: entrywise(lambda x, *coefficients: lax.polynomial(x, coefficients), 4, [float])
        for name in NEWER_ELEMENTWISE & {"polynomial"}
    },
    **family("abs neg sign square", 1, NUMBERS),
    **family("atan2 pow", 2, [float]),
    **family("add div eq ge gt le lt max min mul ne rem sub", 2, NUMBERS),
    **family("shift_left shift_right_arithmetic shift_right_logical", 2, ["int32"]),
    **{
        name: entrywise(getattr(lax, f"bitwise_{name}"), 1 + (name != "not"), ["int32", bool])
        for name in ("and", "or", "xor", "not")
    },
    "add_any": add_any,
    "clamp": clamp,
    "convert_element_type": lambda s: s.varying(s.shape(), s.pick(*ANY)).astype(s.pick(*ANY)),
    "copy": entrywise(jnp.copy, 1, ANY),
    "integer_pow": lambda s: lax.integer_pow(s.varying(s.shape()), s.pick(-2, 0, 2, 3)),
    "round": lambda s: lax.round(s.varying(s.shape(), "int32") / 2, s.pick(*lax.RoundingMethod)),
    "select_n": select_n,
}

STRUCTURED = {
    **{
        f"reduce_{name}": reduction(getattr(lax, f"reduce_{name}"), dtypes)
        for names, dtypes in [("sum prod max min", NUMBERS), ("and or", [bool, bool, "int32"])]
        for name in names.split()
    },
    **{name: search(getattr(lax, name)) for name in ("argmax", "argmin")},
    **{name: cumulative(getattr(lax, name)) for name in ("cumsum", "cumprod", "cummax", "cummin")},
    **{f"scatter-{n}": scatter(getattr(lax, f"scatter_{n}")) for n in ("add", "sub", "mul")},
    **{f"scatter-{n}": scatter(getattr(lax, f"scatter_{n}")) for n in ("min", "max")},
    **{f.__name__: f for f in (broadcast_in_dim, reshape, squeeze, transpose, rev, concatenate)},
    **{f.__name__: f for f in (stack, unstack, split, tile, pad, gather, dot_general, cond, scan)},
    "conv_general_dilated": convolution,
    "cumlogsumexp": cumulative(lax.cumlogsumexp, [float]),
    "dynamic_slice": window(writes=False),
    "dynamic_update_slice": window(writes=True),
    "scatter": scatter(lax.scatter),
    "slice": static_slice,
    "while": while_loop,
}

GENERATORS = ENTRYWISE | STRUCTURED


def side_by_side(names, seed, x):
    """The outputs of a draw of each primitive."""
    source = Source(x, np.random.default_rng(seed))
    return jax.tree.leaves([GENERATORS[name](source) for name in names])


def in_a_row(names, seed, x):
    """A vector, made by draws that each act on the results of the one before."""
    rng = np.random.default_rng(seed)

    def step(x, name):
        new = jnp.tanh(jnp.nan_to_num(as_vector(GENERATORS[name](Source(x, rng)))))[: x.size // 2]
        return jnp.concatenate([x[: new.size] + new, x[new.size :]])[::-1]

    return functools.reduce(step, names, x)


def as_vector(outputs):
    return jnp.concatenate([leaf.ravel().astype(float) for leaf in jax.tree.leaves(outputs)])
