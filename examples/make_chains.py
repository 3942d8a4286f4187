"""Write the synthetic chains and closes in this folder: Heston prices with noise, on three invented assets."""

import datetime
from pathlib import Path

import numpy as np

import odhaq_jax as oj

FOLDER, TODAY, RATE = Path(__file__).parent, datetime.date(2026, 1, 15), 0.03
EXPIRIES = ["2026-04-17", "2026-07-17", "2027-01-15", "2028-01-21"]
CORR = np.array([[1.0, 0.6, 0.45], [0.6, 1.0, 0.5], [0.45, 0.5, 1.0]])
ASSETS = {  # the spot, the dividend yield and the model
    "ALDER": (100.0, 0.02, oj.Heston(0.04, 1.8, 0.05, 0.6, -0.7)),
    "BIRCH": (95.0, 0.01, oj.Heston(0.07, 2.2, 0.06, 0.5, -0.5)),
    "CEDAR": (110.0, 0.0, oj.Heston(0.08, 1.2, 0.1, 0.8, -0.35)),
}
random = np.random.default_rng(0)


def chain(spot, dividend, model):
    yield f"Synthetic option chain: Heston prices with noise.\nSpot: {spot:.2f},Date: {TODAY}"
    yield "Expiry,Strike,Call Bid,Call Ask,Put Bid,Put Ask"
    for expiry in EXPIRIES:
        maturity = (datetime.date.fromisoformat(expiry) - TODAY).days / 365
        strikes = np.round(spot * np.exp(np.sqrt(model.theta * maturity) * np.linspace(-1.8, 1.1, 9)))
        columns = []
        for kind in oj.Call, oj.Put:
            prices = oj.price(model, kind(strikes, maturity), oj.Market(spot, RATE, dividend)).value
            half_spread = 0.02 + 0.004 * prices
            mid = prices + half_spread * random.uniform(-0.3, 0.3, len(prices))
            columns += [mid - half_spread, mid + half_spread]
        for strike, *cells in zip(strikes, *columns, strict=True):
            yield f"{expiry},{strike:g}," + ",".join(f"{cell:.2f}" for cell in cells)


def closes(n_days=250):
    yield "Synthetic daily closes: correlated random walks.\nDate," + ",".join(ASSETS)
    spots, variances = np.array([(spot, model.theta) for spot, _, model in ASSETS.values()]).T
    walks = np.cumsum(random.multivariate_normal(np.zeros(len(CORR)), CORR, n_days) * np.sqrt(variances / 252), axis=0)
    days = np.busday_offset(TODAY, np.arange(1 - n_days, 1))
    for day, row in zip(days, spots * np.exp(walks - walks[-1]), strict=True):
        yield f"{day}," + ",".join(f"{close:.2f}" for close in row)


(FOLDER / "chains").mkdir(exist_ok=True)
for name, terms in ASSETS.items():
    (FOLDER / "chains" / f"{name}.csv").write_text("\n".join(chain(*terms)) + "\n")
(FOLDER / "closes.csv").write_text("\n".join(closes()) + "\n")
