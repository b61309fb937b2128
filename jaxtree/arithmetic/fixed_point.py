"""Two's-complement fixed point, bit for bit as a hardware datapath computes it."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtree.arithmetic import wide_words
from jaxtree.arithmetic.base import Arithmetic
from jaxtree.core.arguments import Names, choice, numbers, single_choice
from jaxtree.core.checks import Check, InputError
from jaxtree.core.features import Feature, Features, Needs
from jaxtree.core.nodes import Move, Nodes, Offer, Walls
from jaxtree.core.precision import are_words
from jaxtree.core.terms import Numbers, is_traced

T = TypeVar("T")

ROUNDINGS = ("truncate", "half_up", "half_even")

# A value is held as twice its word. The spare bit is set if an overflow went into it.
TAINT = 1

# Up to the first, a product fits in 64 bits. Longer words take the slower way of `wide_words`.
NARROW_BITS, MOST_BITS = 32, 64

HONOURED = {
    *(Feature.ONE_ASSET, Feature.SEVERAL_ASSETS, Feature.CURVES, Feature.BUSINESS_DAYS),
    *(Feature.EVENTS, Feature.OFFER, Feature.WALLS, Feature.STATE_GRID, Feature.FIXED_POINT),
}


class FixedPoint(Arithmetic):
    """Two's-complement fixed point, bit for bit as a hardware datapath computes it.

    The host computes in float64, and rounds half to even: the discounted weights, and the tables of
    payoffs, exercise values, rebates and interpolation weights. The datapath has only integers. For
    each node it sums weight × value at full width, rounds once, fits the word, and then compares
    and selects.

    An overflow that reaches the price gives an `AccuracyWarning` with the datapath's result, or
    NaN under `jit`. Differentiating is an error, but `greeks` gives delta and gamma. All arguments
    but `overflow` may be arrays, which broadcast with the trades.

    Args:
        word_bits: The length of a signed word, from 8 to 64; or to 32 if it is traced.
        frac_bits: How many of those lie after the point.
        rounding: "truncate", "half_up" or "half_even".
        overflow: "saturate" or "wrap".
        weight_bits: The length of a weight; that of a word if not given.
        weight_frac_bits: How many of those lie after the point; all but two if not given.

    Example:
        >>> put = jt.Vanilla("put", strike=100, expiry=1, exercise="american")
        >>> market, words = jt.Market(100, 0.05, 0.25), jt.FixedPoint([32, 24], [20, 12])
        >>> print(jt.price(put, market, jt.Binomial(500), arithmetic=words).round(4))
        [7.9724 7.9714]
    """

    word_bits: Numbers
    frac_bits: Numbers
    rounding: Numbers
    overflow: str = eqx.field(static=True)
    weight_bits: Numbers
    weight_frac_bits: Numbers
    is_wide: bool = eqx.field(static=True, repr=False)

    extrapolates_edges: ClassVar = False
    has_derivatives: ClassVar = False

    def __init__(
        self,
        word_bits: Numbers,
        frac_bits: Numbers,
        rounding: Names = "half_even",
        overflow: str = "saturate",
        weight_bits: Numbers | None = None,
        weight_frac_bits: Numbers | None = None,
    ) -> None:
        self.word_bits, self.frac_bits = (
            numbers("word_bits", word_bits),
            numbers("frac_bits", frac_bits),
        )
        names = choice("rounding", rounding, ROUNDINGS)
        self.rounding = np.asarray((names[..., None] == np.array(ROUNDINGS)).argmax(-1), float)
        self.overflow = single_choice("overflow", overflow, ("saturate", "wrap"))
        self.weight_bits = numbers("weight_bits", word_bits if weight_bits is None else weight_bits)
        fraction = self.weight_bits - 2 if weight_frac_bits is None else weight_frac_bits
        self.weight_frac_bits = numbers("weight_frac_bits", fraction)
        known = (bits for bits in (self.word_bits, self.weight_bits) if not is_traced(bits))
        self.is_wide = any((np.asarray(bits) > NARROW_BITS).any() for bits in known)

    def checks(self) -> Iterator[Check]:
        # A weight needs a sign and a whole bit, since one of them is 1 when no time passes.
        longest = MOST_BITS if self.is_wide or not is_traced(self) else NARROW_BITS
        for name, least, most in (
            ("word_bits", 8, longest),
            ("frac_bits", 0, self.word_bits - 1),
            ("weight_bits", 4, longest),
            ("weight_frac_bits", 1, self.weight_bits - 2),
        ):
            bits = getattr(self, name)
            message = f"{name} is {{:g}}: give a whole number from {least} to {{:g}}"
            yield Check((bits >= least) & (bits <= most) & (bits % 1 == 0), message, (bits, most))

    def _shown(self) -> dict[str, Any]:
        return super()._shown() | {"rounding": np.array(ROUNDINGS)[np.asarray(self.rounding, int)]}

    def features(self) -> Features:
        return frozenset({Feature.FIXED_POINT})

    def accept(self, needs: Needs) -> None:
        needs.refuse_unless(HONOURED, "FixedPoint", "use floating point, or else ")

    def guard(self, inputs: T) -> T:
        return _no_derivative(inputs)

    def nodes(self, nodes: Nodes) -> Nodes:
        return FixedNodes(
            nodes.time, nodes.spots, nodes.move, nodes.passed, self, space=nodes.space
        )

    def _word(self, exact: Array, tainted: ArrayLike) -> Array:
        half = 1 << (self.word_bits.astype(int) - 1)
        if self.overflow == "wrap":
            word = ((exact + half) & (2 * half - 1)) - half
        else:
            word = jnp.clip(exact, -half, half - 1)
        return 2 * word | jnp.where(word == exact, tainted, TAINT)

    def encode(self, amounts: ArrayLike, optional: bool = False) -> Array:
        """An `optional` payment too negative for a word is never taken, so it is no overflow."""
        amounts = jnp.asarray(amounts)
        if are_words(amounts):
            return amounts
        scaled, half = amounts * _power(self.frac_bits), _power(self.word_bits - 1)
        if self.is_wide:
            whole = jnp.round(jnp.maximum(scaled, -half) if optional else scaled)
            return self._wide_word(wide_words.of_float(whole), False)
        too_low = not optional and scaled < -half - 0.5
        if self.overflow == "wrap":
            clipped = jnp.clip(scaled, -half if optional else -(2.0**62), 2.0**62)
            return self._word(jnp.round(clipped).astype(int), too_low | ~(scaled < half - 0.5))
        word = _nearest_integer(jnp.where(scaled > -half, scaled, -half))
        return jnp.where(scaled < half - 0.5, 2 * word + too_low, 2 * half.astype(int) - 1)

    def _wide_word(self, exact: wide_words.Exact, tainted: ArrayLike) -> Array:
        word, fits = wide_words.fitted(exact, self.word_bits.astype(int), self.overflow == "wrap")
        return wide_words.packed(word, ~fits | tainted)

    def words(self, values: Array) -> Array:
        """The signed integers that the datapath holds."""
        return wide_words.words(values) if self.is_wide else values >> 1

    def taint(self, values: Array) -> Array:
        """Whether an overflow went into each."""
        return wide_words.taint(values) if self.is_wide else (values & TAINT) > 0

    def greater(self, first: Array, second: Array) -> Array:
        """It is tainted if either is."""
        if not self.is_wide:
            return jnp.where(first < second, second, first) | ((first | second) & TAINT)
        word = jnp.maximum(self.words(first), self.words(second))
        return wide_words.packed(word, self.taint(first) | self.taint(second))

    def decode(self, values: Array) -> tuple[Array, Array]:
        return self.words(values) / _power(self.frac_bits), self.taint(values)

    def weight(self, weight: Array) -> tuple[Array, Array]:
        """Its word, and whether it did not fit."""
        scaled = jnp.round(weight * _power(self.weight_frac_bits))
        if self.is_wide:
            bits = self.weight_bits.astype(int)
            word, fits = wide_words.fitted(wide_words.of_float(scaled), bits, wraps=False)
            return word, ~fits
        half = _power(self.weight_bits - 1)
        word = jnp.clip(scaled, -half, half - 1)
        return word.astype(int), word != scaled

    def weigh(self, weights: Sequence[Array], values: Sequence[Array]) -> Array:
        words, too_large = zip(*map(self.weight, weights), strict=True)
        shift, any_too_large = self.weight_frac_bits.astype(int), reduce(jnp.logical_or, too_large)
        to_nearest, to_even = self.rounding > 0, (self.rounding == 2).astype(int)

        def rounding(truncated: Array) -> Array:
            """What to add before the bits after the point are dropped."""
            return to_nearest * (1 << (shift - 1)) - to_even + (truncated & to_even)

        if self.is_wide:
            products = wide_words.sum_of_products(words, list(map(self.words, values)))
            rounded = products.plus(rounding(products.shifted(shift).low))
            tainted = reduce(jnp.logical_or, map(self.taint, values), any_too_large)
            return self._wide_word(rounded.shifted(shift), tainted)
        total = reduce(jnp.add, [w * (v >> 1) for w, v in zip(words, values, strict=True)])
        total += rounding(total >> shift)
        return self._word(total >> shift, (reduce(jnp.bitwise_or, values) & TAINT) | any_too_large)

    def expectation(self, move: Move, branches: Sequence[Array]) -> Array:
        return self.weigh(move.weights, branches)


def _power(bits: Array) -> Array:
    return abs((1 << bits.astype(int)).astype(float))  # 2^63 wraps to its negative


def _nearest_integer(amounts: Array) -> Array:
    """Half to even, below 2^51 in size. The sum does the rounding, at a third of a cast's cost."""
    shifter = np.float64(1.5 * 2**52)
    return lax.bitcast_convert_type(amounts + shifter, jnp.int64) - shifter.view(np.int64)


@jax.custom_jvp
def _no_derivative(inputs: T) -> T:
    return inputs


@_no_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise InputError(
        "a FixedPoint price has no derivative: differentiate the float64 price instead"
    )


class FixedNodes(Nodes):
    """Comparisons of prices are the host's. Those of values are between words."""

    format: FixedPoint

    def choose(self, margin: Array, positive: ArrayLike, otherwise: ArrayLike) -> Array:
        return super().choose(margin, *map(self.format.encode, (positive, otherwise)))

    def maximum(self, first: ArrayLike, second: ArrayLike, grids: int = 0) -> Array:
        """Between two of the host's amounts, such as spots, this is the host's too."""
        if not are_words(first):
            return super().maximum(first, second)
        return self.format.greater(jnp.asarray(first), self.format.encode(second, optional=True))

    def or_paid(self, held: Array, paid: Array) -> Array:
        return self.maximum(self.format.encode(held), paid)

    def exercise(self, held: Array, offer: Offer) -> Array:
        return self.maximum(held, offer.value)

    def absorb(
        self, walls: Walls, inside: Array, outside: Array, passable: ArrayLike = False
    ) -> Array:
        return super().absorb(walls, *map(self.format.encode, (inside, outside)))

    def weigh(self, weights: Sequence[Array], values: Sequence[Array]) -> Array:
        return self.format.weigh(weights, values)
