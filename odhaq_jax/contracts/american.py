"""A call or a put that may be exercised at any time."""

from odhaq_jax.contracts.claim import Claim
from odhaq_jax.contracts.options import Call, Option, Payoff, Put
from odhaq_jax.numerics.pytree import require


def American(option: Claim) -> Option:
    """`option`, a `Call` or a `Put`, with the right to exercise it at any time from now to its maturity.

    It is priced under `GBM` or another Levy model, in any market. A call may be exercised just before a
    cash dividend, including one on the day of maturity. `rtol` defaults to 1e-5.

    >>> put = oj.American(oj.Put(100.0, 1.0))
    >>> round(float(oj.price(oj.GBM(0.2), put, oj.Market(100.0, rate=0.05)).value), 4)
    6.0904
    """
    if isinstance(option, Exercisable):
        return option
    if not isinstance(option, Call | Put):
        raise ValueError(f"American takes a Call or a Put on one asset, with no further terms, got {option!r:.80}")
    return Exercisable(option.strike, option.maturity, option.bare())


class Exercisable(Option):
    """What `American` makes. `terms` is the European option, less its strike and its maturity."""

    terms: Option

    is_american = True

    def __repr__(self) -> str:
        try:
            return f"American({self.option!r})"
        except (AttributeError, TypeError, ValueError):  # rebuilt by JAX around other leaves
            return super().__repr__()

    @property
    def option(self) -> Option:
        """The European option with the same terms."""
        return self.terms.replace(strike=self.strike, maturity=self.maturity)

    @property
    def side(self) -> int:  # type: ignore[override]
        return self.terms.side

    def digital(self) -> Option:
        raise ValueError("an American has no Digital: one that pays as soon as the strike is touched is not priced")

    def legs(self, n_assets: int) -> tuple[tuple[int, ...], Payoff]:
        assets, payoff = self.terms.legs(n_assets)
        return assets, payoff.replace(american=True)


def refuse_american(claim: Claim, who: str, reason: str) -> None:
    """For whatever would otherwise treat `claim` as if it had no early exercise."""
    require(not isinstance(claim, Exercisable), f"{who} does not take an American: {reason}")
