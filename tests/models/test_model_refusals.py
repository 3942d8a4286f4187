import jax
import numpy as np
import pytest

import odhaq_jax as oj

VALID = {
    oj.GBM: {"sigma": [0.2, 0.3, 0.4]},
    oj.VarianceGamma: {"sigma": [0.2, 0.3], "theta": -0.1, "nu": 0.3},
    oj.NIG: {"alpha": 5.0, "beta": [-3.0, 1.0], "delta": 0.2},
    oj.Merton: {"sigma": [0.2, 0.3], "jump_intensity": 1.0, "jump_mean": -0.1, "jump_std": 0.1},
    oj.Kou: {"sigma": [0.2], "jump_intensity": 1.0, "p_up": 0.3, "eta_up": 20.0, "eta_down": 10.0},
    oj.CGMY: {"C": 1.0, "G": 5.0, "M": 5.0, "Y": 0.5},
    oj.Heston: {"v0": 0.04, "kappa": 1.0, "theta": 0.04, "vol_of_vol": 0.5, "rho": -0.7},
    oj.Bates: {"v0": 0.04, "kappa": 1.0, "theta": 0.04, "vol_of_vol": 0.5, "rho": -0.7}
    | {"jump_intensity": 0.3, "jump_mean": -0.1, "jump_std": 0.1},
    oj.Copula: {"margins": [oj.GBM(0.2), oj.NIG(5.0, -1.0, 0.2)], "corr": 0.5},
    oj.FactorModel: {"own": [oj.GBM(0.2), oj.GBM(0.3)], "common": oj.NIG(5.0, -1.0, 0.2), "loadings": [1.0, 0.5]},
}
MISTAKES = [
    (oj.GBM, "sigma", [0.2, -0.1, 0.1], "sigma must not be negative"),
    (oj.GBM, "sigma", [0.2, np.nan], "sigma must be finite"),
    (oj.GBM, "sigma", [], "sigma must cover 1 to"),
    (oj.GBM, "sigma", [0.2] * 201, "sigma must cover 1 to 200"),
    (oj.GBM, "sigma", [[0.2]], "sigma must be a number or a list"),
    (oj.GBM, "corr", -0.9, "corr must be positive semidefinite"),
    (oj.GBM, "corr", 1.2, "between -1 and 1"),
    (oj.GBM, "corr", np.eye(2), "corr must be 3 by 3"),
    (oj.GBM, "corr", 2 * np.eye(3), "ones on its diagonal"),
    (oj.GBM, "corr", np.tri(3), "corr must be symmetric"),
    (oj.VarianceGamma, "nu", 0.0, "nu must be positive"),
    (oj.VarianceGamma, "nu", [0.1, 0.2], "nu must be one number"),
    (oj.VarianceGamma, "theta", [0.1] * 3, "theta has 3 entries for 2 assets"),
    (oj.VarianceGamma, "theta", 4.0, "forward"),
    (oj.NIG, "alpha", 3.0, "must exceed beta' Delta beta"),
    (oj.NIG, "alpha", 3.5, "forward"),
    (oj.NIG, "delta", 0.0, "delta must be positive"),
    (oj.NIG, "Delta", [[1, 2], [2, 1]], "Delta must be positive definite"),
    (oj.NIG, "drift", "none", "drift must be"),
    (oj.Merton, "jump_intensity", -1.0, "jump_intensity must not be negative"),
    (oj.Merton, "jump_std", [0.1, -0.1], "jump_std must not be negative"),
    (oj.Merton, "jump_mean", [0.1] * 3, "jump_mean has 3 entries"),
    (oj.Merton, "jump_corr", 1.5, "jump_corr entries"),
    (oj.Kou, "sigma", [0.2, 0.3], "sigma must be one number"),
    (oj.Kou, "p_up", 1.1, "p_up must lie between"),
    (oj.Kou, "eta_up", 1.0, "eta_up must exceed 1"),
    (oj.Kou, "eta_down", 0.0, "eta_down must be positive"),
    (oj.CGMY, "C", 0.0, "C must be positive"),
    (oj.CGMY, "G", -1.0, "G must be positive"),
    (oj.CGMY, "M", 0.9, "M must exceed 1"),
    (oj.CGMY, "Y", 2.0, "Y must be below 2"),
    (oj.Heston, "v0", -0.01, "v0 must not be negative"),
    (oj.Heston, "kappa", None, "kappa must be one number"),
    (oj.Heston, "rho", -1.01, "rho must lie between"),
    (oj.FactorModel, "own", [oj.GBM([0.2, 0.3])], "own must list models of one asset"),
    (oj.Bates, "rho", 1.5, "rho must lie between"),
    (oj.Bates, "jump_std", -0.1, "jump_std must not be negative"),
    (oj.FactorModel, "own", [], "own must list models"),
    (oj.FactorModel, "common", 0.2, "common must list models"),
    (oj.FactorModel, "loadings", [1.0] * 3, "loadings has 3 entries"),
    (oj.FactorModel, "loadings", np.ones((2, 2)), "loadings must be 2 by 1"),
    (oj.FactorModel, "loadings", None, "loadings must be numbers"),
    (oj.FactorModel, "loadings", [1.0, 6.5], "forward is infinite"),
]


@pytest.mark.parametrize(("kind", "name", "value", "message"), MISTAKES)
def test_a_bad_parameter_is_named(kind, name, value, message):
    with pytest.raises(ValueError, match=message):
        kind(**VALID[kind] | {name: value})


@pytest.mark.parametrize("kind", VALID)
def test_models_can_be_built_under_a_trace(kind):
    model = kind(**VALID[kind])
    for rebuilt in (jax.jit(lambda model: model.replace())(model), jax.jit(lambda: kind(**VALID[kind]))()):
        assert jax.tree.all(jax.tree.map(np.array_equal, rebuilt, model))


@pytest.mark.slow
def test_a_forward_that_explodes_with_maturity_is_found():
    model = oj.FactorModel([oj.GBM(0.2)], oj.Heston(0.04, 0.5, 0.04, 1.0, 0.5), 2.0)
    assert np.isfinite(jax.jit(model.log_drift)(0.5)).all()
    assert np.isnan(jax.jit(model.log_drift)(5.0)).all()
    with pytest.raises(ValueError, match="forward of asset 0"):
        oj.check_model(model, 5.0)
