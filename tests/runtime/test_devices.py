"""Float32, the GPU's graph and layout, and several processes."""

import socket
import subprocess
import sys
from functools import partial
from itertools import product

import jax
import numpy as np
import oracles
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import jaxtree as jt

MARKET, PUT = jt.Market(100, 0.05, [0.2, 0.3]), jt.Vanilla("put", 100, 1, "american")
MARKET_OF_ONE = jt.Market(100, 0.05, 0.2)
PAIR = jt.CorrelatedMarket([100, 95], 0.05, [0.2, 0.3], 0.4)
SPREAD = jt.MultiAsset("put", 5, 1, "spread", exercise="american")


def test_float32_on_the_standard_book(standard_book):
    puts = jt.Vanilla("put", 100, standard_book["expiry"], "american")
    market = jt.Market(*(standard_book[name] for name in ("spot", "rate", "vol", "div_yield")))
    with jax.enable_x64(False):
        prices = jt.price(puts, market, arithmetic=jt.Float32())
    assert prices.dtype == np.float32
    assert oracles.rms(prices - standard_book["ref_price"]) < 2e-4


def test_float32_rounding_does_not_build_up():
    single, double = (
        jt.price(PUT, MARKET, jt.Binomial(5000), arithmetic=each) for each in (jt.Float32(), None)
    )
    assert 0 < abs(single - double).max() < 1e-4


def test_float32_with_events_under_jit_in_32_bit_mode():
    terms = jt.Barrier("put", 100, 1, "down-in", 90, exercise="bermudan", exercise_times=[0.5])
    with jax.enable_x64(False):
        price = jax.jit(lambda m: jt.price(terms, m, arithmetic=jt.Float32()))(
            jt.Market(100, 0.05, 0.2)
        )
    assert price == pytest.approx(float(jt.price(terms, jt.Market(100, 0.05, 0.2))), abs=2e-4)


def exported(terms, market, lattice):
    def total(market):
        return jt.price(terms, market, lattice, batch=64).sum()

    return jax.export.export(jax.jit(jax.value_and_grad(total)), platforms=["cuda"])(
        market
    ).mlir_module()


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


@pytest.mark.parametrize("kind", [jt.Accurate, jt.Binomial])
def test_the_graph_does_not_grow_with_the_steps(kind):
    few, many = (exported(PUT, MARKET, kind(steps)).count("stablehlo.") for steps in (200, 20_000))
    assert many <= few * 1.01


def test_the_gpu_layout_and_a_mesh_give_the_same_greeks():
    market = jt.Market(100, 0.05, np.linspace(0.1, 0.5, 11))
    mesh = Mesh(np.array(jax.devices()), ("trades",))
    plain, batched = jt.greeks(PUT, market), jt.greeks(PUT, market, batch=3)
    graph = jax.jit(partial(jt.greeks, mesh=mesh, batch=3))(PUT, market)
    for spread, name in product((batched, graph), ("price", "delta", "gamma", "vega", "theta")):
        np.testing.assert_allclose(
            getattr(spread, name), getattr(plain, name), rtol=1e-12, atol=1e-12
        )


def start_two(tmp_path, environment, rows, *flags):
    lines = [f"put,american,100,{90 + k % 20},1,0.05,0.2\n" for k in range(rows)]
    (tmp_path / "book.csv").write_text(
        "right,exercise,spot,strike,expiry,rate,vol\n" + "".join(lines)
    )
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    line = [sys.executable, "-m", "jaxtree", "price", "book.csv", "--lattice", "crr", *flags]
    line += ["--coordinator", address, "--processes", "2", "--process-id"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    lines = ([*(word.format(k) for word in line), k] for k in "01")
    return [subprocess.Popen(each, cwd=tmp_path, env=environment, **pipes) for each in lines]


def test_two_processes_give_the_result_of_one(tmp_path, environment, command):
    processes = start_two(tmp_path, environment, 301, "--format", "csv")
    (first, _), (second, _) = (process.communicate(timeout=150) for process in processes)
    assert [process.returncode for process in processes] == [0, 0] and second == ""
    assert first == command("price", "book.csv", "--lattice", "crr", "--format", "csv").stdout


def test_a_dead_process_ends_the_run_and_leaves_no_file(tmp_path, environment):
    first, second = start_two(tmp_path, environment, 200_000, "--steps", "3000", "-o", "out.csv")
    try:
        next(line for line in first.stderr if "trades priced" in line)
        second.terminate()
        assert second.wait(20) == 143
        first.communicate(timeout=100)
        assert first.returncode != 0
        assert [path.name for path in tmp_path.iterdir()] == ["book.csv"]
    finally:
        first.kill()
        second.kill()


def test_asking_for_a_missing_gpu_says_what_to_install(command):
    if any(device.platform == "gpu" for device in jax.devices()):
        pytest.skip("there is a GPU")
    done = command("price", "book.csv", "--device", "gpu")
    assert done.returncode == 2 and '".[cuda]"' in done.stderr
    done = command("price", "book.csv", env={"JAX_PLATFORMS": "cuda"})
    assert done.returncode == 2 and "JAX_PLATFORMS is 'cuda'" in done.stderr


@pytest.mark.parametrize("axis", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_sharded_inputs_and_any_mesh(axis):
    mesh, strikes = jax.make_mesh((3,), ("x",), (axis,)), np.linspace(90, 110, 6)
    sharded = jax.device_put(strikes, NamedSharding(mesh, PartitionSpec("x")))

    def book(strikes, **options):
        return jt.price(jt.Vanilla("put", strikes, strikes / 100), MARKET_OF_ONE, **options)

    def sweep(strikes):
        return jt.price(jt.Vanilla("put", strikes, 1), MARKET_OF_ONE)

    exact = oracles.black_scholes(-1, 100, strikes, strikes / 100, 0.05, 0.2)
    on_mesh = partial(book, mesh=mesh)
    found = [book(sharded), on_mesh(strikes), jax.jit(book)(sharded)]
    found += [jax.jit(on_mesh)(sharded), jax.jit(on_mesh)(strikes)]
    with jax.set_mesh(mesh):
        found += [book(sharded), jax.jit(on_mesh)(sharded)]
    np.testing.assert_allclose(found, [exact] * len(found), atol=1e-5)
    np.testing.assert_allclose(jax.jit(sweep)(sharded), sweep(strikes), atol=1e-10)


def test_one_export_for_the_cpu_and_a_gpu():
    both = jax.export.export(jax.jit(partial(jt.price, PUT)), platforms=["cpu", "cuda"])(MARKET)
    np.testing.assert_allclose(both.call(MARKET), jt.price(PUT, MARKET), atol=1e-10)


def test_processes_with_different_books_refuse(tmp_path, environment):
    processes = start_two(tmp_path, environment, 3, "-o", "out.csv", "--div-yield", "0.0{}")
    for process in processes:
        assert "different books" in process.communicate(timeout=150)[1] and process.returncode == 2
    assert not (tmp_path / "out.csv").exists()


def test_a_port_that_is_taken_is_an_error():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(jt.InputError, match="a free port"):
            jt.connect(address, 2, 0)


def test_a_host_name_that_leads_to_loopback_warns(monkeypatch):
    def stop(*arguments, **options):
        raise InterruptedError

    found = [(socket.AF_INET, socket.SOCK_STREAM, 0, "", ("127.0.0.1", 9))]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: found)
    monkeypatch.setattr(jax.distributed, "initialize", stop)
    with pytest.warns(UserWarning, match="loopback"), pytest.raises(InterruptedError):
        jt.connect("desk:9", 2, 1)
