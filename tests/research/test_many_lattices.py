"""Lattices whose numbers are arrays, and studies of convergence."""

import csv
import io

import jax
import numpy as np
import oracles
import pytest

import jaxtree as jt

PUT, MARKET = jt.Vanilla("put", 105, 1, "american"), jt.Market(100, 0.05, 0.25)


def test_a_price_for_each_count_from_one_program(made):
    counts = np.arange(10, 1010)
    prices = np.asarray(jt.price(PUT, MARKET, jt.Binomial(counts, "crr")))
    assert len(made) <= 1
    for steps in counts[::37]:
        tree = oracles.branches("crr", steps, 100, 105, 1, 0.05, 0.25, 0)
        exact = oracles.full_tree(
            lambda s: np.maximum(105 - s, 0), 100, *tree, np.exp(-0.05 / steps), steps, range(steps)
        )
        assert prices[steps - 10] == pytest.approx(exact, abs=1e-9)


class Shifted(jt.Binomial):
    def formula(self, setting):
        assert isinstance(setting.steps, int)
        return super().formula(setting)


class Wider(jt.Trinomial):
    def formula(self, setting):
        assert isinstance(self.stretch, float)
        return super().formula(setting)


CURVED = MARKET.replace(rate=jt.Curve([0.5, 1], [0.03, 0.05]), dividends=[[0.5, 2]])
CASES = {
    "odd steps": (PUT, MARKET, lambda n: jt.Binomial(n + 1, "leisen_reimer"), {}),
    "dates": (jt.Vanilla("put", 105, 1, "bermudan", [0.25, 0.5]), CURVED, jt.Trinomial, {}),
    "barrier": (jt.Barrier("put", 105, 1, "down-in", lower=90), MARKET, jt.Binomial, {}),
    "side by side": (PUT, MARKET, jt.Binomial, {"batch": 4}),
    "states": (jt.Asian("put", 105, 1, [0.5, 1]), MARKET, jt.Binomial, {}),
    "fixed point": (PUT, MARKET, jt.Binomial, {"arithmetic": jt.FixedPoint(20, 8)}),
    "own scheme": (PUT, MARKET, Shifted, {}),
    "own stretch": (PUT, MARKET, lambda n: Wider(10, stretch=n / 6), {}),
    "default": (PUT, MARKET, lambda n: jt.Accurate(10 * n, tolerance=1e-2), {}),
    "given moves": (PUT, MARKET, lambda n: jt.UpDown(n, 1 + 1 / n), {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("traced", [False, True], ids=["known", "jit"])
@pytest.mark.parametrize("case", CASES)
def test_each_is_its_price_alone(case, traced):
    contract, market, family, options = CASES[case]
    counts, market = np.array([8, 12]), market.replace(spot=np.array([[95.0], [100.0], [103.0]]))

    def together(market):
        return jt.price(contract, market, family(counts), **options)

    alone = [jt.price(contract, market, family(int(n)), **options) for n in counts]
    found = (jax.jit(together) if traced else together)(market)
    np.testing.assert_allclose(found, np.hstack(alone), atol=1e-9, rtol=0)


@pytest.mark.slow
def test_stretch_broadcasts_and_has_a_derivative():
    stretches = np.array([1.2, 1.5, 2.0])
    found = jt.greeks(PUT, MARKET, jt.Trinomial([[20], [31]], stretch=stretches))

    def plain(steps, stretch):
        tree = oracles.branches("boyle", steps, 100, 105, 1, 0.05, 0.25, 0, stretch)
        return oracles.full_tree(
            lambda s: np.maximum(105 - s, 0), 100, *tree, np.exp(-0.05 / steps), steps, range(steps)
        )

    np.testing.assert_allclose(found.price, [[plain(n, x) for x in stretches] for n in (20, 31)])
    assert found.vega[1, 2] == pytest.approx(
        jt.greeks(PUT, MARKET, jt.Trinomial(31, stretch=2)).vega
    )
    slopes = jax.grad(lambda x: jt.price(PUT, MARKET, jt.Trinomial(20, stretch=x)).sum())(stretches)
    differences = [(plain(20, x + 1e-7) - plain(20, x - 1e-7)) / 2e-7 for x in stretches]
    np.testing.assert_allclose(slopes, differences, atol=1e-5)


def test_bad_numbers_are_named():
    for make, message in [
        (lambda: jt.Binomial([10, 0]), r"steps is 0.*at index 1"),
        (lambda: jt.Binomial(np.linspace(10, 20, 3)), "whole numbers"),
        (lambda: jt.Binomial([11, 12], "leisen_reimer"), "use 13"),
        (lambda: jt.Trinomial(10, stretch=[2, 0.5]), "stretch is 0.5"),
        (lambda: jt.UpDown(2, 0.8, 1.2), "up the greater"),
        (lambda: jt.Simplex(np.array([4, 8])), "give a whole number"),
        (lambda: jt.price(PUT.replace(strike=[1, 2, 3]), MARKET, jt.Binomial([4, 8])), "broadcast"),
        (lambda: jt.implied_vol(9, PUT, MARKET, jt.Binomial([4, 8])), "give one lattice"),
    ]:
        with pytest.raises(jt.InputError, match=message):
            make()


@pytest.mark.slow
def test_a_count_that_misses_a_date_is_named():
    with pytest.raises(jt.InputError, match=r"two of the 5 equal steps.*at index 1"):
        jt.price(jt.Vanilla("put", 105, 1, "bermudan", [0.5]), MARKET, jt.Binomial([4, 5]))


@pytest.mark.slow
def test_converge_finds_the_known_orders(command, tmp_path):
    trade = [
        "--right",
        "call",
        "--spot",
        "100",
        "--strike",
        "100",
        "--expiry",
        "1",
        "--rate",
        "5%",
        "--vol",
        "25%",
    ]
    schemes = "--lattice", "crr,leisen-reimer", "--steps", "51,101,200,201,401"
    done = command("converge", *trade, *schemes, "--format", "csv", "--plot", "orders.png")
    rows = list(csv.DictReader(io.StringIO(done.stdout)))
    orders = {row["scheme"]: float(row["order"]) for row in rows}
    assert orders == pytest.approx({"crr": 1, "leisen_reimer": 2}, abs=0.1)
    (refused,) = [row for row in rows if not row["price"]]
    assert done.returncode == 1 and "needs an odd count" in refused["message"]
    exact = oracles.black_scholes(1, 100, 100, 1, 0.05, 0.25)
    for row in (row for row in rows if row is not refused):
        assert float(row["price"]) - float(row["error"]) == pytest.approx(exact, abs=1e-6)
        assert float(row["seconds"]) > 0
    assert (tmp_path / "orders.png").exists()
