"""Small trees, node by node."""

import json
from itertools import product

import numpy as np
import oracles
import pytest

import jaxtree as jt

MARKET = jt.Market(100, 0.05, 0.3, 0.02)
HULL = "--right put --exercise american --spot 50 --strike 52 --expiry 2 --rate 5% --steps 2"


def rows(nodes, step, state=None):
    return (nodes.step == step) & (state is None or nodes.state == state)


def test_the_two_step_put_of_the_textbooks(command, tmp_path):
    arguments = ["tree", *HULL.split(), "--up", 1.2, "--down", 0.8]
    root, low, high, *last = json.loads(command(*arguments, "--format", "json").stdout)
    assert (root["step"], round(root["value"], 4), root["exercised"]) == (0, 5.0896, False)
    assert (low["spot"], low["value"], low["exercised"]) == pytest.approx((40, 12, True))
    assert (high["spot"], round(high["value"], 4)) == pytest.approx((60, 1.4148))
    assert root["p_up"] == pytest.approx((np.exp(0.05) - 0.8) / 0.4)
    assert [row["value"] for row in last] == pytest.approx([20, 4, 0])
    assert last[0]["p_up"] is low["shares"] is None

    lines = command(*arguments, "--plot", "tree.png").stdout.splitlines()
    assert [line.split() for line in lines[7:11]] == [
        *(["50", "48"], ["5.0896", "4.0000"], ["40"], ["12.0000*"])
    ]
    assert (tmp_path / "tree.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--vol 0.2 --steps 51", "at most 50"),
        ("--vol 0.2 --up 1.2", "--vol has no use"),
        ("--up 1.02", "the forward grows by 1.05127"),
        ("--vol 0.2 --lower 40", "lower has no bearing on this vanilla"),
        ("--vol 0.2 --lattice accurate --steps 8", "give a Binomial"),
    ],
)
def test_refusals(command, flags, message):
    done = command("tree", *HULL.split(), *flags.split())
    assert (done.returncode, done.stdout) == (2, "") and message in done.stderr


@pytest.mark.parametrize(
    ("scheme", "steps"),
    [
        ("tian", 5),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [("jarrow_rudd_equal", 50), ("leisen_reimer", 7), ("boyle", 50)]
        ),
    ],
)
def test_every_node_is_that_of_a_plain_tree(scheme, steps):
    lattice = (jt.Trinomial if scheme == "boyle" else jt.Binomial)(steps, scheme)
    nodes = jt.tree(jt.Vanilla("put", 105, 1, "american"), MARKET, lattice)
    factors, chances = oracles.branches(scheme, steps, 100, 105, 1, 0.05, 0.3, 0.02)
    values, discount, width = None, np.exp(-0.05 / steps), len(factors) - 1
    for step in reversed(range(steps + 1)):
        own, ups = rows(nodes, step), np.arange(width * step + 1)
        spots = 100 * factors[0] ** step * (factors[1] / factors[0]) ** ups
        np.testing.assert_allclose(nodes.spot[own], spots, rtol=1e-11)
        held = 0 * spots if values is None else discount * np.correlate(values, chances)
        if values is not None:
            np.testing.assert_array_equal(nodes.exercised[own], 105 - spots > held)
            np.testing.assert_allclose(nodes.p_up[own], chances[-1])
            shares, bond, kept = nodes.shares[own], nodes.bond[own], ~nodes.exercised[own]
            assert np.isnan(shares[~kept]).all()
            misses = [
                shares * np.exp(0.02 / steps) * spots * factor + bond / discount - values[ups + k]
                for k, factor in enumerate(factors)
            ]
            # Two branches are replicated. What three leave has no mean, and no part in the spot.
            left = misses if width == 1 else np.array([chances, factors * chances]) @ misses
            np.testing.assert_allclose(np.array(left)[:, kept], 0, atol=1e-8)
        values = np.maximum(held, 105 - spots)
        np.testing.assert_allclose(nodes.value[own], values, atol=1e-9)
    paid = nodes.exercised | (nodes.step == steps)
    assert (nodes.state_price * nodes.value)[paid].sum() == pytest.approx(values[0])


@pytest.mark.slow
def test_the_states_of_a_knock_in():
    terms, lattice = {"exercise": "bermudan", "exercise_times": [0.5]}, jt.Binomial(4)
    knock_in = jt.Barrier("put", 105, 1, "down-in", lower=90, **terms)
    nodes = jt.tree(knock_in, MARKET, lattice)
    plain = jt.tree(jt.Vanilla("put", 105, 1, **terms), MARKET, lattice)
    hit = nodes.state == "hit"
    for name in ("value", "exercised", "shares"):
        np.testing.assert_allclose(getattr(nodes, name)[hit], getattr(plain, name)[1:], atol=1e-12)
    assert plain.step[plain.exercised].tolist() == [2] and not nodes.knocked_out.any()
    assert nodes.state[0] == "not hit"
    assert nodes.value[0] == pytest.approx(jt.price(knock_in, MARKET, lattice))
    # One who arrives at the barrier holds the plain option from then on.
    arrives = rows(nodes, 1, "not hit") & (nodes.node == 0)
    assert nodes.shares[arrives] == pytest.approx(plain.shares[1])

    out = jt.tree(jt.Barrier("call", 90, 1, "up-out", upper=110, rebate=1), MARKET, lattice)
    np.testing.assert_array_equal(out.knocked_out, (out.spot > 110) & (out.step < 4))


@pytest.mark.slow
def test_the_states_of_an_asian_are_the_averages_of_its_paths():
    asian, lattice = jt.Asian("call", 100, 1, [1 / 3, 2 / 3, 1]), jt.UpDown(3, 1.2, 0.85)
    nodes, up = jt.tree(asian, jt.Market(100, 0.05, 0), lattice), (np.exp(0.05 / 3) - 0.85) / 0.35
    price = 0
    for moves in product([0, 1], repeat=3):
        spots = 100 * np.cumprod(np.where(moves, 1.2, 0.85))
        paid = max(spots.mean() - 100, 0)
        price += np.exp(-0.05) * np.prod(np.where(moves, up, 1 - up)) * paid
        own = rows(nodes, 3) & (nodes.node == sum(moves))
        assert abs(nodes.state[own] - spots[:2].mean()).min() < 0.3
        assert np.interp(spots[:2].mean(), nodes.state[own], nodes.value[own]) == pytest.approx(
            paid
        )
    assert nodes.value[0] == pytest.approx(price) and len(nodes.step) < 100
    assert "step 3" in str(nodes)
