"""A basket option in which each asset counts only between a floor and a cap."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerAsset, Scalar
from odhaq_jax.contracts.claim import check_count, is_numeric
from odhaq_jax.contracts.options import BasketCall, BasketPut
from odhaq_jax.contracts.path import FAR, PathClaim, PathOption
from odhaq_jax.contracts.rule import PathRule
from odhaq_jax.numerics.pytree import namespace, require


class LocalCaps(PathRule):
    """It has one date. Without `weights`, the basket is the mean."""

    strike: Scalar
    side: Scalar
    floor: PerAsset
    cap: PerAsset
    weights: PerAsset

    def observe(self, state: Any, prices: PerAsset, date: Array) -> tuple[Any, Array]:
        for name, levels in (("floor", self.floor), ("cap", self.cap)):
            require(levels.size in (1, len(prices)), f"{name} has {levels.size} entries for {len(prices)} assets")
        counted = jnp.clip(prices, self.floor, self.cap)
        basket = counted.mean() if self.weights is None else (self.weights * counted).sum()
        return state, jnp.maximum(self.side * (basket - self.strike), 0.0)


class LocallyCapped(PathClaim):
    """`option`, a `BasketCall` or a `BasketPut`, with each price held between `floor` and `cap` before it is weighed.

    Each is a price: one number, or one for each of the option's assets. So a cap of 30% on every stock's return is
    `cap=1.3 * fixings`. A cap may be infinite.

    >>> fixings = np.array([100.0, 50.0])
    >>> call = oj.BasketCall(1.0, 2.0, weights=0.5 / fixings)
    >>> oj.LocallyCapped(call, cap=1.3 * fixings, floor=0.8 * fixings).shape
    ()
    """

    option: BasketCall | BasketPut
    _: KW_ONLY
    cap: PerAsset = None
    floor: PerAsset = None

    may_be_infinite = ("cap",)

    def shaped(self) -> dict[str, Any]:
        wanted = "LocallyCapped takes a BasketCall or a BasketPut, with no further terms"
        require(isinstance(self.option, BasketCall | BasketPut), f"{wanted}, got {self.option!r:.80}")
        levels = [level for level in (self.cap, self.floor) if level is not None]
        require(bool(levels), "LocallyCapped needs a level: give cap, floor or both")
        is_listed = is_numeric(*levels) and all(np.ndim(level) <= 1 for level in levels)
        require(is_listed, "cap and floor must each be one price, or one for each asset")
        sizes = {np.size(level) for level in levels} - {1}
        require(len(sizes) <= 1, f"cap and floor must list the same assets, but have {sorted(sizes)} entries")
        check_count(self.option.shape)
        return {}

    def check(self) -> None:
        require(self.option.maturity >= 0, "maturity must not be negative", self.option.maturity)
        require(self.cap is None or self.cap > 0, "cap must be a positive price, such as 1.3 * fixings", self.cap)
        require(self.floor is None or self.floor >= 0, "floor must be a price, such as 0.8 * fixings", self.floor)
        if self.cap is not None and self.floor is not None:
            require(self.floor <= self.cap, "floor must not be above cap", self.floor)

    def laid_out(self) -> Sequence[PathOption]:
        option, xp = self.option, namespace(self)

        def spread(term: Array) -> Array:
            return xp.broadcast_to(term, option.shape + np.shape(term))

        strike, maturity = (xp.broadcast_to(term, option.shape) for term in (option.strike, option.maturity))
        terms = LocalCaps(
            times=maturity[..., None],
            strike=strike,
            side=spread(1.0 * option.side),
            floor=spread(0.0 if self.floor is None else self.floor),
            cap=spread(FAR if self.cap is None else xp.minimum(self.cap, FAR)),
            weights=None if option.weights is None else spread(option.weights),
        )
        return [PathOption(strike, maturity, (option.bare(),), terms)]
