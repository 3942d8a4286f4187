"""What the market pays for an option."""

from typing import Any

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.american import refuse_american
from odhaq_jax.contracts.options import Option
from odhaq_jax.numerics.pytree import Input, require

MAX_QUOTES = 100_000
MAX_VOLATILITY = 10.0  # Anything higher is a percentage.


class Quote(Input):
    """An `option` with its `price` or its Black `volatility`, which has the option's shape: one number, or a ladder.

    `bid` and `ask` are in the same unit as the quote. Alone they are prices, and the quote is their mid.

    >>> float(oj.Quote(oj.Call(100.0, 1.0), bid=7.9, ask=8.1).price)
    8.0
    >>> smile = oj.Quote(oj.Put([80.0, 90.0, 100.0], 0.5), volatility=[0.27, 0.23, 0.2])
    """

    option: Option
    price: Array = None
    volatility: Array = None
    bid: Array = None
    ask: Array = None

    def shaped(self) -> dict[str, Any]:
        require(isinstance(self.option, Option), "option must be an option, such as Call(100, 1.0)")
        advice = 'quote the European option at its implied_volatility, as read_quotes(..., style="american") does'
        refuse_american(self.option, "Quote", advice)
        require(self.price is None or self.volatility is None, "a quote has a price or a volatility, not both")
        require((self.bid is None) == (self.ask is None), "bid and ask must be given together")
        shape, given = self.option.shape, {}
        for name in ("price", "volatility", "bid", "ask"):
            if (value := getattr(self, name)) is not None:
                fits = value.shape == shape or (name == "volatility" and value.ndim == 0)
                require(fits, f"{name} must have the option's shape {shape}, got shape {value.shape}")
                given[name] = value
        require(bool(given), "a quote needs a price, a volatility, or a bid and an ask")
        return {"price": (self.bid + self.ask) / 2} if given.keys() == {"bid", "ask"} else {}

    def check(self) -> None:
        require(self.option.maturity > 0, "a quoted option's maturity must be positive", self.option.maturity)
        if self.volatility is None:
            require(self.price >= 0, "price must not be negative", self.price)
        else:
            require(self.volatility > 0, "volatility must be positive", self.volatility)
            require(
                self.volatility < MAX_VOLATILITY, "volatility must be a fraction, such as 0.2 for 20%", self.volatility
            )
        if self.bid is not None:
            require(self.bid >= 0, "bid must not be negative", self.bid)
            require(np.less_equal(self.bid, self.ask), "bid must not exceed ask")
