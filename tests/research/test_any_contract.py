"""What every contract has besides a price: a boundary, chances, sums and a place in a book."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import jaxtree as jt

MARKET = jt.Market(100, 0.05, 0.25, 0.01)
PUT = jt.Vanilla("put", 100, 1, "american")
DRIFT = 0.04 - 0.25**2 / 2


class Invest(jt.Contract):
    cost: float
    expiry: float

    def payoff(self, nodes):
        return nodes.hinge(self.cost, 1.0)

    def offer(self, nodes):
        return nodes.offer(lambda spots: spots - self.cost)


class Perishable(jt.Contract):
    hazard: float
    expiry: float

    def payoff(self, nodes):
        return nodes.spots

    def flow(self, nodes, values):
        return -self.hazard * values


def has_reached(level, years, drift=DRIFT, vol=0.25):
    """The chance that the log price has gone so far, either way."""
    away, drift, deviation = abs(level), drift * np.sign(level), vol * np.sqrt(years)
    mirrored = np.exp(2 * drift * away / vol**2) * norm.cdf((-away - drift * years) / deviation)
    return norm.cdf((drift * years - away) / deviation) + mirrored


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "payout", "vol", "years"),
    [(0.04, 0.04, 0.2, 100), (0.05, 0.03, 0.3, 150), (0.1, 0.06, 0.2, 60)],
)
def test_the_trigger_of_an_option_to_invest(rate, payout, vol, years):
    """McDonald and Siegel (1986), whose option never expires."""
    power = max(np.roots([vol**2 / 2, rate - payout - vol**2 / 2, -rate]))
    found = jt.exercise_boundary(Invest(1.0, years), jt.Market(1, rate, vol, payout))
    assert found.lower[0] == pytest.approx(power / (power - 1), rel=0.005)
    assert found.upper[0] == np.inf


@pytest.mark.slow
def test_wide_nodes_warn():
    with pytest.warns(jt.AccuracyWarning, match="too far apart"):
        jt.exercise_boundary(Invest(1.0, 100), jt.Market(1, 0.04, 0.2, 0.04), jt.Accurate(400))


@pytest.mark.slow
def test_the_general_boundary_agrees_with_a_calls_or_puts_own():
    paying = MARKET.replace(dividends=[[0.5, 4]])
    call = jt.Vanilla("call", 100, 1, "american")
    for option, market in [(PUT, MARKET), (call, paying), (PUT, paying)]:
        own, general = (jt.exercise_boundary(option, market, region=x) for x in (None, 0))
        early = (own.times < 0.9) & np.isfinite(own.lower if option is call else own.upper)
        early &= (own.times >= 0.5) | (market is MARKET)
        assert early.any()
        for ours, theirs in zip(general, own, strict=True):
            rows = np.flatnonzero(early)
            np.testing.assert_allclose(ours[rows], theirs[rows], rtol=3e-3)


@pytest.mark.slow
def test_a_textbook_boundary_is_the_last_node_that_is_exercised():
    nodes = jt.tree(PUT, MARKET, jt.Binomial(20))
    found = jt.exercise_boundary(PUT, MARKET, jt.Binomial(20))
    highest = [nodes.spot[nodes.exercised & (nodes.step == step)].max() for step in range(8, 20)]
    np.testing.assert_allclose(found.upper[8:], highest)
    assert (found.lower == 0).all()


@pytest.mark.slow
def test_walls_states_and_several_regions():
    plain = jt.exercise_boundary(PUT, MARKET)
    out = jt.exercise_boundary(
        jt.Barrier("put", 100, 1, "down-out", 60, exercise="american"), MARKET
    )
    assert (out.lower[0], out.upper[0]) == pytest.approx((60, float(plain.upper[0])), rel=2e-3)

    dates = {"exercise": "bermudan", "exercise_times": [0.25, 0.5]}
    knock_in = jt.exercise_boundary(jt.Barrier("put", 100, 1, "down-in", 90, **dates), MARKET)
    bermudan = jt.exercise_boundary(jt.Vanilla("put", 100, 1, **dates), MARKET)
    np.testing.assert_allclose(knock_in.upper, [[np.nan] * 2, bermudan.upper], rtol=1e-3)

    # With the rate equal to the yield, a straddle's two boundaries mirror each other.
    straddle, even = (
        jt.Payoff(lambda s: abs(s - 100), 1, "american"),
        MARKET.replace(div_yield=0.05),
    )
    with pytest.warns(jt.AccuracyWarning, match="several ranges"):
        low = jt.exercise_boundary(straddle, even)
    high = jt.exercise_boundary(straddle, even, region=-1)
    np.testing.assert_allclose(low.upper[:350] * high.lower[:350], 100**2, rtol=3e-3)
    with pytest.raises(jt.InputError, match="cannot be exercised early"):
        jt.exercise_boundary(jt.Digital("call", 100, 1), MARKET)


@pytest.mark.slow
def test_the_chance_and_the_time_of_a_knock_out():
    found = jt.stopping(jt.Barrier("call", 100, 1, "down-out", lower=[90, 70]), MARKET)
    for place, level in enumerate(np.log([0.9, 0.7])):
        chance, life = (
            has_reached(level, 1),
            1 - quad(lambda t, x=level: has_reached(x, t), 0, 1)[0],
        )
        assert found.knock_out_chance[place] == pytest.approx(chance, abs=1e-5)
        assert found.life[place] == pytest.approx(life, abs=1e-4)
        assert found.knock_out_time[place] == pytest.approx((life - 1 + chance) / chance, abs=1e-3)
    assert (found.exercise_chance == 0).all() and np.isnan(found.exercise_time).all()

    hazard = jt.stopping(Perishable(0.3, 2), MARKET)
    assert hazard.knock_out_chance == pytest.approx(1 - np.exp(-0.6), abs=1e-5)
    assert hazard.life == pytest.approx((1 - np.exp(-0.6)) / 0.3, abs=1e-5)


@pytest.mark.slow
def test_the_chance_of_exercise():
    bermudan = jt.Vanilla("put", 100, 1, "bermudan", [0.5])
    level = np.log(jt.exercise_boundary(bermudan, MARKET).upper[0] / 100)
    found = jt.stopping(bermudan, MARKET)
    chance = norm.cdf((level - DRIFT / 2) / (0.25 * 0.5**0.5))
    assert (found.exercise_chance, found.exercise_time) == pytest.approx((chance, 0.5), abs=3e-4)

    # Far from its expiry, an option to invest is exercised when the spot first reaches a trigger.
    market, drift = jt.Market(1.5, 0.12, 0.1, 0.04), 0.08 - 0.1**2 / 2
    power = max(np.roots([0.1**2 / 2, drift, -0.12]))
    found = jt.stopping(Invest(1.0, 60), market)
    assert found.exercise_chance == pytest.approx(1, abs=1e-3)
    exact = np.log(power / (power - 1) / 1.5) / drift
    assert abs(found.exercise_time - exact) / 60 < found.error < 0.01


@pytest.mark.slow
def test_an_americans_chances_against_a_walk_through_a_plain_tree():
    def walked(steps):
        (down, up), chances = oracles.branches("crr", steps, 100, 100, 1, 0.05, 0.25, 0.01)
        values = np.maximum(100 - 100 * down**steps * (up / down) ** np.arange(steps + 1), 0)
        chance, life = 0 * values, 1 + 0 * values
        for step in reversed(range(steps)):
            paid = 100 - 100 * down**step * (up / down) ** np.arange(step + 1)
            held, chance, life = (np.correlate(x, chances) for x in (values, chance, life))
            stops = paid > held * np.exp(-0.05 / steps)
            values = np.where(stops, paid, held * np.exp(-0.05 / steps))
            chance, life = np.where(stops, 1, chance), np.where(stops, step / steps, life)
        return chance[0], life[0]

    found = jt.stopping(PUT, MARKET, jt.Binomial(101))
    assert (found.exercise_chance, found.life) == pytest.approx(walked(101), abs=1e-9)
    found, (chance, life) = jt.stopping(PUT, MARKET), np.mean([walked(8000), walked(8001)], 0)
    assert abs(found.exercise_chance - chance) < found.error < 0.01
    assert found.life == pytest.approx(life, abs=2e-4)


PAIR = jt.CorrelatedMarket([100, 100], 0.05, 0.25, 0.5)
SKEW = jt.LocalVol([1], [80, 100, 120], [[0.3, 0.25, 0.22]])
NEVER_KNOCKED_OUT = {
    "asian": (jt.Asian("put", 100, 1, [0.25, 0.5, 0.75, 1], exercise="american"), MARKET, None),
    "lookback": (jt.Lookback("put", None, 1, exercise="american"), MARKET, jt.Binomial(24)),
    "knock-in": (jt.Barrier("put", 100, 1, "down-in", 90, exercise="american"), MARKET, None),
    "assets": (jt.MultiAsset("put", 100, 1, "min", exercise="american"), PAIR, jt.Simplex(12)),
    "markov": (PUT, MARKET, jt.MarkovTrinomial(24, [0.2, 0.25, 0.3])),
    "skew": (PUT, MARKET.replace(vol=SKEW, dividends=[[0.5, 1]]), None),
    "escrow": (PUT, MARKET.replace(dividends=[[0.5, 1]], dividend_model="escrowed"), None),
    "lag": (PUT, MARKET.replace(delivery_lag=0.01), None),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", NEVER_KNOCKED_OUT)
def test_a_change_of_state_is_no_ending(case):
    found = jt.stopping(*NEVER_KNOCKED_OUT[case])
    assert found.knock_out_chance < 1e-9 and 0.2 < found.exercise_chance < 0.99
    assert 0.3 < found.exercise_time < found.life < 1


@pytest.mark.slow
def test_sums_and_lists_of_different_kinds():
    call, put = jt.Vanilla("call", [90, 110], 1), jt.Vanilla("put", [90, 110], 1)
    forward = 100 * np.exp(-0.01) - np.array([90, 110]) * np.exp(-0.05)
    np.testing.assert_allclose(jt.price(call - put, MARKET), forward, atol=1e-5)
    found = jt.greeks(np.array([2, 3]) * (call - put) / 2, MARKET, errors=True)
    np.testing.assert_allclose(found.delta, np.array([1, 1.5]) * np.exp(-0.01), atol=1e-5)
    assert (found.errors.price > 0).all()

    own = Perishable(0.3, 1)
    price, error = jt.estimate([own, sum([call, -put, own])], MARKET)
    alone = 100 * np.exp(-0.31)
    np.testing.assert_allclose(price, [[alone] * 2, forward + alone], atol=1e-4)
    assert (error[1] > error[0]).all()
    slope = jax.grad(lambda size: jt.price(size * own + put, MARKET).sum())(2.0)
    assert slope == pytest.approx(2 * alone, abs=1e-4)
    with pytest.raises(jt.InputError, match="do not broadcast"):
        jt.price([call, call.replace(strike=[1, 2, 3])], MARKET)


BOOKS = [
    jt.Vanilla(["call", "put"], 100, [[1], [2], [3]], "bermudan", [0.5, 1]),
    jt.Vanilla("put", 100, [1, 2], ["european", "american"]),
    jt.Barrier("put", 100, [1, 2], "up-in", upper=120, exercise="american", first_exercise=0.5),
    jt.Digital("call", 100, [1, 2], "asset"),
    jt.Touch([1, 2], "no-touch", lower=80, cash=5),
    jt.Asian("call", 100, [1, 2], [-0.5, 0.5, 1], past_average=98),
    jt.Asian("call", 100, [1, 2], window=[-0.5, 1], past_average=98),
    jt.Lookback("put", None, [1, 2], running_extreme=104),
    jt.MultiAsset("call", 5, [1, 2], "spread"),
    jt.Payoff(jnp.minimum, [1, 2], parameters=[100]),
    Invest(100.0, [1, 2]),
]


@pytest.mark.parametrize("book", BOOKS, ids=lambda book: type(book).__name__)
def test_replace_changes_only_what_it_names_and_indexing_picks_trades(book):
    def same(first, second):
        jax.tree.map(np.testing.assert_array_equal, first, second)

    later = book.replace(expiry=np.asarray(book.expiry) + 1)
    same(later.replace(expiry=book.expiry), book)
    np.testing.assert_array_equal(later.expiry, book.expiry + 1)
    assert np.ravel(book[-1].expiry)[0] == np.max(book.expiry)
    assert [np.ravel(each.expiry)[0] for each in book] == np.ravel(book.expiry).tolist()
    with pytest.raises(jt.InputError, match="expiry is -1"):
        book.replace(expiry=-1)
    with pytest.raises(jt.InputError, match="colour is no term"):
        book.replace(colour=1)


def test_an_index_is_numpys():
    book = jt.Vanilla(["call", "put"], 100, [[1], [2], [3]], "bermudan", [0.5, 1])
    picked = book[np.array([[True, False], [False, False], [False, True]])]
    assert (picked.right.tolist(), picked.expiry.tolist()) == ([1, -1], [1, 3])
    assert picked.exercise.times.tolist() == [0.5, 1]
    assert jt.Market([90, 100], 0.05, 0.2)[1].spot == 100
    with pytest.raises(jt.InputError, match="no book"):
        PUT[0]


@pytest.mark.slow
def test_a_users_contract_is_held_in_risk():
    held = {"product": ["Spoils-Out", None], "quantity": [2, 3], "right": [None, "call"]}
    held |= {"strike": [None, 100], "expiry": [None, 1]}
    options = {"spot": 100, "rate": 0.05, "vol": 0.25, "spot_shifts": [0.1]}
    (pnl,) = jt.risk(held, contracts={"Spoils-Out": Perishable(0.3, 1)}, **options)["pnl"]
    calls = oracles.black_scholes(1, np.array([100, 110]), 100, 1, 0.05, 0.25)
    assert pnl == pytest.approx(2 * 10 * np.exp(-0.3) + 3 * np.diff(calls)[0], abs=1e-4)
    with pytest.raises(jt.InputError, match="one trade's contract"):
        jt.risk(held, contracts={"Spoils-Out": Perishable([0.3, 0.4], 1)}, **options)
