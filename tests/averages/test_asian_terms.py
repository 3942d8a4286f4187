"""What an Asian accepts and refuses, and how it combines with other terms. Nothing here compiles a price."""

import pickle

import numpy as np
import pytest

import odhaq_jax as oj

CALL, TIMES = oj.Call(100.0, 1.0), [0.5, 1.0]
ASIAN, BASKET = oj.Asian(CALL, TIMES, [98.0]), oj.Asian(oj.BasketPut(100.0, 1.0), TIMES)
HESTON, PAIR = oj.Heston(0.04, 1.0, 0.04, 0.5, -0.7), oj.Market([100.0, 100.0])


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ((CALL, [0.5, 0.25]), "increasing order"),
        ((CALL, [0.5, 0.5]), "each once"),
        ((CALL, [0.5, 1.01]), "after the maturity"),
        ((oj.Call(100.0, [0.75, 1.0]), TIMES), "after the maturity"),
        ((CALL, [-0.1, 0.5]), "earlier fixings as past"),
        ((CALL, np.linspace(0, 1, 261)), "limit is 260"),
        ((CALL, []), "at least one fixing"),
        ((CALL, 12), "times must be a list"),
        ((CALL, [0.5, np.nan]), "times must be finite"),
        ((CALL, np.array(["2025-01-02"], "datetime64[D]")), "not a date"),
        ((CALL, TIMES, 98.0), "past must be a list"),
        ((CALL, TIMES, [-98.0]), "past fixings"),
        ((ASIAN, TIMES), "got an Asian"),
        ((oj.Cash(1.0, 1.0), TIMES), "got Cash"),
        ((oj.KnockIn(CALL, 110.0), TIMES), r"write KnockIn\(Asian"),
    ],
)
def test_bad_terms_are_named(arguments, reason):
    with pytest.raises(ValueError, match=reason):
        oj.Asian(*arguments)


def test_rounding_may_put_the_last_fixing_late_and_a_spread_may_have_fixed_below_zero():
    assert oj.Asian(CALL, [0.5, 1 + 1e-12]).times[-1] > 1
    assert oj.Asian(oj.Spread(0.0, 1.0), TIMES, [-3.0]).past == -3


@pytest.mark.parametrize(
    "term", [oj.Digital, lambda each: oj.Capped(each, 5.0), lambda each: oj.Cash(1.0, 1.0) - 2 * each]
)
def test_a_term_means_the_same_inside_and_outside(term):
    assert repr(oj.Asian(term(CALL), TIMES, [98.0]).parts()) == repr(term(ASIAN).parts())


def test_an_asian_prints_as_its_call_and_survives_pickling():
    for copy in eval(repr(ASIAN), {"Asian": oj.Asian, "Call": oj.Call}), pickle.loads(pickle.dumps(ASIAN)):
        assert (copy.strike, copy.times.tolist(), copy.past.tolist()) == (100, TIMES, [98])


@pytest.mark.parametrize("method", [None, oj.MonteCarlo(1000)])
@pytest.mark.parametrize(
    ("model", "name"),
    [
        (HESTON, "Heston"),
        (oj.Bates(0.04, 1.0, 0.04, 0.5, -0.7, 1.0, -0.1, 0.1), "Bates"),
        (oj.Copula([oj.GBM(0.2), oj.GBM(0.3)], 0.5), "Copula"),
        (oj.FactorModel([oj.GBM(0.2)], HESTON, 0.0), "Heston"),
    ],
)
def test_models_with_no_law_between_two_dates_are_refused(model, name, method):
    with pytest.raises(ValueError, match=f"{name} gives no law between two dates"):
        oj.price(model, ASIAN, oj.Market([100.0] * model.n_assets), method=method)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda gbm: oj.price(gbm, BASKET, PAIR, method=oj.Fourier()), "on one asset"),
        (lambda gbm: oj.price(gbm, BASKET, PAIR, method=oj.Conditioning(oj.Smolyak(3))), "rules of its own"),
        (lambda gbm: oj.optimal_damping(gbm, ASIAN, PAIR), "no damping"),
        (lambda gbm: oj.greeks(gbm, oj.Asian(oj.PutOnMin(100.0, 1.0), TIMES), PAIR), "no gamma"),
        (
            lambda gbm: oj.price(oj.FactorModel([oj.GBM(0.2)] * 2, oj.CGMY(1.0, 5.0, 5.0, 0.5), 1.0), BASKET, PAIR),
            "no exact sampling",
        ),
    ],
)
def test_what_no_method_can_do_is_refused(call, reason):
    with pytest.raises(ValueError, match=reason):
        call(oj.GBM([0.2, 0.3], 0.5))
