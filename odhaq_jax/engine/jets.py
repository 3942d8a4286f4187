"""The derivatives of a problem's figures by its own numbers, to any order, as one vector."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array, Figures
from odhaq_jax.engine import figures
from odhaq_jax.engine.problem import Problem
from odhaq_jax.numerics.packing import pack, packing_of


class Jet(NamedTuple):
    """`orders` has an entry for each derivative that is taken: the positions of the problem's leaves that it is by.

    The vector starts with the figures. Each order appends the derivatives of all that came before it.
    """

    orders: tuple[tuple[int, ...], ...] = ()

    def width(self, problems: Problem) -> int:
        """The length of the vector, for each of a batch of `problems`."""
        sizes = [math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(problems)]
        return figures.count_of(problems) * math.prod(1 + sum(sizes[k] for k in order) for order in self.orders)

    def of(self, function: Callable[[Problem], Figures], problem: Problem, reversible: bool = True) -> Array:
        """The first derivatives of a price alone take one reverse pass, if `function` is `reversible`."""
        if not self.orders:
            return function(problem)
        leaves, structure = jax.tree.flatten(problem)
        moving = {position: leaves[position] for position in self.orders[-1]}

        def of_moving(vector: Array) -> tuple[Array, Array]:
            given = packing_of(moving).unpack(vector)
            moved = jax.tree.unflatten(structure, [given.get(k, leaf) for k, leaf in enumerate(leaves)])
            return (Jet(self.orders[:-1]).of(function, moved, reversible),) * 2

        one_figure = len(self.orders) == 1 and problem.risk is None
        jacobian = jax.jacrev if one_figure and reversible else jax.jacfwd
        slopes, values = jacobian(of_moving, has_aux=True)(pack(moving))
        return jnp.concatenate([values, slopes.ravel()])
