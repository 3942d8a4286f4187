"""What the simulation asks of a contract with dates."""

from typing import Any, ClassVar, NamedTuple

from odhaq_jax.arrays import Array, AssetMatrix, PerAsset, PerDate
from odhaq_jax.contracts.options import Payoff
from odhaq_jax.models.paths import PathLaw
from odhaq_jax.numerics.pytree import Pytree

FAINT = 1e-3
"""A normal that moves a price by less than this share of its deviation does not smooth a barrier."""
LEAST_DISTANCE = 1e-4
"""Of a spot. A difference over less would be lost in rounding."""


class BlockSteps(NamedTuple):
    """Each step runs from `start` for so many `years`, and may be the one that `arrives` on its `date`.

    `log_forwards` and `discount` are those at its end. Its first normal holds a `share` of the lead.
    """

    start: Array
    years: Array
    date: Array
    arrives: Array
    log_forwards: Array
    discount: Array
    share: Array


class Moved(NamedTuple):
    """For each step of a block, the log prices are `logs + slopes * z`, where `z` is the lead that was left out.

    They `lean` so far along the step's first normal, whose value was `draw`. `variance` and `corr` are those of a
    Brownian bridge across the step, and `normals` are for the payer's own use.
    """

    logs: Array
    slopes: Array
    lean: Array
    draw: Array
    variance: Array
    corr: AssetMatrix
    normals: Array


class Payer(Pytree):
    """A contract, with the market's numbers that it needs. It follows a chunk of paths, and keeps a *ledger* of each.

    `payoff` says what its underlying is. The first `count` of the `years` are its dates. Each asset's log price has
    about these `deviations` at maturity.
    """

    payoff: Payoff
    years: PerDate
    count: Array
    deviations: PerAsset

    integrates: ClassVar[bool]
    """Whether it integrates over the lead itself. The paths are then drawn without it."""
    most_faint: ClassVar[float]
    """The share of paths that may go unsmoothed before the derivatives are biased."""

    @property
    def events(self) -> PerDate:
        """The dates that must end a block. The last is one of them."""
        raise NotImplementedError

    @property
    def n_events(self) -> int:
        """The most events that there can be, besides the last date."""
        raise NotImplementedError

    @property
    def n_normals(self) -> int:
        """How many it needs in each step. Any at all are for a bridge, which has an error from the length of a step."""
        return 0

    def start(self, logs: Array, slopes: Array) -> Any:
        """The ledger today, when the `slopes` are zero."""
        raise NotImplementedError

    def after_block(self, ledger: Any, steps: BlockSteps, moved: Moved, closes: Array) -> tuple[Any, Array]:
        """The new ledger, and a shift of the log prices. The block `closes` if it ends on an event."""
        raise NotImplementedError

    def finish(self, ledger: Any, logs: Array, slopes: Array, uniform: Array) -> tuple[Array, Array]:
        """What each path is worth today, and whether it was smoothed too faintly."""
        raise NotImplementedError

    def smooth_distances(self, law: PathLaw) -> PerAsset:
        """About how far each spot must move before the price's curvature changes."""
        raise NotImplementedError

    def stake(self, notional: Array, largest: Array) -> Array:
        """What a path that no draw has met may pay, if the `largest` value so far is this."""
        return notional
