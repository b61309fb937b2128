"""Golden vectors: everything that a hardware design needs to reproduce a fixed-point rollback."""

import json
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtree.arithmetic.fixed_point import ROUNDINGS, FixedPoint
from jaxtree.contracts.base import Contract
from jaxtree.core.checks import InputError
from jaxtree.core.nodes import NOT_ON_OFFER, Nodes
from jaxtree.core.precision import in_float64
from jaxtree.core.terms import batch_shape
from jaxtree.core.whole_file import whole_file
from jaxtree.engine.schedule import Schedule
from jaxtree.engine.stepping import roll_listed
from jaxtree.engine.trade import Trade
from jaxtree.engine.valuation import lone_spec, sized_for
from jaxtree.lattices.base import Lattice
from jaxtree.lattices.tree import AnyStep, BranchingTree
from jaxtree.markets.base import AnyMarket
from jaxtree.measures.calls import prepare, refuse_conventions
from jaxtree.measures.price import price
from jaxtree.runtime.user_code import user_code


class GoldenVectors(NamedTuple):
    """The result of `golden_vectors`: signed words, with a row per step from expiry back to today.

    Slices and tables include the ghost nodes at their ends, which keep their values.

    Attributes:
        weights: The discounted weight of each branch, of shape (steps, branches).
        shifts: Along each axis, node i takes its first branch from node i + shift, and its other
            branches from the nodes after that.
        tables: "spots", as floats, and any of "exercise", "walls" and "hit". Between a Bermudan's
            dates, "exercise" has the lowest word.
        slices: That at expiry, and then the result of each step.
        format: The `FixedPoint` that they are in.
        price: In money.
    """

    weights: np.ndarray
    shifts: np.ndarray
    tables: dict[str, np.ndarray]
    slices: np.ndarray
    format: FixedPoint
    price: float

    def write_hex(self, folder: str | Path) -> None:
        """One word per line for `$readmemh`, last axis fastest, and a manifest of the shapes."""
        folder, fixed = Path(folder), self.format
        arrays = {
            "weights": self.weights,
            "shifts": self.shifts,
            "slices": self.slices,
        } | self.tables
        del arrays["spots"]
        widths = {"weights": int(fixed.weight_bits), "shifts": 4, "walls": 1}
        folder.mkdir(parents=True, exist_ok=True)
        for name, words in arrays.items():
            bits = widths.get(name, int(fixed.word_bits))
            with whole_file(folder / f"{name}.hex") as file:
                file.writelines(
                    f"{word % 2**bits:0{-(-bits // 4)}x}\n" for word in words.ravel().tolist()
                )
        manifest = {"format": "jaxtree-vectors", "version": 1, "price": self.price}
        manifest |= {
            name: int(getattr(fixed, name))
            for name in ("word_bits", "frac_bits", "weight_bits", "weight_frac_bits")
        }
        manifest |= {"rounding": ROUNDINGS[int(fixed.rounding)], "overflow": fixed.overflow}
        with whole_file(folder / "manifest.json") as file:
            json.dump(
                manifest | {"shapes": {name: x.shape for name, x in arrays.items()}}, file, indent=1
            )


@in_float64
def golden_vectors(
    contract: Contract, market: AnyMarket, lattice: Lattice, arithmetic: FixedPoint
) -> GoldenVectors:
    """Every word of one fixed-point rollback, for testing a hardware design against.

    A step that only carries an event has the weights (1, 0, ...).

    Args:
        contract: One trade.
        market: One market, with no dated dividends and no local vol.
        lattice: One textbook tree, with no mirror.
        arithmetic: One format.

    Returns:
        A `GoldenVectors`.

    Example:
        >>> put = jt.Vanilla("put", strike=100, expiry=1, exercise="american")
        >>> market, words = jt.Market(100, 0.05, 0.25), jt.FixedPoint(16, 8)
        >>> vectors = jt.golden_vectors(put, market, jt.Binomial(12), words)
        >>> print(vectors.weights[0], vectors.price)
        [7981 8335] 7.8828125
    """
    trade = Trade(contract, market, arithmetic)
    if batch_shape(trade) or not isinstance(arithmetic, FixedPoint):
        raise InputError("golden vectors are for one trade in one FixedPoint format: pick one")
    prepare(trade, lattice)
    refuse_conventions(market, "golden_vectors")
    today = float(price(contract, market, lattice, arithmetic=arithmetic))
    with user_code(jax.tree.structure((trade, lattice))) as version:
        weights, shifts, tables, slices = jax.device_get(_record(trade, lattice, version))
    return GoldenVectors(weights, shifts, tables, slices, arithmetic, today)


@partial(jax.jit, static_argnames="version")
def _record(
    trade: Trade, lattice: Lattice, version: int
) -> tuple[Array, Array, dict[str, Array], Array]:
    trade = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), trade)
    fixed: Any = trade.arithmetic
    schedule, spec = lone_spec(trade, lattice, trade.market.points()[..., 0])
    trees = lattice.trees(spec, trade.market)
    variant, *others = trees.variants
    if others:
        raise InputError("golden vectors are for one tree: use one orientation and no mirror")
    tree = trees.build(variant)
    assert isinstance(tree, BranchingTree)
    schedule = sized_for(tree, trade, spec) or schedule

    def record(values: Array, later: Array, moment: Any) -> Any:
        contract, nodes = schedule.contract, tree.nodes(*moment)
        tables = {}
        if (offer := contract.offer(nodes)) is not None:
            tables["exercise"] = fixed.words(fixed.encode(offer.value, optional=True))
        elif schedule.exercise_events():
            paid = _paid_on_date(schedule, nodes, moment.step, values.shape)
            tables["exercise"] = fixed.words(fixed.encode(paid, optional=True))
        if contract.walls() is not None:
            tables["walls"] = 1 * schedule.walls_reached(nodes, tree.takes_time(moment.step))
            tables["hit"] = fixed.words(fixed.encode(contract.hit(nodes, values, touching=True)))
        tables = {
            name: tree.with_ghosts(jnp.broadcast_to(x, values.shape)) for name, x in tables.items()
        }
        weights = jnp.stack([fixed.weight(weight)[0] for weight in nodes.move.weights])
        shift = jnp.zeros((), int) if moment.step.shift is None else moment.step.shift
        return weights, shift, tables | {"spots": nodes.spots}, later

    first, (weights, shifts, tables, later) = roll_listed(schedule, tree, record)
    return weights, shifts, tables, fixed.words(jnp.concatenate([later, first[None]]))


def _paid_on_date(schedule: Schedule, nodes: Nodes, step: AnyStep, shape: tuple[int, ...]) -> Array:
    """What Bermudan exercise pays at the start of a step: an event's answer to worthless values."""
    paid = jnp.full(shape, NOT_ON_OFFER / 4)
    for kind, event in schedule.exercise_events():
        paid = jnp.where(step.kind == kind, event.action(nodes, step.entry, paid), paid)
    return paid
