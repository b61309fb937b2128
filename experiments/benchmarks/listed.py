"""Listed options, with a smile, a rate curve and dividends, on one core"""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import jaxtree as jt
from experiments import peers
from experiments.harness import (
    COMPARISON,
    compare,
    duration,
    listed_book,
    race,
    rms,
    standard_book,
    table,
)
from experiments.validation.families import FAMILIES


def run(quick: bool) -> Iterator[str]:
    yield in_units_of_qdfp(quick)
    yield along_a_smile(quick)
    yield under_a_skew(quick)
    yield beside_finite_differences(quick)


def in_units_of_qdfp(quick: bool) -> str:
    every = 32 if quick else 1
    puts, flat, exact = standard_book(256 // every)
    options, market, known = listed_book(every)
    quotes, has_vega = known["price"], known["vega"] > 1
    gradient = jax.jit(jax.grad(lambda market: jt.price(puts, market).sum()))
    of_listed = jax.jit(jax.grad(lambda market: jt.price(options, market).sum()))
    pillars = np.geomspace(0.02, 10, 16)
    long_curve = market.replace(rate=jt.Curve(pillars, 0.04 - 0.002 * np.log(pillars + 1)))
    unit, standard, price, greeks, vols, reverse, bucketed, longer = race(
        partial(peers.values, peers.book(peers.qdfp("accurate"), puts, flat)),
        lambda: jt.price(puts, flat),
        lambda: jt.price(options, market),
        lambda: jt.greeks(options, market),
        lambda: jt.implied_vol(quotes, options, market).vol,
        lambda: gradient(flat),
        lambda: of_listed(market),
        lambda: of_listed(long_curve),
        rounds=1 if quick else 25,
    )
    misses = price.result - quotes
    rows = [
        ("Standard book, price", standard, f"RMS {rms(standard.result - exact):.1e}"),
        ("Listed book, price", price, f"RMS {rms(misses):.1e}, worst {abs(misses).max():.1e}"),
        ("Listed book, Greeks", greeks, f"vega RMS {rms(greeks.result.vega - known['vega']):.1e}"),
        (
            "Listed book, implied vol",
            vols,
            f"worst {abs(vols.result - market.vol)[has_vega].max():.1e} where vega > 1",
        ),
        ("Standard book, `jit(grad)`", reverse, f"{reverse.seconds / standard.seconds:.1f} prices"),
        ("Listed book, `jit(grad)`", bucketed, f"{bucketed.seconds / price.seconds:.0f} prices"),
        ("The same, 16 pillars", longer, f"{longer.seconds / price.seconds:.0f} prices"),
    ]
    return table(
        ("Work", "Per option", f"QdFp ({duration(unit.seconds / len(quotes))})", "", "Compile"),
        [
            (
                work,
                duration(t.seconds / len(quotes)),
                f"{t.seconds / unit.seconds:.2f}",
                note,
                f"{t.first:.1f} s",
            )
            for work, t, note in rows
        ],
    )


def along_a_smile(quick: bool) -> str:
    """American puts of one expiry with three dividends, beside the same in books of 64."""
    strikes, random = np.linspace(43, 170, 320 if quick else 1024), np.random.default_rng(0)
    logs = np.log(strikes / 100)
    smile = 0.25 + 0.13 * (np.hypot(logs, 0.2) - 0.2 - 0.6 * logs)
    puts = jt.Vanilla("put", strikes, 0.75, "american")
    listed = jt.Market(100, 0.04, smile, dividends=[[0.11, 1], [0.37, 1], [0.63, 1]])
    standard = peers.book(peers.qdfp("accurate"), *standard_book(8 if quick else 256)[:2])

    def one_by_one(market: jt.Market) -> np.ndarray:
        parts = zip(strikes.reshape(-1, 64), market.vol.reshape(-1, 64), strict=True)
        books = ((jt.Vanilla("put", k, 0.75, "american"), market.replace(vol=v)) for k, v in parts)
        return np.concatenate([jt.price(*book) for book in books])

    rows = []
    for vols, scatter in (("On a smooth smile", 0.0), ("0.2 points off it, at random", 0.002)):
        market = listed.replace(vol=smile + scatter * random.normal(size=len(smile)))
        unit, shared, alone, greeks = race(
            partial(peers.values, standard),
            partial(jt.price, puts, market),
            partial(one_by_one, market),
            partial(jt.greeks, puts, market),
            rounds=1 if quick else 15,
        )
        each = [timing.seconds / len(strikes) for timing in (shared, alone, greeks)]
        lead = [f"{unit.seconds / len(standard) / seconds:.1f}x" for seconds in each]
        cells = [f"{duration(seconds)}, {x}" for seconds, x in zip(each, lead, strict=True)]
        apart = abs(shared.result - alone.result).max()
        rows.append((vols, *cells, f"{apart:.1e}", f"{shared.first:.1f} s"))
    qdfp = duration(unit.seconds / len(standard))
    header = f"Vols (QdFp: {qdfp})", "Price", "Each alone", "Greeks", "Most apart", "Compile"
    return table(header, rows)


def under_a_skew(quick: bool) -> str:
    """The same American puts, each with its own expiry, under a flat vol and a skewed local vol."""
    trades = FAMILIES["skewed_vanilla"].trades(seed=1)[: 4 if quick else 64]
    strikes, expiries = (np.array([each[name] for each in trades]) for name in ("strike", "expiry"))
    puts = jt.Vanilla("put", strikes, expiries, "american")
    markets = [jt.Market(100, 0.04, vol) for vol in (0.25, jt.LocalVol(**trades[0]["vol"]))]
    rows = []
    for work, measure in (("Price", jt.price), ("Greeks", jt.greeks)):
        flat, skewed = race(*(partial(measure, puts, each) for each in markets), rounds=15)
        times = (duration(each.seconds / len(trades)) for each in (flat, skewed))
        rows.append((work, *times, f"{skewed.seconds / flat.seconds:.1f}", f"{skewed.first:.0f} s"))
    return table(("American put", "Flat vol", "Skewed", "Ratio", "Compile"), rows)


def beside_finite_differences(quick: bool) -> str:
    """On a sample of the book, with the peer's grid doubled until its error is as small as ours."""
    options, market, known = listed_book(101 if quick else 11)
    rows = []
    for size in (100,) if quick else (400, 800, 1600, 3200, 6400):
        theirs = peers.listed(options, market, size)
        pair = race(partial(jt.price, options, market), partial(peers.values, theirs), rounds=1)
        peer = f"Finite differences, {size:,} × {size:,}"
        rows.append(compare(f"{len(theirs)} of the listed book", peer, *pair, known["price"]))
        ours, peers_error = (rms(np.asarray(each.result) - known["price"]) for each in pair)
        if peers_error <= ours:
            break
    return table(COMPARISON, rows)
