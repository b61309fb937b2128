"""Exact integer arithmetic on words of up to 64 bits, whose products no machine integer holds.

A word and its mark of overflow take 65 bits. They travel through the rollback as one complex
number, whose parts are whole and hold half of the word each. So a slice keeps its shape, contracts
select among words as usual, and JAX compares such numbers in the order of their words.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

HALF = 32

# Three limbs hold a word, and a sum of many products of two limbs still fits in 64 bits.
LIMB_BITS, LIMBS = 22, 3
LIMB_MASK = (1 << LIMB_BITS) - 1


class Exact(NamedTuple):
    """A whole number of any size."""

    low: Array  # its last 64 bits, in two's complement
    rough: Array  # the nearest float, or nearly


class LongSum(NamedTuple):
    """Σ limbs[k] 2^(22 k). The limbs may be of any size and sign."""

    limbs: list[Array]

    def plus(self, word: Array) -> "LongSum":
        sums = map(jnp.add, self.limbs, _limbs(word))
        return LongSum([*sums, *self.limbs[LIMBS:]])

    def shifted(self, bits: Array) -> Exact:
        """Divided by 2^bits, and rounded down."""
        low, rough, carry = jnp.zeros((), int), jnp.zeros(()), jnp.zeros((), int)
        for place, limb in enumerate(self.limbs):
            digit = limb + carry
            if place < len(self.limbs) - 1:
                digit, carry = digit & LIMB_MASK, digit >> LIMB_BITS
            up = place * LIMB_BITS - bits
            raised = jnp.where(up < 64, digit << jnp.clip(up, 0, 63), 0)
            low |= jnp.where(up < 0, digit >> jnp.clip(-up, 0, 63), raised)
            rough += digit * jnp.exp2(up.astype(float))
        return Exact(low, rough)


def _limbs(word: Array) -> list[Array]:
    """The last one has the sign."""
    return [word & LIMB_MASK, (word >> LIMB_BITS) & LIMB_MASK, word >> 2 * LIMB_BITS]


def sum_of_products(first: Sequence[Array], second: Sequence[Array]) -> LongSum:
    columns: list[list[Array]] = [[] for _ in range(2 * LIMBS - 1)]
    for left, right in zip(first, second, strict=True):
        for i, x in enumerate(_limbs(left)):
            for j, y in enumerate(_limbs(right)):
                columns[i + j].append(x * y)
    return LongSum([reduce(jnp.add, column) for column in columns])


def of_float(whole: Array) -> Exact:
    wrapped = whole - 2.0**64 * jnp.round(whole / 2.0**64)
    return Exact(jnp.where(wrapped < 2.0**63, wrapped, -(2.0**63)).astype(int), whole)


def fitted(exact: Exact, bits: Array, wraps: bool) -> tuple[Array, Array]:
    """The word of so many bits, and whether the number fitted into it."""
    wrapped = (exact.low << (64 - bits)) >> (64 - bits)
    fits = (wrapped == exact.low) & (abs(exact.rough - exact.low) < 2.0**62)
    if wraps:
        return wrapped, fits
    lowest = -1 << (bits - 1)
    return jnp.where(fits, wrapped, jnp.where(exact.rough < 0, lowest, ~lowest)), fits


def packed(word: Array, tainted: ArrayLike) -> Array:
    lower = 2 * (word & ((1 << HALF) - 1)) + tainted
    upper = jnp.broadcast_to(word >> HALF, lower.shape)
    return lax.complex(upper.astype(float), lower.astype(float))


def words(values: Array) -> Array:
    return (values.real.astype(int) << HALF) | (values.imag.astype(int) >> 1)


def taint(values: Array) -> Array:
    return (values.imag.astype(int) & 1) > 0
