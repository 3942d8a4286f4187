"""Local volatility over one-asset models."""

from odhaq_jax.models.margins import MarginModel, MarginReturns


class LocalVolReturns(MarginReturns):
    """The law of one asset is its margin's. That of several is known only by simulating their paths."""


class LocalVol(MarginModel):
    """Asset `i` is the diffusion that has the calls and puts of the one-asset model `margins[i]` (Dupire 1994).

    Its volatility depends on the time, and on its price over its forward. `corr` is the correlation of the Brownian
    motions: a matrix, one number, or none. With `GBM` margins this is `GBM`. A European option on one asset is priced
    by that asset's margin, and anything else by simulation.

    >>> model = oj.LocalVol([oj.NIG(12.0, -4.0, 0.5), oj.GBM(0.3)], corr=0.6)
    >>> round(float(oj.price(model, oj.Put(90.0, 1.0, asset=0), oj.Market([100.0, 100.0])).value), 3)
    4.268
    """

    joined = LocalVolReturns
