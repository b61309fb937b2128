"""Implied vols of any contract on one asset."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh

from jaxtree.contracts.base import Contract
from jaxtree.contracts.declared import declared_hints
from jaxtree.core.arguments import numbers
from jaxtree.core.checks import InputError
from jaxtree.core.display import as_columns
from jaxtree.core.precision import as_result, is_tracing, usual_promotion
from jaxtree.core.terms import Module, Numbers, batch_shape, is_traced, on_host
from jaxtree.engine.trade import Trade
from jaxtree.engine.vol_guess import plain_option, with_vol
from jaxtree.engine.vol_search import (
    BELOW_INTRINSIC,
    NO_QUOTE,
    OK,
    STATUSES,
    UNRESOLVED,
    Implied,
    Quote,
    measure_implied,
)
from jaxtree.lattices.base import Lattice
from jaxtree.markets.market import Market
from jaxtree.measures.calls import prepare, warn_of_doubts
from jaxtree.measures.price import measure_price
from jaxtree.measures.vol_scan import scan_vols
from jaxtree.runtime.refinement import Refined, refined
from jaxtree.runtime.run import run


class ImpliedVol(Module):
    """The result of `implied_vol`. Each field has the broadcast shape of the quotes and the book.

    Attributes:
        vol: An annual fraction, or money in a normal market. It is NaN unless the status is "ok".
        status: "ok"; "below_intrinsic", less than the option is worth with no vol; "no_time_value",
            equal to that, so that a range of vols fits; "above_upper_bound", more than any vol
            gives; "expired"; "no_quote", for NaN or zero; "unresolved", if the lattice has no price
            or jumps over the quote, or traced input is bad; "no_vol_fits" or "several_vols_fit",
            for a digital, a barrier or the like, whose price may fall with the vol.
        ok: Whether the status is "ok".
        code: The status as an integer, for use under `jit`.
        lowest: The lowest vol that fits, for contracts other than calls and puts.
        highest: The highest. Neither carries a derivative.
    """

    vol: Array
    code: Array
    lowest: Array | None = None
    highest: Array | None = None

    @property
    def ok(self) -> Array:
        return self.code == OK

    @property
    def status(self) -> np.ndarray:
        return np.array(STATUSES)[np.asarray(self.code)]

    def to_dict(self) -> dict[str, np.ndarray]:
        """Flat columns of `vol` and `status`, as a DataFrame takes them."""
        return as_columns(self._shown(), np.ndim(self.vol))

    def _shown(self) -> dict[str, Any]:
        reason = {"code": self.code} if is_traced(self.code) else {"status": self.status}
        return {"vol": self.vol} | reason | {"lowest": self.lowest, "highest": self.highest}


def implied_vol(
    quotes: Numbers,
    contract: Contract,
    market: Market,
    lattice: Lattice | None = None,
    *,
    between: tuple[float, float] | None = None,
    mesh: Mesh | None = None,
) -> ImpliedVol:
    """The flat vol at which `price` returns each quote, to 4e-9 of the spot for a call or put.

    A call or put takes two or three prices. Anything else takes about sixty, as do the normal
    model, a `first_exercise`, a `delivery_lag` and a search `between` limits.

    It warns, as `price` does, if the price at a vol that it found is beyond the tolerance.
    Derivatives are by the implicit function theorem, and are zero where there is no vol.

    Args:
        quotes: Prices, which broadcast with the book. Several quotes of one option, given along an
            axis of their own, share their work.
        contract: Any on one asset.
        market: Its own vol is not used.
        lattice: As for `price`.
        between: (lowest, highest), to limit the search and so choose among several vols.
        mesh: As for `price`.

    Returns:
        An `ImpliedVol`. A quote with no vol gets the reason as its status, and is no error.

    Example:
        >>> puts = jt.Vanilla("put", strike=[100, 130], expiry=1, exercise="american")
        >>> found = jt.implied_vol([9.0, 29.0], puts, jt.Market(spot=100, rate=0.05, vol=0))
        >>> print(found.vol.round(4), found.status)
        [0.2771    nan] ['ok' 'below_intrinsic']
    """
    book, lattice = prepare(Trade(contract, market), lattice)
    if not isinstance(market, Market):
        raise InputError("market has several assets, and so no one vol: use calibrate instead")
    if between is not None and not (len(between) == 2 and 0 <= between[0] < between[1] < np.inf):
        raise InputError(f"between is {between!r}: give (lowest, highest), from zero up")
    between = between and (float(between[0]), float(between[1]))
    quotes, book = numbers("quotes", quotes), with_vol(book, np.float64(0))
    shape = batch_shape((book, Quote(quotes)))
    if is_tracing():
        return ImpliedVol(*_traced(jnp.broadcast_to(quotes, shape), book, lattice, mesh, between))
    quotes = np.broadcast_to(np.asarray(quotes, float), shape)
    if needs_scan(book, between):
        found = _scanned(np, quotes, on_host(book), lattice, mesh, between)
        return ImpliedVol(*map(as_result, found))
    searched = searched_vols(quotes, book, lattice, mesh)
    warn_of_doubts(searched.accuracy, lattice)
    return ImpliedVol(as_result(searched.vol), as_result(searched.code))


def searched_vols(quotes: np.ndarray, book: Trade, lattice: Lattice, mesh: Mesh | None) -> Implied:
    """For known calls and puts. `quotes` has the whole shape."""
    known = _known(quotes, batch_shape(book), book, lattice, mesh)
    return _with_codes(np, Quote(quotes, *known), book, lattice, mesh)


def needs_scan(book: Trade, between: Any) -> bool:
    option, market = plain_option(book), book.market
    if between is not None or option is None or option.first_exercise is not None:
        return True
    return market.model == "normal" or market.delivery_lag is not None


def _scanned(
    xp: Any, quotes: Numbers, book: Trade, lattice: Lattice, mesh: Mesh | None, between: Any
) -> tuple[Any, ...]:
    (lowest, highest), code = scan_vols(xp, quotes, book, lattice, mesh, between)
    ends = () if declared_hints(book.contract).plain_option else (lowest, highest)
    return xp.where(code == OK, lowest, np.nan), code, *ends


def _search(
    xp: Any, quote: Quote, book: Trade, lattice: Lattice, mesh: Mesh | None
) -> Refined[Implied]:
    price = xp.clip(xp.nan_to_num(quote.price), 0, 1e100)
    # With a price of its own, each trade is a row rather than a point of a sweep.
    price = xp.broadcast_to(price, batch_shape((book, quote)))
    book = book._replace(quote=quote._replace(price=price))
    return refined(
        lambda each, only: run(measure_implied, book, each, mesh, only=only), book, lattice
    )


def _with_codes(xp: Any, quote: Quote, book: Trade, lattice: Lattice, mesh: Mesh | None) -> Implied:
    found = _search(xp, quote, book, lattice, mesh).results
    code = xp.nan_to_num(found.code, nan=UNRESOLVED).astype(int)
    is_negative = (quote.price < 0) & (code == NO_QUOTE)
    return found._replace(code=xp.where(is_negative, BELOW_INTRINSIC, code))


def _known(
    quotes: np.ndarray, terms: tuple[int, ...], book: Trade, lattice: Lattice, mesh: Mesh | None
) -> tuple[np.ndarray, ...]:
    """Where an option has several quotes, such as bid, mid and ask, solve the middle one first."""
    terms = (1,) * (quotes.ndim - len(terms)) + terms
    axes = tuple(axis for axis, size in enumerate(quotes.shape) if size > terms[axis])
    if not axes:
        return ()
    usable = np.ma.masked_where(~(quotes > 0), quotes)
    middle = np.ma.filled(np.ma.median(usable, axes, keepdims=True), 0)
    found, redone = _search(np, Quote(middle), book, lattice, mesh)
    # A vol that took more steps is no guide to a price with fewer.
    sound = (found.code == OK) & ~redone
    return middle, np.where(sound, found.vol, 0), np.where(sound, found.vega, 0)


@partial(jax.custom_jvp, nondiff_argnums=(3, 4))
@usual_promotion()
def _traced(quotes: Array, book: Trade, lattice: Lattice, mesh: Mesh | None, between: Any) -> Any:
    if needs_scan(book, between):
        return _scanned(jnp, quotes, book, lattice, mesh, between)
    found = _with_codes(jnp, Quote(quotes), book, lattice, mesh)
    return found.vol, found.code


@partial(_traced.defjvp, symbolic_zeros=True)
@usual_promotion()
def _tangent(mesh: Mesh | None, between: Any, primals: Any, tangents: Any) -> Any:
    (quotes, book, lattice), (of_quotes, of_book, _) = primals, tangents
    vol, code, *ends = _traced(quotes, book, lattice, mesh, between)
    solved, (leaves, structure) = jnp.where(code == OK, vol, 0.2), jax.tree.flatten(book)
    moving = {i: x for i, x in enumerate(jax.tree.leaves(of_book)) if type(x) is not SymbolicZero}

    def price(vol: Array, moved: dict[int, Array]) -> Array:
        trade = jax.tree.unflatten(structure, [moved.get(i, x) for i, x in enumerate(leaves)])
        return run(measure_price, with_vol(trade, vol), lattice, mesh).price

    vega = jax.jvp(lambda vol: price(vol, {}), (solved,), (jnp.ones_like(vol),))[1]
    change = jnp.zeros_like(vol) if type(of_quotes) is SymbolicZero else of_quotes
    if moving:
        change -= jax.jvp(partial(price, solved), ({i: leaves[i] for i in moving},), (moving,))[1]
    per_price = jnp.where(code == OK, 1 / jnp.where(code == OK, vega, 1), 0)
    still = np.zeros(code.shape, jax.float0), *map(jnp.zeros_like, ends)
    return (vol, code, *ends), (per_price * change, *still)
