import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxtree as jt


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jt.Market(100, 0.05, -0.2), "vol is -0.2: give a finite number, zero or more"),
        (lambda: jt.Market([100, -5], 0.05, 0.2), r"spot is -5.*at index 1"),
        (lambda: jt.Market(100, np.nan, 0.2), "rate is nan"),
        (lambda: jt.Market(100, None, 0.2), "rate is None"),
        (lambda: jt.Market("lots", 0.05, 0.2), "spot is 'lots'"),
        (lambda: jt.Market([1, 2], 0.05, [0.1, 0.2, 0.3]), r"spot \(2,\), vol \(3,\)"),
        (lambda: jt.Vanilla("straddle", 100, 1), "right is 'straddle': choose one of call, put"),
        (lambda: jt.Vanilla("put", 100, -1), "expiry is -1"),
        (lambda: jt.Vanilla("put", 100, 1, "asian"), "exercise is 'asian'"),
        (lambda: jt.Vanilla("put", 100, 1, "bermudan"), "without exercise_times"),
        (lambda: jt.Vanilla("put", 100, 1, "american", [0.5]), "exercise_times is given"),
        (
            lambda: jt.Vanilla("put", 100, 1, "bermudan", [0.5, 2]),
            "exercise_times has 2.*expiry, 1",
        ),
        (lambda: jt.Binomial(100, "cox"), "scheme is 'cox': choose one of crr"),
        (lambda: jt.Binomial(2.5), "steps is 2.5"),
        (lambda: jt.Trinomial(10, stretch=0.9), "stretch is 0.9"),
        (lambda: jt.price(jt.Market(1, 0, 0), jt.Vanilla("put", 1, 1)), "give a jaxtree contract"),
        (lambda: jt.analytic.black_scholes("put", 100, 100, 1, 0, -1), "vol is -1"),
    ],
)
def test_bad_input_names_the_field_and_value(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_fx_and_futures_markets():
    call = jt.Vanilla("call", 19, 0.75)
    # Haug, The Complete Guide to Option Pricing Formulas: Black 76 and Garman-Kohlhagen.
    assert jt.price(call, jt.Market.futures(19, 0.1, 0.28)) == pytest.approx(1.7011, abs=1e-4)
    fx = jt.Market.fx(1.56, domestic_rate=0.06, foreign_rate=0.08, vol=0.12)
    assert jt.price(jt.Vanilla("call", 1.6, 0.5), fx) == pytest.approx(0.0291, abs=1e-4)


def test_32_bit_mode_under_jit_is_refused_with_the_line_to_add():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        jax.jit(jt.price)(jt.Vanilla("put", 100, 1), jt.Market(100, 0.05, 0.2))


def test_importing_changes_no_setting_and_help_needs_no_jax():
    script = """
import sys, jaxtree, jaxtree.cli.app
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
from jaxtree import *
assert price and all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", script], check=True)
