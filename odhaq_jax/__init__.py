"""Differentiable pricing of European options on several assets."""

import importlib
from typing import Any

from odhaq_jax.installation import VERSION

__version__ = VERSION

# Names load on first use, so that `odhaq --help` answers without importing JAX.
_HOMES = {
    "calibration.correlation": ["nearest_correlation"],
    "calibration.fit": ["calibrate"],
    "calibration.verdict": ["FitWarning", "IdentificationWarning"],
    "volatility.implied": ["implied_volatility"],
    "calibration.quote": ["Quote"],
    "files.quotes.closes": ["correlation_from_closes"],
    "files.quotes.reader": ["read_quotes"],
    "books.results": ["pnl_by_scenario", "risk_by_asset"],
    "books.run": ["price_book"],
    "files.markets.market_file": ["MarketFile"],
    "conditioning.method": ["Conditioning"],
    "fourier.method": ["Fourier"],
    "pricing.api": ["Plan", "greeks", "plan", "price"],
    "pricing.best_damping": ["optimal_damping"],
    "pricing.result": ["ConvergenceWarning", "Result"],
    "pricing.greeks": ["Greeks"],
    "quadrature.grids": ["AdaptiveSparseGrid", "Smolyak", "TensorProduct"],
    "quadrature.sobol": ["Sobol"],
    "market": ["Curve", "Dividends", "Forwards", "Market"],
    "models.base": ["Model"],
    "models.bates": ["Bates"],
    "models.cgmy": ["CGMY"],
    "models.copula": ["Copula"],
    "models.diagnosis": ["check_model"],
    "models.factor": ["FactorModel"],
    "models.heston": ["Heston"],
    "models.jumps": ["Kou", "Merton"],
    "models.mixtures": ["GBM", "NIG", "VarianceGamma"],
    "contracts.options": ["BasketCall", "BasketPut", "Call", "CallOnMax", "CallOnMin", "Digital", "Exchange", "Put",
                          "PutOnMax", "PutOnMin", "Spread"],
    "contracts.asian": ["Asian"],
    "contracts.capped": ["Capped"],
    "contracts.cash": ["Cash"],
    "contracts.claim": ["Portfolio"],
    "contracts.knock_in": ["KnockIn"],
    "pricing.many": ["price_many"],
    "simulation.monte_carlo": ["MonteCarlo"],
}  # fmt: skip
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
