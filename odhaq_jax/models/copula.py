"""A Gaussian copula over one-asset models."""

from odhaq_jax.models.margins import MarginModel, MarginReturns


class CopulaReturns(MarginReturns):
    """The assets' normal scores have the correlation `corr`."""


class Copula(MarginModel):
    """Asset `i` follows the one-asset model `margins[i]`, so it keeps its own smile, and a Gaussian copula joins them.

    `corr` is the correlation of the assets' normal scores at maturity: a matrix, one number, or none. With `GBM`
    margins this is `GBM`. A margin may be a model of your own.

    >>> margins = [oj.NIG(12.0, -4.0, 0.5), oj.NIG(8.0, -1.0, 0.7)]
    >>> model, market = oj.Copula(margins, corr=0.6), oj.Market([100.0, 100.0])
    >>> round(float(oj.price(model, oj.PutOnMin(90.0, 1.0), market).value), 3)
    8.455
    """

    joined = CopulaReturns
