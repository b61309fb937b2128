import json
import random
import shutil
import warnings
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from apytypes import APyFixed, OverflowMode, QuantizationMode

import jaxtree as jt
from experiments.fpga import Design
from experiments.fpga.simulation import simulate
from jaxtree.arithmetic import wide_words

WIDE = jt.FixedPoint(32, 20)
MODES = {
    "truncate": QuantizationMode.TRN,
    "half_up": QuantizationMode.RND,
    "half_even": QuantizationMode.RND_CONV,
}


def apytypes_tree(rounding, overflow, strike):
    """A whole 12-step American put tree in 10.4 words and 6.4 weights, where ties are common."""
    fit = OverflowMode.SAT if overflow == "saturate" else OverflowMode.WRAP

    def word(exact, mode=QuantizationMode.RND_CONV, int_bits=6):
        return exact.cast(int_bits=int_bits, frac_bits=4, quantization=mode, overflow=fit)

    def host(amount, int_bits=6):
        return word(APyFixed.from_float(amount, int_bits=20, frac_bits=60), int_bits=int_bits)

    (down, up), chances = oracles.branches("crr", 12, 20, strike, 1, -0.5, 0.2, -0.5)
    weights = [host(np.exp(0.5 / 12) * chance, 2) for chance in chances]
    tables = [
        [host(strike - 20 * up**k * down ** (n - k)) for k in range(n + 1)] for n in range(13)
    ]
    slices = [[host(max(strike - 20 * up**k * down ** (12 - k), 0)) for k in range(13)]]
    for table in reversed(tables[:-1]):
        held = (
            weights[0] * a + weights[1] * b
            for a, b in zip(slices[-1], slices[-1][1:], strict=False)
        )
        slices.append([max(word(x, MODES[rounding]), e) for x, e in zip(held, table, strict=True)])
    return [[round(float(x) * 16) for x in row] for row in slices]


@pytest.mark.parametrize(("overflow", "rounding"), list(product(("saturate", "wrap"), MODES)))
def test_every_word_matches_apytypes(rounding, overflow):
    fixed = jt.FixedPoint(10, 4, rounding, overflow, weight_bits=6)
    market = jt.Market(20, -0.5, 0.2, -0.5)  # a negative rate makes the accumulator overflow
    for strike in (21, 41.5):
        with warnings.catch_warnings(record=True, action="always") as caught:
            vectors = jt.golden_vectors(
                jt.Vanilla("put", strike, 1, "american"), market, jt.Binomial(12), fixed
            )
        assert any("overflowed" in str(warning.message) for warning in caught) == (strike > 40)
        lowest = vectors.slices.shape[1] // 2  # the root, from which each step's shift leads on
        for words, expected, shift in zip(
            vectors.slices[::-1],
            apytypes_tree(rounding, overflow, strike)[::-1],
            [*vectors.shifts[::-1], 0],
            strict=True,
        ):
            assert words[lowest : lowest + len(expected)].tolist() == expected
            lowest += shift
        assert vectors.price == vectors.slices[-1, vectors.slices.shape[1] // 2] / 16


@pytest.mark.skipif(not shutil.which("iverilog"), reason="needs Icarus Verilog")
@pytest.mark.parametrize(
    ("fixed", "lanes", "bank"),
    [
        (WIDE, 1, 4096),
        (jt.FixedPoint(24, 12, weight_bits=16), 3, 64),
        (jt.FixedPoint(12, 3, "truncate", weight_bits=9), 4, 16),
        (jt.FixedPoint(16, 7, "half_up"), 2, 32),
    ],
    ids=["32", "24", "12", "16"],
)
def test_the_verilog_pipeline_matches_every_word(fixed, lanes, bank, tmp_path):
    put = jt.MultiAsset("put", 42, 1, "min", exercise="american")
    market = jt.CorrelatedMarket([40, 41], 0.08, [0.2, 0.3], 0.5)
    vectors = jt.golden_vectors(put, market, jt.Simplex(16), fixed)
    vectors.write_hex(tmp_path)
    cycles = Design(16, lanes, bank=bank).cycles()
    assert simulate(tmp_path, lanes, bank) == (816, 0, cycles, vectors.price)
    spoilt = vectors.slices.copy()
    spoilt[-1, 2, 2] += 1
    vectors._replace(slices=spoilt).write_hex(tmp_path)
    assert simulate(tmp_path).mismatches == 1


@pytest.mark.slow
def test_the_standard_book_in_32_bits(standard_book):
    puts = jt.Vanilla("put", 100, standard_book["expiry"], "american")
    market = jt.Market(*(standard_book[name] for name in ("spot", "rate", "vol", "div_yield")))
    fixed, exact = (
        jt.price(puts, market, jt.Binomial(500), arithmetic=each) for each in (WIDE, None)
    )
    assert 0 < abs(fixed - exact).max() < 5e-4 and (fixed * 2**20 % 1 == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "lattice"),
    [
        (
            jt.Barrier(
                "put", 100, 1, "down-in", 90, rebate=1, exercise="american", window=[0.2, 0.8]
            ),
            jt.Trinomial(20),
        ),
        (
            jt.Barrier(
                "put", 100, 1, "down-out", 90, rebate=1, exercise="american", monitoring_times=[0.5]
            ),
            jt.Binomial(20),
        ),
        (
            jt.Asian(
                "put", 100, 1, [0.25, 0.5, 1], exercise="american", grid=np.arange(30, 300, 5)
            ),
            jt.Binomial(20),
        ),
        (
            jt.MultiAsset("put", 100, 1, "min", exercise="bermudan", exercise_times=[0.5]),
            jt.Simplex(6),
        ),
    ],
    ids=["knock-in", "dated", "asian", "simplex"],
)
def test_path_state_and_several_assets(terms, lattice):
    several = jt.CorrelatedMarket([100, 95, 105], 0.05, 0.2, 0.3)
    market = several if terms.several_assets else jt.Market(100, 0.05, 0.25)
    fine, coarse = jt.price(terms, market, lattice, arithmetic=jt.FixedPoint([32, 18], [20, 6]))
    exact = jt.price(terms, market, lattice)
    assert abs(fine - exact) < 2e-5 < abs(coarse - exact) < 0.1 and coarse * 64 % 1 == 0


def test_refusals_and_overflow_under_jit():
    put, market, tree = jt.Vanilla("put", 100, 1), jt.Market(100, 0.05, 0.2), jt.Binomial(4)
    for arguments, message in [
        ((put, market), "the Accurate lattice"),
        ((jt.Lookback("put", None, 1), market, tree), "Lookback contracts"),
        ((put, jt.Market(100, 0, 0.2, dividends=[[0.5, 1]]), tree), "dividends"),
    ]:
        with pytest.raises(ValueError, match=message):
            jt.price(*arguments, arithmetic=WIDE)
    with pytest.raises(ValueError, match="word_bits is 65"):
        jt.FixedPoint(65, 20)
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda m: jt.price(put, m, tree, arithmetic=WIDE))(market)
    prices = jax.jit(lambda m: jt.price(put, m, tree, arithmetic=jt.FixedPoint(16, [8, 12])))(
        market
    )
    assert np.isnan(prices).tolist() == [False, True]


@pytest.mark.slow
def test_quantize_names_a_format_that_price_then_meets(command, tmp_path):
    (tmp_path / "book.csv").write_text(
        "right,exercise,spot,strike,expiry,rate,vol\nput,american,100,110,1,0.05,0.2\n"
    )
    shared = ["book.csv", "--lattice", "crr", "--steps", 20, "--format", "json"]
    done = command("quantize", *shared, "--tolerance", 0.01, "--plot", "bits.png", "--hex", "hex")
    flags = done.stderr.partition(" is ")[2].partition(",")[0].split()
    manifest = json.loads((tmp_path / "hex/row-2/manifest.json").read_text())
    narrower = [row for row in json.loads(done.stdout) if row["word_bits"] < manifest["word_bits"]]
    assert narrower and all(row[mode] > 0.01 for row in narrower for mode in MODES)

    tree = oracles.branches("crr", 20, 100, 110, 1, 0.05, 0.2, 0)
    exact = oracles.full_tree(
        lambda s: np.maximum(110 - s, 0), 100, *tree, np.exp(-0.0025), 20, range(20)
    )
    (row,) = json.loads(command("price", *shared, *flags).stdout)
    assert row["price"] == manifest["price"] == pytest.approx(exact, abs=0.01)
    assert (
        json.loads(command("price", *shared, "--arithmetic", "16.12").stdout)[0]["status"]
        == "overflow"
    )


def datapath(weights, words, fixed):
    """One node, in Python's integers: its word, and whether it overflowed."""
    shift, half = int(fixed.weight_frac_bits), 1 << int(fixed.word_bits) - 1
    total = sum(int(weight) * int(word) for weight, word in zip(weights, words, strict=True))
    exact, rest = divmod(total, 1 << shift)
    tie = 1 << shift - 1
    exact += [False, rest >= tie, rest > tie or (rest == tie and exact % 2)][int(fixed.rounding)]
    if fixed.overflow == "wrap":
        return (exact + half) % (2 * half) - half, not -half <= exact < half
    return min(max(exact, -half), half - 1), not -half <= exact < half


@pytest.mark.parametrize(("overflow", "rounding"), list(product(("saturate", "wrap"), MODES)))
def test_wide_words_match_pythons_integers(rounding, overflow):
    draw = random.Random(1)
    for bits, weight_bits, shift in [(64, 64, 62), (64, 6, 1), (63, 40, 22), (33, 64, 45)]:
        fixed = jt.FixedPoint(bits, 0, rounding, overflow, weight_bits, shift)
        fixed, half = jax.tree.map(jnp.asarray, fixed), 1 << bits - 1
        words = [
            [draw.choice([-half, half - 1, draw.randrange(-half, half) >> k]) for k in range(60)]
            for _ in range(3)
        ]
        # The host's weights are floats, and so have 53 bits.
        most = 1 << weight_bits - 1
        weights = [[float(draw.randrange(-most, most) >> k) for k in range(60)] for _ in range(3)]
        found = fixed.weigh(
            [jnp.array(row) / 2**shift for row in weights],
            [wide_words.packed(jnp.array(row), False) for row in words],
        )
        columns = zip(zip(*weights, strict=True), zip(*words, strict=True), strict=True)
        expected = [datapath(*column, fixed) for column in columns]
        pairs = zip(fixed.words(found).tolist(), fixed.taint(found).tolist(), strict=True)
        assert list(pairs) == expected


@pytest.mark.slow
@pytest.mark.parametrize("bits", [24, 64])
def test_a_bermudans_vectors_follow_from_their_tables(bits, tmp_path):
    put, market = jt.Vanilla("put", 105, 1, "bermudan", [0.25, 0.5]), jt.Market(100, 0.05, 0.25)
    fixed = jt.FixedPoint(bits, bits - 9)
    vectors = jt.golden_vectors(put, market, jt.Binomial(8), fixed)
    table, lowest = vectors.tables["exercise"], -(1 << bits - 1)
    assert (table > lowest).any(1).sum() == 2
    for step, (weights, shift) in enumerate(zip(vectors.weights, vectors.shifts, strict=True)):
        later, words = vectors.slices[step : step + 2].tolist()
        for node in range(1, len(words) - 1):
            held, _ = datapath(weights, later[node + shift :][:2], fixed)
            assert words[node] == max(held, table[step, node])
    exact = float(jt.price(put, market, jt.Binomial(8)))
    assert vectors.price == pytest.approx(exact, abs=max(2.0 ** (13 - bits), 1e-13))
    vectors.write_hex(tmp_path)
    assert f"{1 << bits - 1:x}" in (tmp_path / "exercise.hex").read_text().split()


@pytest.mark.slow
def test_wide_words_serve_every_product_and_overflow_alike():
    market, pair = jt.Market(100, 0.05, 0.25), jt.CorrelatedMarket([100, 95], 0.05, 0.2, 0.3)
    knock_in = jt.Barrier("put", 100, 1, "down-in", 90, rebate=1, exercise="american")
    asian = jt.Asian("put", 100, 1, [0.5, 1], exercise="american", grid=np.arange(30, 300, 5))
    for trade in [
        (knock_in, market, jt.Trinomial(10)),
        (asian, market, jt.Binomial(10)),
        (jt.MultiAsset("put", 100, 1, "min", exercise="american"), pair, jt.Simplex(6)),
    ]:
        wide, short = jt.price(*trade, arithmetic=jt.FixedPoint([64, 20], [52, 8]))
        assert wide == pytest.approx(float(jt.price(*trade)), abs=1e-12)
        assert short == jt.price(*trade, arithmetic=jt.FixedPoint(20, 8))
    with pytest.warns(jt.AccuracyWarning, match="overflowed"):
        jt.price(knock_in, market, jt.Trinomial(10), arithmetic=jt.FixedPoint([64, 20], [60, 8]))


def test_delta_and_gamma_come_from_three_words():
    put, market = jt.Vanilla("put", 105, 1, "american"), jt.Market(100, 0.05, 0.25)
    fixed, lattice = jt.FixedPoint(16, 7), jt.Binomial(12)
    vectors = jt.golden_vectors(put, market, lattice, fixed)
    middle = vectors.slices.shape[1] // 2
    spots = 100 * np.exp(2 * 0.25 / 12**0.5 * np.arange(-1, 2))
    parabola = np.polyfit(spots - 100, vectors.slices[-1, middle - 1 : middle + 2] / 2**7, 2)
    found = jt.greeks(put, market, lattice, arithmetic=fixed)
    assert (found.gamma / 2, found.delta, found.price) == pytest.approx(parabola, rel=1e-9)
    assert np.isnan([found.vega, found.rho, found.theta]).all()


@pytest.mark.slow
def test_quantize_takes_the_flags_of_price_and_goes_past_32_bits(command, tmp_path):
    (tmp_path / "book.csv").write_text("symbol\nXYZ280121P00110000\n")
    flags = [
        "book.csv",
        "--as-of",
        "2027-01-21",
        "--spot",
        "XYZ=100",
        "--rate",
        "5%",
        "--vol",
        "20%",
        "--format",
        "json",
    ]
    flags += ["--lattice", "boyle", "--stretch", "1.5", "--steps", "10"]
    done = command("quantize", *flags, "--tolerance", 1e-10)
    found = done.stderr.partition("1e-10 is ")[2].partition(",")[0].split()
    assert done.returncode == 0 and 32 < float(found[1]) < 64
    exact, fixed = (json.loads(command("price", *flags, *x).stdout)[0] for x in ([], found))
    assert 0 < abs(fixed["price"] - exact["price"]) <= 1e-10
