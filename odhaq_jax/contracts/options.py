"""European options. Each reduces to one `Payoff`, which is all that the pricing methods see."""

import operator
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerAsset, PerOption, Scalar
from odhaq_jax.contracts.claim import Claim, Parts, check_broadcast, is_numeric
from odhaq_jax.numerics.pytree import Pytree, require, static
from odhaq_jax.numerics.reductions import add_rows, largest_row

Underlying = Literal["basket", "min", "max"]
CALL, PUT = 1, -1


class Payoff(Pytree):
    """`max(side * (U - strike), 0)` or, if `digital`, one unit where that is positive.

    `U` is the sum of `weights * prices` or, in a `rainbow`, their minimum for a `flip` of 1 and their maximum for -1.
    `side` and `flip` are numbers, so that calls and puts, minima and maxima share a compiled program. An `american`
    one may be taken at any time up to the maturity. A contract with dates has terms of its own, and only `U` is
    here. If it is `signed`, it may be worth less than nothing.
    """

    weights: PerAsset
    side: Scalar
    flip: Scalar = 0
    rainbow: bool = static(default=False)
    digital: bool = static(default=False)
    american: bool = static(default=False)
    signed: bool = static(default=False)

    def level(self, prices: Array) -> Array:
        """`U`, with the assets on the first axis of `prices`."""
        legs = self.weights.reshape(-1, *[1] * (prices.ndim - 1)) * prices
        return -self.flip * largest_row(-self.flip * legs) if self.rainbow else add_rows(legs)

    def at(self, level: Array, strike: Array) -> Array:
        """What the option pays when `U` ends at `level`."""
        gain = self.side * (level - strike)
        return jnp.where(gain > 0, 1.0 if self.digital else gain, 0.0)


class Option(Claim):
    """`strike` and `maturity`, in years, may be arrays; they broadcast against each other."""

    strike: PerOption
    maturity: PerOption

    underlying: ClassVar[Underlying]
    side: ClassVar[int]
    is_digital: ClassVar[bool] = False
    is_american: ClassVar[bool] = False

    path = None  # type: Any
    """The terms of a contract with dates."""

    def shaped(self) -> dict[str, Any]:
        if type(self.strike) is type(self.maturity) is np.float64:
            return {}
        require(is_numeric(self.strike, self.maturity), "strike and maturity must be numbers")
        check_broadcast("strike and maturity", self.strike, self.maturity)
        return {}

    def __post_init__(self) -> None:
        try:
            super().__post_init__()
        except ValueError:
            # An array may have gaps, as a column of a file does. The option is then left unchecked, so `price`
            # refuses it, while `implied_volatility` gives those rows NaN. Its other terms are checked here.
            gapped = [name for name in ("strike", "maturity") if _has_gaps(self.__dict__[name])]
            if not gapped:
                raise
            self.replace(**{name: _without_gaps(self.__dict__[name]) for name in gapped})

    def check(self) -> None:
        # One bad row of an array is left to the caller: `price` refuses it, and `implied_volatility` gives it NaN.
        valid = self.maturity >= 0
        require(valid if valid is np.True_ else valid.any(), "maturity must not be negative", self.maturity)

    def parts(self) -> Parts:
        return ((1.0, self),)

    @property
    def is_sum(self) -> bool:
        return False

    @property
    def given_weights(self) -> Array:
        """The payoff's weights, if they are among the option's own numbers."""
        return self.__dict__.get("weights")

    @property
    def fixings(self) -> Array:
        """An Asian's schedule, as one vector."""
        return None

    def bare(self) -> "Option":
        """The option with a dummy strike and maturity, so that its other terms can be checked alone."""
        return self.replace(strike=0.0, maturity=0.0)

    def digital(self) -> "Option":
        return _Digital(self.strike, self.maturity, self.bare())

    @property
    def shape(self) -> tuple[int, ...]:
        if type(self.strike) is type(self.maturity) is np.float64:
            return ()
        return np.broadcast_shapes(np.shape(self.strike), np.shape(self.maturity))

    def legs(self, n_assets: int) -> tuple[tuple[int, ...], Payoff]:
        """Which of a model's `n_assets` the option depends on, and its payoff on those."""
        raise NotImplementedError


def _has_gaps(term: Any) -> bool:
    return isinstance(term, np.ndarray) and term.dtype == float and 0 < np.isfinite(term).sum() < term.size


def _without_gaps(term: Array) -> Array:
    return np.where(np.isfinite(term), term, term[np.isfinite(term)].max())


def _on_several_assets(option: Any) -> dict[str, Any]:
    require(option.weights is None or np.ndim(option.weights) == 1, "weights must be a list, one per asset")
    return Option.shaped(option) | {"assets": _indices("assets", option.assets)}


class _Basket(Option):
    weights: PerAsset = None
    assets: Any = static(default=None)

    underlying = "basket"

    shaped = _on_several_assets

    def legs(self, n_assets: int) -> tuple[tuple[int, ...], Payoff]:
        assets = _within(self.assets, n_assets)
        return assets, Payoff(_weights(self.weights, len(assets), 1 / len(assets)), self.side)


class _Rainbow(Option):
    assets: Any = static(default=None)
    weights: PerAsset = None

    shaped = _on_several_assets

    def check(self) -> None:
        super().check()
        require(self.weights is None or self.weights > 0, "weights must be positive", self.weights)

    def legs(self, n_assets: int) -> tuple[tuple[int, ...], Payoff]:
        assets = _within(self.assets, n_assets)
        flip = 1 if self.underlying == "min" else -1
        return assets, Payoff(_weights(self.weights, len(assets), 1.0), self.side, flip, rainbow=len(assets) > 1)


class _Vanilla(Option):
    asset: int = static(default=0)

    def shaped(self) -> dict[str, Any]:
        return super().shaped() | ({} if type(self.asset) is int else {"asset": _indices("asset", [self.asset])[0]})

    def legs(self, n_assets: int) -> tuple[tuple[int, ...], Payoff]:
        return _within((self.asset,), n_assets), Payoff(np.ones(1), self.side)


class Call(_Vanilla):
    """Pays `max(S[asset] - strike, 0)`.

    `strike` and `maturity`, in years, may be arrays, which broadcast. `asset` is a position in the model.

    >>> round(float(oj.price(oj.GBM(0.2), oj.Call(100, 1.0), oj.Market(100)).value), 4)
    7.9656
    """

    side = CALL


class Put(_Vanilla):
    """Pays `max(strike - S[asset], 0)`.

    `strike` and `maturity`, in years, may be arrays, which broadcast. `asset` is a position in the model.

    >>> round(float(oj.price(oj.GBM(0.2), oj.Put(90, 1.0), oj.Market(100)).value), 4)
    3.5891
    """

    side = PUT


class BasketCall(_Basket):
    """Pays `max(weights @ S[assets] - strike, 0)`. Weights may have any sign; by default they average all assets.

    `strike` and `maturity`, in years, may be arrays, which broadcast. `assets` lists positions in the model,
    by default all of them.

    >>> model, market = oj.GBM([0.2, 0.3], corr=0.5), oj.Market([100, 80])
    >>> round(float(oj.price(model, oj.BasketCall(90, 1.0), market).value), 4)
    7.6016
    """

    side = CALL


class BasketPut(_Basket):
    """Pays `max(strike - weights @ S[assets], 0)`. Weights may have any sign; by default they average all assets.

    `strike` and `maturity`, in years, may be arrays, which broadcast. `assets` lists positions in the model,
    by default all of them.

    >>> model, market = oj.GBM([0.2, 0.3], corr=0.5), oj.Market([100, 80])
    >>> round(float(oj.price(model, oj.BasketPut(90, 1.0, weights=[0.5, 0.625]), market).value), 4)
    4.1603
    """

    side = PUT


class CallOnMin(_Rainbow):
    """Pays `max(min(weights * S[assets]) - strike, 0)`: the worst-of call.

    `strike` and `maturity`, in years, may be arrays, which broadcast. `assets` lists positions in the model,
    by default all of them. `weights` are positive and default to 1; `1 / fixings` puts the option on performance.

    >>> model, market = oj.GBM([0.2, 0.3], corr=0.5), oj.Market([100, 80])
    >>> round(float(oj.price(model, oj.CallOnMin(80, 1.0), market).value), 4)
    7.1336
    """

    underlying, side = "min", CALL


class PutOnMin(_Rainbow):
    """Pays `max(strike - min(weights * S[assets]), 0)`: the worst-of put.

    `strike` and `maturity`, in years, may be arrays, which broadcast. `assets` lists positions in the model,
    by default all of them. `weights` are positive and default to 1; `1 / fixings` puts the option on performance.

    >>> model, market = oj.GBM([0.2, 0.3], corr=0.5), oj.Market([100, 80])
    >>> round(float(oj.price(model, oj.PutOnMin(1.0, 1.0, weights=1 / market.spot), market).value), 4)
    0.148
    """

    underlying, side = "min", PUT


class CallOnMax(_Rainbow):
    """Pays `max(max(weights * S[assets]) - strike, 0)`: the best-of call.

    `strike` and `maturity`, in years, may be arrays, which broadcast. `assets` lists positions in the model,
    by default all of them. `weights` are positive and default to 1; `1 / fixings` puts the option on performance.

    >>> model, market = oj.GBM([0.2, 0.3], corr=0.5), oj.Market([100, 80])
    >>> round(float(oj.price(model, oj.CallOnMax(100, 1.0), market).value), 4)
    9.6304
    """

    underlying, side = "max", CALL


class PutOnMax(_Rainbow):
    """Pays `max(strike - max(weights * S[assets]), 0)`: the best-of put.

    `strike` and `maturity`, in years, may be arrays, which broadcast. `assets` lists positions in the model,
    by default all of them. `weights` are positive and default to 1; `1 / fixings` puts the option on performance.

    >>> model, market = oj.GBM([0.2, 0.3], corr=0.5), oj.Market([100, 80])
    >>> round(float(oj.price(model, oj.PutOnMax(100, 1.0), market).value), 4)
    7.0108
    """

    underlying, side = "max", PUT


class _Digital(Option):
    terms: Option

    is_digital = True

    def __repr__(self) -> str:
        return f"Digital({self.terms.replace(strike=self.strike, maturity=self.maturity)!r})"

    @property
    def side(self) -> int:  # type: ignore[override]
        return self.terms.side

    @property
    def given_weights(self) -> Array:
        return self.terms.given_weights

    def digital(self) -> Option:
        return self

    def legs(self, n_assets: int) -> tuple[tuple[int, ...], Payoff]:
        assets, payoff = self.terms.legs(n_assets)
        return assets, payoff.replace(digital=True)


def Digital(option: Claim) -> Claim:
    """The cash-or-nothing version of any `option`: it pays one unit where `option` pays anything.

    >>> round(float(oj.price(oj.GBM(0.2), oj.Digital(oj.Call(100, 1.0)), oj.Market(100)).value), 4)
    0.4602
    """
    require(isinstance(option, Claim), f"Digital takes an option, such as CallOnMin(100, 1.0), got {option!r}")
    return option.digital()


def Spread(strike: PerOption, maturity: PerOption, long: int = 0, short: int = 1, side: str = "call") -> Option:
    """A `side` of "call" or "put" on `S[long] - S[short]`.

    The call pays `max(S[long] - S[short] - strike, 0)`. `long` and `short` are positions in the model.

    >>> model, market = oj.GBM([0.2, 0.3], corr=0.5), oj.Market([100, 80])
    >>> round(float(oj.price(model, oj.Spread(15, 1.0), market).value), 4)
    11.6963
    """
    require(side in ("call", "put"), f'side must be "call" or "put", got {side!r}')
    return (BasketCall if side == "call" else BasketPut)(strike, maturity, [1.0, -1.0], (long, short))


def Exchange(maturity: PerOption, long: int = 0, short: int = 1) -> Option:
    """Pays `max(S[long] - S[short], 0)`.

    It is the `Spread` with no strike. `long` and `short` are positions in the model.

    >>> model, market = oj.GBM([0.2, 0.3], corr=0.5), oj.Market([100, 80])
    >>> round(float(oj.price(model, oj.Exchange(1.0), market).value), 4)
    22.6196
    """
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


def _weights(given: Array, n_assets: int, default: float) -> Array:
    weights = np.full(n_assets, default) if given is None else given
    require(len(weights) == n_assets, f"weights has {len(weights)} entries for {n_assets} assets")
    return weights


def _within(assets: tuple[int, ...] | None, n_assets: int) -> tuple[int, ...]:
    if assets is None:
        return tuple(range(n_assets))
    for asset in assets:
        require(0 <= asset < n_assets, f"asset {asset} is not in the model, whose assets are 0 to {n_assets - 1}")
    return assets
