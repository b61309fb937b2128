"""The worked examples print what their pages show, and agree with independent prices."""

import re
import runpy

import jax
import matplotlib.pyplot as plt
import numpy as np
import oracles
import pytest
import QuantLib as ql
from test_docs import ROOT, assert_as_shown, examples

import jaxtree as jt

NAMES = [path.stem for path in sorted(ROOT.glob("examples/*.py"))]


@pytest.mark.parametrize("name", NAMES)
def test_a_page_quotes_its_script(name):
    script = (ROOT / f"examples/{name}.py").read_text()
    excerpts = examples(ROOT / f"docs/examples/{name}.md")
    assert excerpts and [excerpt for excerpt in excerpts if excerpt not in script] == []
    assert not re.search(r"from jaxtree|import jaxtree\.", script)


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    """Run an example as a user would, and give its variables."""

    def run_example(name):
        with jax.enable_x64(False):
            variables = runpy.run_path(f"{ROOT}/examples/{name}.py")
        page = (ROOT / f"docs/examples/{name}.md").read_text("utf-8")
        assert_as_shown(capsys.readouterr().out, re.findall(r"```text\n(.*?)```", page, re.S)[-1])
        assert (tmp_path / f"{name}.png").exists()
        return variables

    monkeypatch.chdir(tmp_path)
    today = ql.Settings.instance().evaluationDate
    yield run_example
    ql.Settings.instance().evaluationDate = today
    plt.close("all")


@pytest.mark.slow
def test_chain_to_barrier(run):
    found = run("chain_to_barrier")
    assert found["fit"].converged and found["fit"].quotes["inside"].all()


@pytest.mark.slow
def test_scenario_grid(run):
    pnl = run("scenario_grid")["pnl"]
    # Far up, the calls that were sold outweigh the shares, and the puts hardly matter.
    call = oracles.black_scholes(1, 120, 105, 67 / 365, 0.04, 0.25)
    assert pnl.iloc[1, -1] == pytest.approx(500 * 20 - 1000 * (call - 2.85) + 1200 - 3100, abs=700)


@pytest.mark.slow
def test_delta_hedging(run):
    found = run("delta_hedging")
    np.testing.assert_allclose(found["spreads"][:, 0], found["rule"], rtol=0.1)
    assert abs(found["profits"](found["right"], 1).mean()) < 0.03


@pytest.mark.slow
def test_from_quantlib(run):
    found = run("from_quantlib")
    np.testing.assert_allclose(found["prices"], found["their_prices"], atol=2e-4)
    for theirs, ours in found["results"].values():
        assert ours == pytest.approx(theirs, rel=1e-3)


@pytest.mark.slow
def test_employee_option(run):
    found = run("employee_option")
    for row, column in [(0, 0), (1, 0), (1, 5), (2, 10)]:
        terms = found["multiples"][column], found["exit_rates"][row, 0]
        exact = oracles.employee_option(50, 10, 3, *terms, rate=0.075, vol=0.3, div_yield=0.025)
        assert found["values"][row, column] == pytest.approx(exact, abs=5e-4)


@pytest.mark.slow
def test_swing(run):
    found = run("swing")
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    process = ql.BlackScholesMertonProcess(
        ql.makeQuoteHandle(30),
        *(ql.YieldTermStructureHandle(ql.FlatForward(today, x, days)) for x in (0.1, 0.05)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.4, days)),
    )
    dates = ql.SwingExercise([today + 30 * month for month in range(1, 13)])
    for rights in (1, 3, 6):
        swing = ql.VanillaSwingOption(ql.VanillaForwardPayoff(ql.Option.Call, 30), dates, 0, rights)
        swing.setPricingEngine(ql.FdSimpleBSSwingEngine(process, 600, 1200))
        assert found["values"][rights - 1] == pytest.approx(swing.NPV(), abs=2e-4 * rights)
    assert found["values"][-1] == pytest.approx(found["calls"].sum(), abs=3e-4)


@pytest.mark.slow
def test_convertible(run):
    found = run("convertible")
    spots, shown = found["spots"], found["shown"]
    np.testing.assert_allclose(found["riskless"][shown], found["quantlib"][0], atol=3e-3)
    swinging = [found["in_quantlib"](100.0, 0.03, steps) for steps in range(2000, 4000, 100)]
    assert found["theirs_rebuilt"][6] == pytest.approx(np.mean(swinging), abs=0.015)
    exact = oracles.convertible(spots, found["terms"]["call_prices"], spread=0.03)
    np.testing.assert_allclose(found["risky"], exact, atol=0.01)

    # A plain tree's decisions have no derivative, so its chances are those of a fixed policy.
    bond, market = found["Convertible"](**found["terms"])[1, 0], found["market"][6]
    smooth, plain = (jt.stopping(bond, market, x) for x in (None, jt.Binomial(32_000)))
    for name in ("exercise_chance", "knock_out_chance"):
        assert abs(getattr(smooth, name) - getattr(plain, name)) < smooth.error
