"""Real quotes, which are not ours to ship. These tests skip unless the files are at hand."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import jaxtree as jt
from experiments import peers

CHAINS = Path(os.getenv("JAXTREE_CHAINS") or Path(__file__).parents[3] / "shared/chains")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not CHAINS.is_dir(), reason="needs the AAPL chains"),
]


@pytest.mark.parametrize(
    ("files", "count", "spot", "rate", "stamp"),
    [
        ("cboe_legacy_AAPL*.csv", 1398, 202.63, 0.02, "2019-08-25"),
        ("yfinance*.csv", 2122, 255.4600067138672, 0.04, "2025-09-28"),
    ],
)
def test_every_contract_has_a_vol_or_a_true_reason(
    files, count, spot, rate, stamp, command, optimised
):
    done = command(
        "chain", *sorted(CHAINS.glob(files)), "--rate", rate, "--format", "json", env=optimised
    )
    rows = json.loads(done.stdout)
    assert done.returncode == 0 and len(rows) == count and f"{stamp} is a Sunday" in done.stderr
    sign = np.array([1.0 if row["right"] == "call" else -1.0 for row in rows])
    strike, years, mid, vol = (
        np.array([row[k] for row in rows], float) for k in ("strike", "years", "mid", "implied_vol")
    )
    status = np.array([row["status"] for row in rows])
    least = np.maximum(np.where(sign > 0, spot - strike * np.exp(-rate * years), strike - spot), 0)
    expected = np.select(
        [np.isnan(mid), mid < least - 1e-6, mid < least + 1e-6],
        ["no_quote", "below_intrinsic", "no_time_value"],
        "ok",
    )
    assert (status == expected).all()

    ok = status == "ok"
    contracts, market = jt.Vanilla(sign, strike, years, "american"), jt.Market(spot, rate, 0)
    # A chain's vols come from Black's formula and nearby strikes, to within the lattice's error.
    prices, errors = jt.estimate(contracts, market.replace(vol=np.nan_to_num(vol)))
    assert (abs(prices - mid) < errors + 1e-6 * spot)[ok].all()
    searched = jt.implied_vol(mid[ok], contracts[ok], market).vol
    assert abs(jt.price(contracts[ok], market.replace(vol=searched)) - mid[ok]).max() < 1e-6
    assert abs(searched - vol[ok]).max() < 1e-4
    for k in np.flatnonzero(ok)[::40]:
        # QuantLib counts whole days, so time is rescaled to make the life one year.
        scaled = rate * years[k], vol[k] * np.sqrt(years[k])
        theirs = peers.high_precision(sign[k], spot, strike[k], 1, *scaled, 0)
        assert theirs == pytest.approx(mid[k], abs=2e-3)
