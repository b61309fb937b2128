"""What a GPU is given, which is exported for one and run on the CPU."""

import re
from functools import partial
from itertools import product
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh

import jaxtree as jt
from jaxtree.core import slicing
from jaxtree.runtime import devices, graph
from jaxtree.runtime.platforms import by_platform

MARKET, PUT = jt.Market(100, 0.05, [0.2, 0.3]), jt.Vanilla("put", 100, 1, "american")
PAIR = jt.CorrelatedMarket([100, 95], 0.05, [0.2, 0.3], 0.4)
SPREAD = jt.MultiAsset("put", 5, 1, "spread", exercise="american")


def exported(terms, market, lattice):
    def total(market):
        return jt.price(terms, market, lattice, batch=64).sum()

    return jax.export.export(jax.jit(jax.value_and_grad(total)), platforms=["cuda"])(
        market
    ).mlir_module()


@pytest.mark.slow
def test_a_book_with_dividends_goes_side_by_side_in_one_batch(monkeypatch):
    """An array with a slice for every step would cut it into dozens, even if XLA then drops it."""
    batches, rows_that_fit = [], graph.rows_that_fit
    monkeypatch.setattr(graph, "rows_that_fit", lambda *x: batches.append(rows_that_fit(*x)) or 1)
    paid = [[0.1, 1], [0.35, 1], [0.6, 1], [0.85, 1]]
    priced = jax.jit(lambda vols: jt.price(PUT, jt.Market(100, 0.05, vols, dividends=paid)))
    jax.export.export(priced, platforms=["cuda"])(np.full(7, 0.2))
    assert batches and min(batches) >= 16384


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "market", "lattice"),
    [
        (jt.Vanilla("put", [[90], [110]], 1, "american"), MARKET, None),
        (
            jt.Barrier("put", 100, 1, "down-in", 90),
            jt.Market(100, 0.05, 0.2, dividends=[[0.5, 1]]),
            None,
        ),
        (jt.Asian("call", 100, 1, [0.5, 1]), MARKET, jt.Trinomial(10)),
        (jt.Lookback("put", None, 1), MARKET, jt.Binomial(10)),
        (
            jt.Digital("put", 100, 1),
            jt.Market(100, 0.05, jt.LocalVol([1], [90, 110], [[0.3, 0.2]])),
            None,
        ),
        (jt.Touch(1, "no-touch", 90), MARKET, jt.MarkovTrinomial(10, [0.2, 0.25, 0.3])),
        (SPREAD, PAIR, None),
        (SPREAD, PAIR, jt.FourBranch(10)),
        (
            jt.MultiAsset("call", 100, 1, "max"),
            jt.CorrelatedMarket([100] * 3, 0.05, 0.2, 0.3),
            jt.Simplex(6),
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_price_and_gradient_export_to_cuda(terms, market, lattice):
    module = exported(terms, market, lattice)
    assert "stablehlo.while" in module and "callback" not in module and "xla_cpu" not in module


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jt.Accurate, jt.Binomial])
def test_the_graph_does_not_grow_with_the_steps(kind):
    few, many = (exported(PUT, MARKET, kind(steps)).count("stablehlo.") for steps in (200, 20_000))
    assert many <= few * 1.01


@pytest.mark.slow
def test_the_gpu_layout_and_a_mesh_give_the_same_greeks():
    market = jt.Market(100, 0.05, np.linspace(0.1, 0.5, 11))
    mesh = Mesh(np.array(jax.devices()), ("trades",))
    plain, batched = jt.greeks(PUT, market), jt.greeks(PUT, market, batch=3)
    graph = jax.jit(partial(jt.greeks, mesh=mesh, batch=3))(PUT, market)
    for spread, name in product((batched, graph), ("price", "delta", "gamma", "vega", "theta")):
        np.testing.assert_allclose(
            getattr(spread, name), getattr(plain, name), rtol=1e-12, atol=1e-12
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "market", "lattice"),
    [
        (
            jt.Vanilla("call", 100, [0.3, 1], "american"),
            jt.Market(
                100,
                jt.Curve([0.5, 1], [0.02, 0.05]),
                0.2,
                dividends=[[0.2, 2], [0.21, 1], [0.9, 2]],
            ),
            jt.Accurate(200),
        ),
        (
            jt.Barrier("put", 100, 1, "down-out", 80, monitoring_times=[[0.02, 0.5, 1], [0.7]]),
            MARKET,
            jt.Accurate(200),
        ),
        (jt.Asian("call", 100, 1, [[0.1, 0.2, 1], [0.5, 1]]), MARKET, jt.Trinomial(20)),
        (
            jt.MultiAsset("put", 5, 1, "spread", None, "bermudan", [[0.25], [0.5, 0.75]]),
            PAIR,
            jt.Simplex(12),
        ),
    ],
    ids=["dividends", "barrier", "asian", "pair"],
)
def test_trades_with_other_dates_go_side_by_side(terms, market, lattice):
    alone, together = (jt.price(terms, market, lattice, batch=batch) for batch in (1, 2))
    np.testing.assert_allclose(together, alone, atol=1e-9)


@pytest.mark.slow
def test_implied_vols_side_by_side():
    quotes, lattice = jt.price(PUT, MARKET, jt.Binomial(20)), jt.Binomial(20)
    with pytest.MonkeyPatch.context() as patch:
        # The layout of a GPU is then the one that is traced, and stays as our own.
        patch.setattr("jaxtree.runtime.graph.by_platform", lambda _, on_gpu, inputs: on_gpu(inputs))
        found = jax.jit(lambda quotes: jt.implied_vol(quotes, PUT, MARKET, lattice).vol)(quotes)
    np.testing.assert_allclose(found, MARKET.vol, atol=1e-7)


@pytest.mark.slow
@pytest.mark.newest_jax
def test_the_layout_follows_the_platform_that_is_compiled_for():
    price = jax.jit(partial(jt.price, PUT))
    on_cpu, on_gpu, both = (
        jax.export.export(price, platforms=names)(MARKET)
        for names in (["cpu"], ["cuda"], ["cpu", "cuda"])
    )
    slices_of_two_trades = re.compile(r"while.*tensor<2x128xf64>")
    assert slices_of_two_trades.search(on_gpu.mlir_module())
    assert not slices_of_two_trades.search(on_cpu.mlir_module())
    np.testing.assert_allclose(both.call(MARKET), jt.price(PUT, MARKET), atol=1e-10)


@pytest.mark.newest_jax
@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_every_derivative_is_that_of_the_platforms_form(backend, monkeypatch):
    def right(pair):
        return jnp.sin(pair[0] * pair[1]), pair[1] ** 3

    def wrong(pair):
        return jnp.cos(pair[0] * pair[1]), pair[1] ** 2

    def measures(function):
        def total(x, y):
            return sum(function((x, y)))

        second = (
            jax.vmap(jax.hessian(total, (0, 1)), (0, None)),
            jax.vmap(jax.grad(jax.grad(total)), (0, None)),
        )
        return [jax.jit(each)(jnp.array([0.3, 0.7]), 2.0) for each in (total, *second)]

    # A process that takes itself to be on a GPU must trace the CPU's form late.
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    found, exact = measures(partial(by_platform, right, wrong)), measures(right)
    jax.tree.map(np.testing.assert_allclose, found, exact)


@pytest.mark.slow
def test_a_gradient_is_the_same_when_its_form_is_traced_late(monkeypatch):
    def total(market, batch=None):
        return jt.price(PUT, market, jt.Binomial(12), batch=batch).sum()

    exact = jax.jit(jax.grad(partial(total, batch=2)))(MARKET)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    found = jax.jit(jax.grad(total))(MARKET)
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-10), found, exact)


def test_a_gpu_writes_by_selection():
    values, update = jnp.arange(60.0).reshape(2, 5, 6), -jnp.ones((2, 3, 2))
    found = slicing._select(values, update, 1, 4, known=(1, 4))
    assert (found == lax.dynamic_update_slice(values, update, (0, 1, 4))).all()


def test_a_small_job_leaves_the_gpu_for_the_cpu(monkeypatch):
    cpus, gpu = jax.local_devices(), SimpleNamespace(platform="gpu")
    monkeypatch.setattr(
        jax, "local_devices", lambda backend=None: cpus if backend == "cpu" else [gpu]
    )
    chosen = (
        devices.devices_for(*each)
        for each in ((None, False, True), (None, False, False), ("gpu", False, True))
    )
    assert [device.platform for (device,) in chosen] == ["cpu", "gpu", "gpu"]
