"""Which Americans are exercised while a scenario's days go by."""

from collections.abc import Callable, Sequence

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.books.ageing import Ageing
from odhaq_jax.contracts.american import Exercisable
from odhaq_jax.contracts.cash import Cash
from odhaq_jax.contracts.claim import Claim, Portfolio
from odhaq_jax.market import Dividends, Forwards


def with_exercise(claims: Sequence[Claim], ageing: Ageing, value: Callable[[list[Claim]], Array]) -> list[Claim]:
    """The `claims`, with cash in place of each American that would have paid more on the way than it is then worth.

    That happens only where the spot moves against it on the way, as when a call's asset goes ex-dividend. `value`
    prices contracts on the later date.
    """
    options = [option for claim in claims for _, option in claim.parts() if isinstance(option, Exercisable)]
    best = {id(option): gain for option in options if (gain := _passed_up(option, ageing))}
    live = [(id(option), later) for option in options if id(option) in best and (later := ageing.remaining(option))]
    for (key, _), worth in zip(live, value([later for _, later in live]) if live else (), strict=True):
        if not worth < best.get(key, 0.0):
            best.pop(key, None)

    def settled(claim: Claim) -> Claim:
        if isinstance(claim, Portfolio):
            return claim.replace(legs=tuple(map(settled, claim.legs)))
        return Cash(best[id(claim)], 0.0) if id(claim) in best else claim

    return list(map(settled, claims)) if best else list(claims)


def _passed_up(option: Exercisable, ageing: Ageing) -> float:
    """The most that exercise pays on the way, if that is more than it pays at the end. Otherwise zero."""
    (asset,), _ = option.legs(len(ageing.market.spot))
    own, end = ageing.market.by_asset()[asset], min(ageing.years, option.maturity)
    if not isinstance(own, Dividends | Forwards):
        return 0.0
    spots = np.append(ageing.market.spot[asset], ageing.spots(np.append(own.times[own.times < end], end))[:, asset])
    gains = np.maximum(option.side * (spots - option.strike), 0.0)
    return float(gains.max()) if gains.max() > gains[-1] else 0.0
