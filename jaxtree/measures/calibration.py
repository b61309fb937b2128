"""Fit a market to quotes, by gradients through the lattice."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh

from jaxtree.contracts.base import Contract
from jaxtree.core.arguments import numbers
from jaxtree.core.checks import Check, InputError, enforce, not_negative
from jaxtree.core.precision import in_float64
from jaxtree.core.terms import Numbers, Terms, batch_shape, fields
from jaxtree.engine.valuation import Trade
from jaxtree.lattices.base import Lattice
from jaxtree.markets.market import AnyMarket
from jaxtree.measures.calls import prepare, raise_on_failure
from jaxtree.measures.price import price
from jaxtree.runtime.progress import Progress

# The default optimiser rescales its problem this often, as the Jacobian changes.
RESCALE_EVERY = 8


class Calibration(NamedTuple):
    market: Any
    residuals: np.ndarray  # price less quote; NaN where a quote was left out
    losses: np.ndarray  # at the start, then after each iteration
    converged: bool  # whether the loss had stopped falling; it may have stopped at a poor fit


@in_float64
def calibrate(
    quotes: Numbers,
    contract: Contract,
    market: AnyMarket,
    fit: str | Sequence[str] = "vol",
    *,
    bid: Numbers | None = None,
    ask: Numbers | None = None,
    weights: Numbers = 1.0,
    positive: Sequence[str] = (),
    smoothness: float = 0.0,
    optimizer: Any = None,
    iterations: int = 200,
    tolerance: float = 1e-6,
    lattice: Lattice | None = None,
    mesh: Mesh | None = None,
    callback: Callable[[int, float], None] | None = None,
) -> Calibration:
    """Fit the fields of `market` that `fit` names, starting from their values there.

    A curve or surface is fitted at all its pillars, and dividends in their amounts. Vols, and any
    fields named in `positive`, are fitted by their logs. `corr` stays a correlation matrix.

    The loss is the mean of `weights` × residual². Given `bid` and `ask`, residuals are counted in
    half-spreads, and grow only linearly beyond the spread, so that a stale quote cannot drag the
    fit. Quotes that are NaN, crossed or of no weight are left out. `smoothness` multiplies the
    mean squared difference between neighbouring pillars (second differences, along spots).

    `optimizer` is any optax optimiser. The default is L-BFGS, on parameters rescaled by the
    Gauss-Newton matrix. It stops once three iterations gain less than `tolerance` of the loss.
    """
    lattice = prepare(Trade(contract, market), lattice)[1]
    names = [fit] if isinstance(fit, str) else list(fit)
    unknowns = [_Unknown.of(market, name, name in positive) for name in names]
    problem = _Problem(
        Trade(contract, market),
        unknowns,
        _Quotes.of(quotes, bid, ask, weights),
        smoothness,
        lattice,
        mesh,
    )
    with Progress("iterations", iterations) as progress:

        def after_iteration(count: int, loss: float) -> None:
            progress.advance()
            if callback:
                callback(count, loss)

        return _minimise(problem, lattice, optimizer, iterations, tolerance, after_iteration)


def _minimise(
    problem: "_Problem",
    lattice: Lattice,
    optimizer: Any,
    iterations: int,
    tolerance: float,
    callback: Callable[[int, float], None],
) -> Calibration:
    import optax  # it is slow to import, and nothing else needs it

    solver = optax.with_extra_args_support(optimizer or optax.lbfgs())
    point, losses = problem.start, [problem.at(problem.start).loss]
    raise_on_failure(problem.book, lattice, np.where(problem.used, problem.at(point).residuals, 0))
    best, converged = point, False

    while len(losses) <= iterations and not converged:
        if len(losses) == 1 or (optimizer is None and len(losses) % RESCALE_EVERY == 1):
            scale = np.eye(len(point)) if optimizer else problem.rescaling(point)
            origin, moved = point, jnp.zeros(len(point))
            loss, state = _with_known_gradient(problem, origin, scale), solver.init(moved)
        # Run eagerly, a line search calls the one compiled pricer rather than compiling copies.
        with jax.disable_jit():
            value, grad = jax.value_and_grad(loss)(moved)
            update, state = solver.update(grad, state, moved, value=value, grad=grad, value_fn=loss)
        moved = moved + update
        point = origin + scale @ np.asarray(moved)
        losses.append(problem.at(point).loss)
        best = point if losses[-1] <= min(losses) else best
        callback(len(losses) - 1, losses[-1])
        if not np.isfinite(losses[-1]):
            break
        recent = losses[-4:]
        converged = (
            len(recent) == 4
            and np.ptp(recent) <= tolerance * recent[-1] + 1e-12 * losses[0] + 1e-18
        )
    return Calibration(
        problem.market(best), problem.at(best).residuals, np.array(losses), bool(converged)
    )


class _Unknown(NamedTuple):
    """A field being fitted, and the map to it from unconstrained numbers."""

    path: str
    start: Numbers
    to_field: Callable[[Array], Array]

    @classmethod
    def of(cls, market: Any, name: str, positive: bool) -> "_Unknown":
        known = [field.name for field in fields(market)]
        path = f"{name}.values" if isinstance(getattr(market, name, None), Terms) else name
        if path not in known or path.endswith("times"):
            options = ", ".join(dict.fromkeys(each.partition(".")[0] for each in known))
            raise InputError(f"fit has '{name}': choose among {options}")
        value = np.asarray(attrgetter(path)(market))
        if name == "corr":  # unit rows of a triangle, which has ones on its diagonal to begin with
            eye = np.eye(value.shape[-1])
            root = np.linalg.cholesky(0.999 * value + 0.001 * eye)

            def correlations(free: Array) -> Array:
                rows = jnp.tril(free, -1) + eye
                rows = rows / jnp.linalg.norm(rows, axis=-1, keepdims=True)
                return rows @ rows.swapaxes(-1, -2)

            return cls(path, root / root.diagonal(0, -1, -2)[..., None], correlations)
        if name.endswith("dividends"):
            return cls(
                path,
                np.log(value[..., 1] + 1e-6),
                lambda free: jnp.stack([value[..., 0], jnp.exp(free)], -1),
            )
        if positive or name.startswith(("vol", "spot")):
            enforce([Check(value > 0, f"{name} is {{:g}}: start the fit above zero", (value,))])
            return cls(path, np.log(value), jnp.exp)
        return cls(path, jnp.asarray(value), lambda free: free)

    def roughness(self, free: Array, market: Any) -> Array:
        if not self.path.endswith(".values"):
            return jnp.zeros(0)
        surface = hasattr(attrgetter(self.path.partition(".")[0])(market), "spots")
        parts = [jnp.diff(free, axis=-2), jnp.diff(free, 2)] if surface else [jnp.diff(free)]
        return jnp.concatenate([part.ravel() for part in parts])


class _Quotes(NamedTuple):
    mids: np.ndarray
    weights: np.ndarray  # zero for a quote that is left out
    half_spreads: np.ndarray | None

    @classmethod
    def of(cls, quotes: Numbers, bid: Numbers, ask: Numbers, weights: Numbers) -> "_Quotes":
        mids, weights = (
            np.asarray(numbers("quotes", quotes)),
            np.asarray(numbers("weights", weights)),
        )
        enforce([not_negative("weights", weights)])
        if (bid is None) != (ask is None):
            raise InputError("bid or ask is missing: give both, or neither")
        usable, half = np.isfinite(mids), None
        if bid is not None:
            half = np.asarray(numbers("ask", ask) - numbers("bid", bid)) / 2
            usable = usable & (half >= 0) & np.isfinite(half)
            # A locked quote counts as the tightest of the others, not as infinitely exact.
            tightest = half[half > 0].min() if (half > 0).any() else 1.0
            half = np.where(half > 0, half, tightest)
        if not (usable * weights).any():
            raise InputError("quotes has nothing to fit: give a finite quote with a weight")
        return cls(np.where(usable, mids, 0), usable * weights, half)


class _Evaluation(NamedTuple):
    loss: float
    gradient: np.ndarray
    curvature: np.ndarray  # the Gauss-Newton matrix
    residuals: np.ndarray


class _Problem:
    def __init__(
        self,
        book: Trade,
        unknowns: list[_Unknown],
        quotes: _Quotes,
        smoothness: float,
        lattice: Lattice,
        mesh: Mesh | None,
    ) -> None:
        self.book, self.unknowns = book, unknowns
        start, self.unravel = ravel_pytree([jnp.asarray(unknown.start) for unknown in unknowns])
        self.start = np.asarray(start)
        shape = batch_shape((book, quotes))
        weights = np.broadcast_to(quotes.weights, shape)
        self.used = weights > 0
        batch = {field.name: field.shape for field in fields(book.market)}

        def per_quote(point: Array) -> list[Array]:
            """The fitted fields, with a copy for each quote."""
            values = zip(unknowns, self._fields(point), strict=True)
            return [jnp.broadcast_to(x, shape + x.shape[len(batch[u.path]) :]) for u, x in values]

        def total(copies: list[Array]) -> tuple[Array, Array]:
            prices = price(book.contract, self._with(copies), lattice, mesh=mesh)
            return prices.sum(), prices

        def roughness(point: Array) -> Array:
            free = zip(unknowns, self.unravel(point), strict=True)
            steps = jnp.concatenate([unknown.roughness(x, book.market) for unknown, x in free])
            return steps * (smoothness / max(len(steps), 1)) ** 0.5

        @jax.jit
        def evaluate(point: Array) -> tuple[Array, ...]:
            # With a copy per quote, one reverse pass gives the whole Jacobian, and a bad trade
            # cannot poison the gradient of the others.
            slopes, prices = jax.grad(total, has_aux=True)(per_quote(point))

            def linearised(point: Array) -> Array:
                pairs = zip(slopes, per_quote(point), strict=True)
                return sum((s * x).reshape(weights.size, -1).sum(1) for s, x in pairs)  # type: ignore[return-value]

            used, unit = (
                self.used.ravel(),
                1 if quotes.half_spreads is None else quotes.half_spreads,
            )
            scaled = jnp.where(used, ((prices - quotes.mids) / unit).ravel(), 0)
            jacobian = jax.jacfwd(linearised)(point) / np.broadcast_to(unit, shape).reshape(-1, 1)
            jacobian = jnp.where(used[:, None], jacobian, 0)
            share = weights.ravel() / weights.sum()
            soft = 1 if quotes.half_spreads is None else jnp.sqrt(1 + scaled**2)
            rough, bend = roughness(point), jax.jacfwd(roughness)(point)
            pull = 2 * jacobian.T * (share / soft)
            loss = share @ (2 * scaled**2 / (1 + soft)) + rough @ rough
            residuals = jnp.where(self.used, prices - quotes.mids, jnp.nan)
            return (
                loss,
                pull @ scaled + 2 * bend.T @ rough,
                pull @ jacobian + 2 * bend.T @ bend,
                residuals,
            )

        self._evaluate, self._last = evaluate, (b"", _Evaluation(0, *[np.zeros(0)] * 3))

    def _fields(self, point: Any) -> list[Array]:
        return [u.to_field(x) for u, x in zip(self.unknowns, self.unravel(point), strict=True)]

    def _with(self, values: list[Array]) -> Any:
        return eqx.tree_at(
            lambda m: [attrgetter(u.path)(m) for u in self.unknowns], self.book.market, values
        )

    def market(self, point: np.ndarray) -> Any:
        return self._with(jax.device_get(self._fields(point)))

    def at(self, point: np.ndarray) -> _Evaluation:
        if self._last[0] != point.tobytes():
            with jax.disable_jit(False):
                loss, *rest = jax.device_get(self._evaluate(point))
            self._last = (
                point.tobytes(),
                _Evaluation(float(loss) if np.isfinite(loss) else np.inf, *rest),
            )
        return self._last[1]

    def rescaling(self, point: np.ndarray) -> np.ndarray:
        """A change of variables after which the loss is nearly a round bowl."""
        here = self.at(point)
        sizes, directions = np.linalg.eigh(here.curvature)
        # Damping keeps the first step short in directions that the quotes hardly constrain.
        damping = 1e-10 * sizes[-1] + 0.05 * here.loss + 1e-300
        return directions / np.sqrt(np.maximum(sizes, 0) + damping)


def _with_known_gradient(problem: _Problem, origin: np.ndarray, scale: np.ndarray) -> Any:
    def forward(moved: Array) -> tuple[Array, Array]:
        found = problem.at(origin + scale @ np.asarray(moved))
        return jnp.asarray(found.loss), jnp.asarray(scale.T @ found.gradient)

    loss = jax.custom_vjp(lambda moved: forward(moved)[0])
    loss.defvjp(forward, lambda gradient, cotangent: (cotangent * gradient,))
    return loss
