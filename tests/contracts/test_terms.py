"""First exercise dates, escrow, futures, the normal model, lags, and kinds of average."""

import json
from pathlib import Path

import numpy as np
import oracles
import pytest
import QuantLib as ql
from scipy.stats import norm

import jaxtree as jt
from experiments import peers


def by_finite_differences(sign, strike, exercise, process, *dividends):
    option = ql.VanillaOption(peers.payoff(sign, strike), exercise)
    model = ql.FdBlackScholesVanillaEngine
    paid = [ql.DividendVector([peers.day(t) for t, _ in dividends], [x for _, x in dividends])]
    escrowed = [0, ql.FdmSchemeDesc.Douglas(), False, -1.0, model.Escrowed] if dividends else []
    option.setPricingEngine(model(process, *paid[: len(dividends)], 2000, 1000, *escrowed))
    return option.NPV()


@pytest.mark.slow
def test_first_exercise_is_a_dense_bermudan():
    first = np.array([0, 183 / 365, 1])
    found = jt.price(
        jt.Vanilla("put", 40, 1, "american", first_exercise=first), jt.Market(36, 0.06, 0.2)
    )
    daily, alternate = (
        oracles.bermudan_by_quadrature(
            -1, 36, 40, 1, np.linspace(first[1], 1, n + 1)[:-1], 0.06, 0.2
        )
        for n in (64, 32)
    )
    whole = peers.high_precision(-1, 36, 40, 1, 0.06, 0.2, 0)
    exact = whole, 2 * daily - alternate, oracles.black_scholes(-1, 36, 40, 1, 0.06, 0.2)
    np.testing.assert_allclose(found, exact, atol=2e-4)


@pytest.mark.slow
def test_escrowed_dividends_match_quantlib():
    paid = [[182 / 365, 8.0], [300 / 365, 3.0]]
    market = jt.Market(100, 0.05, 0.2, dividends=paid, dividend_model="escrowed")
    styles = [["american"], ["european"]]
    found = jt.price(jt.Vanilla(["call", "put"], 100, 1, styles), market)
    american = ql.AmericanExercise(peers.day(0), peers.day(1))
    process = peers.process(100, 0.05, 0.2)
    early = [by_finite_differences(sign, 100, american, process, *paid) for sign in (1, -1)]
    risky = 100 - sum(cash * np.exp(-0.05 * time) for time, cash in paid)
    np.testing.assert_allclose(found[0], early, atol=2e-3)
    np.testing.assert_allclose(
        found[1], oracles.black_scholes(np.array([1, -1]), risky, 100, 1, 0.05, 0.2), atol=1e-4
    )


@pytest.mark.slow
def test_rho_holds_a_futures_price_fixed():
    years, vol = 274 / 365, 0.00895024
    found = jt.greeks(
        jt.Vanilla("put", 95, years, "american"),
        jt.Market(95.505, 0.05, vol, underlying_type="futures"),
    )
    low, high = (peers.high_precision(-1, 95.505, 95, years, r, vol, r) for r in (0.049, 0.051))
    assert found.price == pytest.approx(0.105, abs=1e-5)
    assert found.rho == pytest.approx((high - low) / 0.002, abs=3e-4)


@pytest.mark.slow
def test_the_normal_model_is_bacheliers_with_prices_below_zero():
    prices, strikes = np.array([11.57, -37.63, 0]), np.array([-10, 10, 0])
    market = jt.Market(prices, 0.01, 60, underlying_type="futures", model="normal")
    puts = jt.Vanilla("put", strikes, 30 / 365, [["european"], ["american"]], model="normal")
    found, deviation = jt.price(puts, market), 60 * (30 / 365) ** 0.5
    d = (strikes - prices) / deviation
    bachelier = np.exp(-0.01 * 30 / 365) * deviation * (d * norm.cdf(d) + norm.pdf(d))
    np.testing.assert_allclose(found[0], bachelier, atol=2e-5)
    # These two are from an independent finite-difference solver.
    np.testing.assert_allclose(found[1, :2], [0.862310, 47.63448], atol=1e-4)
    np.testing.assert_allclose(jt.implied_vol(found, puts, market).vol, 60, rtol=1e-5)


@pytest.mark.slow
def test_lags_move_the_forward_and_the_discount():
    rate = jt.Curve([0.5, 2], [0.02, 0.06])
    market = jt.Market(100, rate, 0.2, 0.01, settlement_lag=0.1, delivery_lag=0.3)
    interest = np.interp(1.3, [0.5, 2], [0.01, 0.12]) - 0.002
    forward = 100 * np.exp(interest - 0.01 * 1.2)
    exact = ql.blackFormula(ql.Option.Call, 105, forward, 0.2, np.exp(-interest))
    assert jt.price(jt.Vanilla("call", 105, 1), market) == pytest.approx(exact, abs=1e-4)


def geometric_call(times, weights, known=0.0):
    """Spot and strike 100, rate 5%, vol 25%. `known` is the weighted sum of past logs."""
    mean = known + weights @ (np.log(100) + (0.05 - 0.25**2 / 2) * times)
    variance = 0.25**2 * weights @ np.minimum.outer(times, times) @ weights
    return ql.blackFormula(
        ql.Option.Call, 100, np.exp(mean + variance / 2), variance**0.5, np.exp(-0.05)
    )


@pytest.mark.slow
def test_weighted_and_continuous_averages_that_have_begun():
    market, terms = jt.Market(100, 0.05, 0.25), {"average": "geometric"}
    dated = jt.Asian(
        "call", 100, 1, [-0.5, -0.2, 0.3, 1], weights=[1, 2, 3, 4], past_average=96, **terms
    )
    exact = geometric_call(np.array([0.3, 1]), np.array([0.3, 0.4]), 0.3 * np.log(96))
    assert jt.price(dated, market) == pytest.approx(exact, abs=2e-4)
    continuous = jt.Asian("call", 100, 1, window=[[0, 1], [-1, 1]], past_average=96, **terms)
    times, even = (np.arange(2000) + 0.5) / 2000, np.full(2000, 1 / 2000)
    exact = [geometric_call(times, even), geometric_call(times, even / 2, np.log(96) / 2)]
    np.testing.assert_allclose(jt.price(continuous, market), exact, atol=2e-4)


@pytest.mark.slow
def test_a_digital_may_have_no_vol_or_two():
    digitals = jt.Digital("call", [65, 65, 20], 218 / 365, cash=100)
    in_the_money = 100 * norm.cdf(np.log(28 / 20) / 0.4 - 0.2)
    quotes, market = [5.1164, 20, in_the_money], jt.Market(28, 0, 0)
    found = jt.implied_vol(quotes, digitals, market)
    assert found.status.tolist() == ["several_vols_fit", "no_vol_fits", "ok"]
    np.testing.assert_allclose([found.lowest[0], found.highest[0]], [0.829997, 3.3978], rtol=1e-4)
    assert found.vol[2] == pytest.approx(0.4 / (218 / 365) ** 0.5, rel=1e-5)
    assert jt.implied_vol(quotes, digitals, market, between=(0, 1)).vol[0] == pytest.approx(
        0.829997, rel=1e-4
    )
    assert not jt.calibrate(
        20,
        jt.Digital("call", 65, 218 / 365, cash=100),
        jt.Market(28, 0, 0.2),
        lattice=jt.Binomial(9),
    ).converged


@pytest.mark.slow
def test_terms_are_fields_of_a_book():
    book = {
        "right": ["put"] * 3,
        "model": ["bachelier", "Black", "my own"],
        "spot": [11.57, 100, 100],
        "strike": [-10, 100, 100],
        "vol": [60, 0.2, 0.2],
        "day_count": ["30/360"] * 3,
    }
    with pytest.warns(jt.InputWarning) as caught:
        found = jt.price_book(book, expiry="30d", rate=0.01, exercise="american")
    assert "'day_count' looks like a term" in str(caught.pop(UserWarning).message)
    assert found["price"][0] == pytest.approx(0.862310, abs=1e-4)
    assert (
        found["price"][1] == found["price"][2] and "'my-own', and is ignored" in found["message"][2]
    )


@pytest.mark.slow
def test_a_book_implies_vols():
    quotes = [oracles.black_scholes(1, 100, 100, 1, 0.04, 0.3), 1]
    with pytest.warns(jt.InputWarning, match="the mark, 1, is less than"):
        found = jt.price_book(
            {"price": quotes}, implied=True, right="call", spot=100, strike=100, expiry=1, rate=0.04
        )
    assert found["implied_vol"] == pytest.approx([0.3, None], abs=1e-6)
    assert found["status"] == ["ok", "below_intrinsic"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jt.Vanilla("put", 1, 1, first_exercise=0.5), "exercise is not 'american'"),
        (lambda: jt.Market(1, 0, 1, model="normal"), "give underlying_type 'futures'"),
        (lambda: jt.Market(1, 0, 1, 0.02, underlying_type="futures"), "futures have none"),
        (lambda: jt.Market(1, 0, 1, settlement_lag=2), "settlement_lag is 2"),
        (lambda: jt.Asian("call", 1, 1, [0.5, 1], weights=[1]), "1 entries for 2 fixings"),
        (lambda: jt.Asian("call", 1, 1, [-0.5, 1]), "fixings has 1 before today"),
        (lambda: jt.Asian("call", 1, 1, window=[-0.5, 1]), "give past_average"),
    ],
)
def test_bad_terms_are_refused(make, message):
    with pytest.raises(jt.InputError, match=message):
        make()


def test_a_market_of_version_2_opens_whole(tmp_path):
    stored = Path(__file__).parents[1] / "data/formats/market-v2.json"
    market = jt.load_market(stored)
    assert (market.dividend_model, market.settlement_lag) == ("escrowed", 0.01)
    record = json.loads(stored.read_text())
    jt.save_market(tmp_path / "again.json", market, jt.Clock(record["as_of"], **record["clock"]))
    assert json.loads((tmp_path / "again.json").read_text()) == record
