"""European options. Each reduces to one `Payoff`, which is all that the pricing methods see."""

import operator
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
import numpy as np

from odhaq_jax.numerics.pytree import Array, Input, Pytree, require, static

Underlying = Literal["basket", "min", "max"]
CALL, PUT = 1, -1


class Payoff(Pytree):
    """`max(side * (U - strike), 0)` or, if `digital`, one unit where that is positive.

    `U` is the sum, minimum or maximum of `weights * prices`. A minimum or maximum has unit weights.
    """

    weights: Array
    underlying: Underlying = static()
    side: int = static()
    digital: bool = static(default=False)

    def level(self, prices: Array) -> Array:
        """`U`, with the assets on the first axis of `prices`."""
        if self.underlying == "basket":
            return self.weights @ prices
        return prices.min(axis=0) if self.underlying == "min" else prices.max(axis=0)

    def at(self, level: Array, strike: Array) -> Array:
        """What the option pays when `U` ends at `level`."""
        gain = self.side * (level - strike)
        return jnp.where(gain > 0, 1.0 if self.digital else gain, 0.0)


class Option(Input):
    """`strike` and `maturity`, in years, may be arrays; they broadcast against each other."""

    strike: Array
    maturity: Array

    underlying: ClassVar[Underlying]
    side: ClassVar[int]

    def shaped(self) -> dict[str, Any]:
        require(self.strike is not None and self.maturity is not None, "strike and maturity must be numbers")
        try:
            shape = self.shape
        except ValueError:
            shapes = f"{np.shape(self.strike)} and {np.shape(self.maturity)}"
            raise ValueError(f"strike and maturity must broadcast together, got shapes {shapes}") from None
        require(0 not in shape, "strike and maturity must not be empty")
        return {}

    def check(self) -> None:
        require(self.maturity >= 0, "maturity must not be negative", self.maturity)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of this option's prices."""
        return np.broadcast_shapes(np.shape(self.strike), np.shape(self.maturity))

    def legs(self, n_assets: int) -> tuple[tuple[int, ...], Payoff]:
        """Which of a model's `n_assets` the option depends on, and its payoff on those."""
        raise NotImplementedError


class _Basket(Option):
    weights: Array = None
    assets: Any = static(default=None)

    underlying = "basket"

    def shaped(self) -> dict[str, Any]:
        require(self.weights is None or np.ndim(self.weights) == 1, "weights must be a list, one per asset")
        return super().shaped() | {"assets": _indices("assets", self.assets)}

    def legs(self, n_assets: int) -> tuple[tuple[int, ...], Payoff]:
        assets = _within(self.assets, n_assets)
        weights = np.full(len(assets), 1 / len(assets)) if self.weights is None else self.weights
        require(len(weights) == len(assets), f"weights has {len(weights)} entries for {len(assets)} assets")
        return assets, Payoff(weights, "basket", self.side)


class _Rainbow(Option):
    assets: Any = static(default=None)

    def shaped(self) -> dict[str, Any]:
        return super().shaped() | {"assets": _indices("assets", self.assets)}

    def legs(self, n_assets: int) -> tuple[tuple[int, ...], Payoff]:
        assets = _within(self.assets, n_assets)
        return assets, Payoff(np.ones(len(assets)), self.underlying if len(assets) > 1 else "basket", self.side)


class _Vanilla(Option):
    asset: int = static(default=0)

    def shaped(self) -> dict[str, Any]:
        return super().shaped() | {"asset": _indices("asset", [self.asset])[0]}

    def legs(self, n_assets: int) -> tuple[tuple[int, ...], Payoff]:
        return _within((self.asset,), n_assets), Payoff(np.ones(1), "basket", self.side)


class Call(_Vanilla):
    """Pays `max(S[asset] - strike, 0)`."""

    side = CALL


class Put(_Vanilla):
    """Pays `max(strike - S[asset], 0)`."""

    side = PUT


class BasketCall(_Basket):
    """Pays `max(weights @ S[assets] - strike, 0)`. Weights may have any sign; by default they average all assets."""

    side = CALL


class BasketPut(_Basket):
    """Pays `max(strike - weights @ S[assets], 0)`. Weights may have any sign; by default they average all assets."""

    side = PUT


class CallOnMin(_Rainbow):
    """Pays `max(min(S[assets]) - strike, 0)`: the worst-of call."""

    underlying, side = "min", CALL


class PutOnMin(_Rainbow):
    """Pays `max(strike - min(S[assets]), 0)`: the worst-of put."""

    underlying, side = "min", PUT


class CallOnMax(_Rainbow):
    """Pays `max(max(S[assets]) - strike, 0)`: the best-of call."""

    underlying, side = "max", CALL


class PutOnMax(_Rainbow):
    """Pays `max(strike - max(S[assets]), 0)`: the best-of put."""

    underlying, side = "max", PUT


class _Digital(Option):
    terms: Option

    def legs(self, n_assets: int) -> tuple[tuple[int, ...], Payoff]:
        assets, payoff = self.terms.legs(n_assets)
        return assets, payoff.replace(digital=True)


def Digital(option: Option) -> Option:
    """The cash-or-nothing version of any `option`: it pays one unit where `option` pays anything."""
    require(isinstance(option, Option), f"Digital takes an option, such as CallOnMin(100, 1.0), got {option!r}")
    return _Digital(option.strike, option.maturity, option.replace(strike=0.0, maturity=0.0))


def Spread(strike: Array, maturity: Array, long: int = 0, short: int = 1, side: str = "call") -> Option:
    """A `side` of "call" or "put" on `S[long] - S[short]`."""
    require(side in ("call", "put"), f'side must be "call" or "put", got {side!r}')
    return (BasketCall if side == "call" else BasketPut)(strike, maturity, [1.0, -1.0], (long, short))


def Exchange(maturity: Array, long: int = 0, short: int = 1) -> Option:
    """Pays `max(S[long] - S[short], 0)`."""
    return Spread(0.0, maturity, long, short)


def _indices(name: str, assets: Any) -> Any:
    if assets is None:
        return None
    try:
        indices = tuple(map(operator.index, assets))
    except TypeError:
        raise ValueError(f"{name} must give positions in the model as whole numbers, got {assets!r}") from None
    require(0 < len(set(indices)) == len(indices), f"{name} must list each asset once, got {indices}")
    return indices


def _within(assets: tuple[int, ...] | None, n_assets: int) -> tuple[int, ...]:
    if assets is None:
        return tuple(range(n_assets))
    for asset in assets:
        require(0 <= asset < n_assets, f"asset {asset} is not in the model, whose assets are 0 to {n_assets - 1}")
    return assets
