"""Which Americans and Bermudans are exercised while a scenario's days go by."""

from collections.abc import Callable, Sequence

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.books.ageing import Ageing
from odhaq_jax.contracts.american import Exercisable
from odhaq_jax.contracts.bermudan import Bermudan
from odhaq_jax.contracts.cash import Cash
from odhaq_jax.contracts.claim import Claim, Portfolio
from odhaq_jax.market import Dividends, Forwards
from odhaq_jax.market.passage import legs_of


def with_exercise(claims: Sequence[Claim], ageing: Ageing, value: Callable[[list[Claim]], Array]) -> list[Claim]:
    """The `claims`, with cash in place of each option that would have paid more on the way than it is then worth.

    For an American, that happens only where the spot moves against it on the way, as when a call's asset goes
    ex-dividend. `value` prices contracts on the later date.
    """
    options = [leg for claim in claims for leg in legs_of(claim) if isinstance(leg, Exercisable | Bermudan)]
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


def _passed_up(option: Exercisable | Bermudan, ageing: Ageing) -> float:
    """The most that exercise pays on the way, if holding the option may be worth less than that. Otherwise zero."""
    if isinstance(option, Bermudan):
        plain = option.option
        levels = ageing.levels(plain, option.times[ageing.has_passed(option.times)])
        best = float((plain.side * (levels - plain.strike)).max(initial=0.0))
        return best if best > ageing.paid(plain) else 0.0
    (asset,), _ = option.legs(len(ageing.market.spot))
    own, end = ageing.market.by_asset()[asset], min(ageing.years, option.maturity)
    if not isinstance(own, Dividends | Forwards):
        return 0.0
    spots = np.append(ageing.market.spot[asset], ageing.spots(np.append(own.times[own.times < end], end))[:, asset])
    gains = np.maximum(option.side * (spots - option.strike), 0.0)
    return float(gains.max()) if gains.max() > gains[-1] else 0.0
