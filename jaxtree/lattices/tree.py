"""What the rollback asks of a tree, and what a tree may ask of it during a step."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtree.arithmetic.base import Arithmetic
from jaxtree.core.nodes import Nodes, Offer, TreeExtent, Walls, weighted_sum
from jaxtree.core.terms import Module
from jaxtree.lattices.spec import TreeSpec
from jaxtree.markets.base import AnyMarket


class AnyStep(Protocol):
    """A pytree that names a step. Its tree may keep anything else in it."""

    @property
    def period(self) -> Array:
        """Which of the stretches between two dates it lies in."""

    @property
    def kind(self) -> Array:
        """Of the event at its start: 0 for none, else counted from 1 through `TreeSpec.dates`."""

    @property
    def entry(self) -> Array:
        """The place of that event's date in its own list."""


StepT = TypeVar("StepT", bound=AnyStep)
MarketT = TypeVar("MarketT", bound=AnyMarket)

# For each name of an event, how many of its dates have come.
Passed = dict[str, Array]

# From the values if held and an offer, the values with the right to take it at any moment.
ExerciseRule = Callable[[Array, Offer], Array]


class Slice(NamedTuple):
    """What the rollback carries from step to step."""

    entries: Array  # contract states, model states, and then the nodes with any ghosts
    cursor: Array | None = None  # see `PeriodicTree.in_turn`


class StepRules(Protocol):
    """What a contract does between two dates. The engine provides it."""

    @property
    def arithmetic(self) -> Arithmetic:
        """The format of the values."""

    @property
    def exercise_side(self) -> Array | None:
        """That of the contract's `Hints`."""

    @property
    def flow(self) -> Callable[[Nodes, Array], Array] | None:
        """`Contract.flow`, if it has one."""

    def offer(self, nodes: Nodes) -> Offer | None:
        """What exercise pays on these nodes, and what it gains over waiting for their move."""

    def decide(self, nodes: Nodes, held: Array, rule: ExerciseRule, takes_time: ArrayLike) -> Array:
        """The values once the holder has had any offer, and any walls have had their effect."""


class Tree(Module, Generic[StepT]):
    """A lattice laid out for one trade. Values are what a contract sees of a slice's entries.

    The abstract members are all that a tree of several assets needs. The others serve features
    that its lattice must list in `Lattice.honours`, or shortcuts.
    """

    steps: eqx.AbstractVar[StepT]  # with a row for each, latest first
    final: eqx.AbstractVar[StepT]  # a step of no length at expiry
    valid: eqx.AbstractVar[Array]  # false makes the price NaN

    @abc.abstractmethod
    def nodes(self, step: StepT, passed: Passed) -> Nodes:
        """The nodes at the start of a step."""

    @abc.abstractmethod
    def step(
        self, later: Slice, spare: Slice, step: StepT, passed: Passed, rules: StepRules
    ) -> Slice:
        """The slice at the start of a step, from that at its end. It may overwrite `spare`.

        This is the one way through a step. It must let the `rules` decide at least once.
        """

    @abc.abstractmethod
    def read(
        self, values: Array, spots: Array, offers: tuple[Offer, Offer] | None, walls: Walls | None
    ) -> Array:
        """Today's values at `spots`, given any offer on today's nodes and at those spots.

        The result has the contract's states and then the points, and no axis for a model's states.
        """

    def unseen_error(self, values: Array, offer: Offer) -> Array | None:
        """What today's values and offer show that a coarser tree may get wrong in the same way."""
        return None

    def store(self, values: Array, step: StepT, arithmetic: Arithmetic) -> Array:
        """The entries of the slice that holds these values."""
        return arithmetic.encode(values)

    def values(self, entries: Array) -> Array:
        """The inverse of `store`."""
        return entries

    @property
    def first(self) -> StepT:
        """Today's step."""
        return jax.tree.map(itemgetter(-1), self.steps)

    def points(self, nodes: Nodes, spots: Array) -> Nodes:
        """Like today's `nodes`, but at the given spots, where nothing needs smoothing."""
        return Nodes(nodes.time, spots, nodes.move, nodes.passed)

    def during(self, period: Array | int) -> Self:
        """This tree for the steps of one period alone, so that they need look nothing up."""
        return self

    def before(self, step: StepT) -> "Place[StepT] | None":
        """Where the nodes lie just before a step's event, if they may lie elsewhere than after."""
        return None

    def regrids(self, step: StepT) -> Array | None:
        """Whether values move to those nodes with no dividend to carry them; None if never."""
        return None

    def reread(self, values: Array, step: StepT, spots: Array, walls: Walls | None) -> Array:
        """For dividends: the values at other spots. Those inside any `walls` continue past them."""
        raise NotImplementedError

    def at_zero(self, values: Array, step: StepT) -> Array:
        """For dividends: the values if the share is worthless."""
        return self.reread(values, step, jnp.zeros(1), None)

    def extent(self, spec: TreeSpec, market: MarketT) -> TreeExtent:
        """For a grid of states: how far and how finely the nodes lie."""
        raise NotImplementedError

    def covers(self, spots: Array) -> Array:
        """For sweeps: which of the spots can be read from this tree."""
        return jnp.ones(spots.shape[-1], bool)

    @property
    def taken(self) -> Array | None:
        """If `steps` has room for more than it needs, which of its equal blocks to take."""
        return None

    @property
    def roughness(self) -> ArrayLike:
        """How many gaps to a coarser tree to add to a Greek's error; 0 if it resolves the trade."""
        return 0.0


class Place(NamedTuple, Generic[StepT]):
    """A step, with a tree that can place it."""

    tree: Tree[StepT]
    step: StepT

    def nodes(self, passed: Passed) -> Nodes:
        return self.tree.nodes(self.step, passed)


class BranchingTree(Tree[StepT]):
    """A tree whose step is a weighted sum over branches. That suits every format, and flows."""

    @abc.abstractmethod
    def successors(self, later: Array, step: StepT) -> Sequence[Array]:
        """The later values that each branch of the nodes' `move` leads to."""

    def with_ghosts(self, values: Array, spare: Array | None = None) -> Array:
        """`store` with no arithmetic: any ghosts copy the edge, or stay as they are in `spare`."""
        return values

    def overwrite(self, spare: Array, values: Array, later: Array, step: StepT) -> Array:
        """`store` for values that were rolled back from the entries `later`."""
        return self.with_ghosts(values, spare)

    def exercise(
        self, nodes: Nodes, branches: Sequence[Array], side: Array | None, held: Array, offer: Offer
    ) -> Array:
        """`nodes.exercise`, which a tree may better if it knows the `exercise_side`."""
        return nodes.exercise(held, offer)

    def takes_time(self, step: StepT) -> ArrayLike:
        """False for a step that is only there to carry an event."""
        return True

    def store(self, values: Array, step: StepT, arithmetic: Arithmetic) -> Array:
        return self.with_ghosts(arithmetic.encode(values))

    def step(
        self, later: Slice, spare: Slice, step: StepT, passed: Passed, rules: StepRules
    ) -> Slice:
        arithmetic = rules.arithmetic
        nodes = self.nodes(step, passed)
        branches = self.successors(later.entries, step)
        held = arithmetic.expectation(nodes.move, branches)
        if rules.flow is not None:
            held = _with_flow(rules.flow, arithmetic.narrow(nodes), held, branches)
        rule = partial(self.exercise, arithmetic.nodes(arithmetic.narrow(nodes)), branches)
        values = rules.decide(
            nodes, held, partial(rule, rules.exercise_side), self.takes_time(step)
        )
        values = arithmetic.encode(values)
        if not arithmetic.extrapolates_edges:
            return later._replace(entries=self.with_ghosts(values, spare.entries))
        return later._replace(entries=self.overwrite(spare.entries, values, later.entries, step))


class PeriodicTree(Tree[StepT]):
    """A tree that can give its steps one by one, so that a trade pays for its own alone."""

    @property
    @abc.abstractmethod
    def counts(self) -> Array | None:
        """The steps to take in each period; None if its steps are better taken as listed."""

    @property
    @abc.abstractmethod
    def kinds(self) -> Array:
        """`AnyStep.kind` at the start of each period."""

    @abc.abstractmethod
    def step_at(self, period: Array | int, place: Array | int) -> StepT:
        """The step of that period that has `place` others before it."""

    @abc.abstractmethod
    def earlier(self, step: StepT) -> StepT:
        """The step before this one in its period. Its `kind` is not looked at."""

    def in_turn(self, period: Array | int, rules: StepRules) -> Self:
        """`during`, for steps that are taken one after another, and so may hand on a cursor."""
        return self.during(period)

    @property
    def cursor(self) -> Array | None:
        """The `Slice.cursor` at expiry."""
        return None

    @property
    def splits_at(self) -> int:
        """How many dates cut it into periods, if side by side steps are quicker `during` one."""
        return 0


def _with_flow(
    flow: Callable[[Nodes, Array], Array], nodes: Nodes, held: Array, branches: Sequence[Array]
) -> Array:
    """`held` with the flow over a step, by Heun's rule, which keeps the lattice's second order.

    The flow is asked for at the middle of the step, so that one that changes on a date is exact.
    """
    years = nodes.move.years
    middle = dataclasses.replace(nodes, time=nodes.time + years / 2)
    ends = (dataclasses.replace(middle, spots=nodes.spots * x) for x in nodes.move.factors)
    at_end = weighted_sum(nodes.move.weights, list(map(flow, ends, branches)))
    return held + years / 2 * (at_end + flow(middle, held + years * at_end))
