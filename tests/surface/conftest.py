import numpy as np
import pytest
from surface_answers import HESTON, heston_call

import odhaq_jax as oj


@pytest.fixture(scope="session")
def market():
    return oj.Market(100.0, 0.03, 0.01)


@pytest.fixture(scope="session")
def heston_quotes(market):
    """Exact prices at six expiries, from four deviations below the forward to two above."""
    quotes = []
    for maturity in (1 / 12, 0.25, 0.5, 1.0, 2.0, 3.0):
        moneyness, forward = np.exp(0.2 * np.sqrt(maturity) * np.linspace(-4, 2, 25)), market.forward(maturity, np)[0]
        calls = forward * market.discount(maturity, np) * heston_call(moneyness, maturity, **HESTON)[0]
        quotes.append(oj.Quote(oj.Call(forward * moneyness, maturity), calls))
    return quotes


@pytest.fixture(scope="session")
def surface(heston_quotes, market):
    return oj.calibrate(oj.Surface(), heston_quotes, market).model
