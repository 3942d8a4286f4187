"""Independent prices on one GBM asset, by Gauss-Legendre quadrature in the log price, with no transform."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


class Followed(NamedTuple):
    value: float
    called: list[float]
    loss: float


def normal_density(points, mean, deviation):
    return np.exp(-0.5 * ((points - mean) / deviation) ** 2) / (deviation * np.sqrt(2 * np.pi))


def panels(low, high, width, levels):
    """Log prices and their weights. No panel is wider than `width`, or crosses one of the `levels`."""
    logs = np.log([level for level in levels if 0 < level < np.inf])
    edges = np.union1d(np.arange(low, high + width, width), logs[(logs > low) & (logs < high)])
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel()


def follow_note(sigma, market, note, barrier):
    """The term sheet of `Autocall(Cash(1, T) - barrier, ...)`, on a put, with one of each term for each date.

    It goes forward in time, with the chances of the prices in each state: the coupons owed, and whether it is touched.
    """
    put, times = barrier.option, np.union1d(note.times, barrier.times)
    levels = [barrier.down, barrier.up, put.strike, *note.trigger, *note.coupon_barrier]
    reach, start = 8 * sigma * np.sqrt(put.maturity), np.log(market.spot)
    logs, weights = panels(
        start[0] - reach, start[0] + reach, 2 * sigma * np.diff(times, prepend=0).min() ** 0.5, levels
    )
    prices, before, then = np.exp(logs), start, 0.0
    touches = (prices <= barrier.down) | (prices >= barrier.up)
    states, value, called = {(float(note.owed), barrier.touched): np.ones(1)}, 0.0, []

    for time in times:
        deviation = sigma * np.sqrt(time - then)
        drift = np.log(market.forward(time, np) / market.forward(then, np)) - deviation**2 / 2
        step = weights[:, None] * normal_density(logs[:, None] - before, drift, deviation)
        states, before, then = {state: step @ chances for state, chances in states.items()}, logs, time

        if time in barrier.times:
            old, states = states, defaultdict(float)
            for (owed, touched), chances in old.items():
                if barrier.knock == "out" and not touched:
                    value -= barrier.rebate * market.discount(time, np) * (chances @ touches)
                states[owed, True] += chances * touches
                states[owed, touched] += chances * ~touches

        for k in np.flatnonzero(note.times == time):
            pays, ends = prices >= note.coupon_barrier[k], prices >= note.trigger[k]
            old, states = states, defaultdict(float)
            called.append(sum(old.values()) @ ends)
            for (owed, touched), chances in old.items():
                due = owed + note.coupon[k]
                value += market.discount(note.payments[k], np) * (chances @ (due * pays + note.redemption[k] * ends))
                states[0.0, touched] += chances * (pays & ~ends)
                states[due * note.memory, touched] += chances * (~pays & ~ends)

    loss = 0.0
    for (_, touched), chances in states.items():
        is_held = touched == (barrier.knock == "in")
        paid = 1 - is_held * np.maximum(put.strike - prices, 0) - (not touched and not is_held) * barrier.rebate
        value += market.discount(note.settlement, np) * (chances @ paid)
        loss += chances @ (paid < note.redemption[-1])
    return Followed(value, called, loss)


def bermudan_value(side, strike, times, sigma, market):
    """With escrowed cash dividends, of which none falls on one of the `times`. The last of those is the maturity."""
    cash = market.dividend
    worth = cash.amounts * market.discount(cash.times, np) * (cash.times <= times[-1])
    start, reach = np.log(market.spot[0] - worth.sum()), 8 * sigma * np.sqrt(times[-1])

    def exercised(logs, time):
        """In today's money, as the variable is."""
        return side * (np.exp(logs) + worth @ (cash.times > time) - strike * market.discount(time, np))

    def held(logs, time, later):
        if later is None:
            return np.zeros_like(logs)
        then, nodes, amounts = later
        deviation = sigma * np.sqrt(then - time)
        return normal_density(nodes - logs[:, None], -(deviation**2) / 2, deviation) @ amounts

    later, fine = None, start + np.linspace(-reach, reach, 1201) / 2
    for time in times[::-1]:
        gain = exercised(fine, time) - held(fine, time, later)
        cells = np.flatnonzero(np.diff(gain > 0))
        boundaries = fine[cells] - gain[cells] * np.diff(fine)[cells] / np.diff(gain)[cells]
        logs, weights = panels(start - reach, start + reach, reach / 12, np.exp(boundaries))
        later = time, logs, weights * np.maximum(exercised(logs, time), held(logs, time, later))
    return held(np.array([start]), 0.0, later)[0]
