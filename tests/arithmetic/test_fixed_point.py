import json
import shutil
import warnings
from itertools import product

import jax
import numpy as np
import oracles
import pytest
from apytypes import APyFixed, OverflowMode, QuantizationMode

import jaxtree as jt
from experiments.fpga import Design
from experiments.fpga.simulation import simulate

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
    with pytest.raises(ValueError, match="word_bits is 40"):
        jt.FixedPoint(40, 20)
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
