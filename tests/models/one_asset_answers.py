"""One-asset prices found without the package: Black's formula, Poisson series, and Lewis's integral along rays."""

import numpy as np
from scipy import special, stats

_EDGES = np.r_[0.0, np.geomspace(0.05, 1e15, 330)]
_ANGLES = 0.6, -0.6, 0.25, -0.25, 0.05, -0.05, 0.0


def black_put(forward, strike, variance):
    deviation = np.sqrt(variance) + 1e-150
    score = np.log(forward / strike) / deviation
    return strike * special.ndtr(deviation / 2 - score) - forward * special.ndtr(-deviation / 2 - score)


def jump_counts(model, forward, maturity):
    """For each number of normal jumps that matters: its chance, the forward given it, and the jumps' variance."""
    mean, growth = model.jump_intensity * maturity, np.squeeze(model.jump_mean + model.jump_std**2 / 2)
    counts = np.arange(int(mean + 12 * np.sqrt(mean)) + 30)
    chances = stats.poisson.pmf(counts, mean)
    counts, chances = counts[chances > 1e-17], chances[chances > 1e-17]
    return chances, forward * np.exp(counts * growth - mean * np.expm1(growth)), counts * model.jump_std**2


def _log1p(z):
    return np.where(abs(z) < 1e-3, z * np.polyval([-1 / 6, 1 / 5, -1 / 4, 1 / 3, -1 / 2, 1], z), np.log(1 + z))


def _heston(m, w, time):
    """In the form of Albrecher and others, with the logarithm kept continuous along the ray."""
    pull = m.kappa - m.rho * m.vol_of_vol * w
    d = np.sqrt(m.kappa**2 + m.vol_of_vol * w * (m.vol_of_vol * (1 - (1 - m.rho**2) * w) - 2 * m.kappa * m.rho))
    gap = np.where(abs(pull + d) > abs(pull - d), w * (w - 1) / (pull + d), (pull - d) / m.vol_of_vol**2)
    span = -np.expm1(-d * time) / (2 * d)
    excess = gap * m.vol_of_vol**2 * span
    log = _log1p(excess)
    log = log.real + 1j * np.unwrap(log.imag)
    return m.kappa * m.theta * (gap * time - 2 * log / m.vol_of_vol**2) + m.v0 * w * (w - 1) * span / (1 + excess)


def _nig(m, w, time):
    roots = np.sqrt(m.alpha**2 - m.beta**2) + np.sqrt(m.alpha - m.beta - w) * np.sqrt(m.alpha + m.beta + w)
    return m.delta * time * w * (2 * m.beta + w) / roots


def _kou(m, w, time):
    jumps = m.p_up / (m.eta_up - w) - (1 - m.p_up) / (m.eta_down + w)
    return time * w * (m.sigma**2 * w / 2 + m.jump_intensity * jumps)


def _cgmy(m, w, time):
    powers = m.M**m.Y * np.expm1(m.Y * _log1p(-w / m.M)) + m.G**m.Y * np.expm1(m.Y * _log1p(w / m.G))
    return m.C * time * special.gamma(-m.Y) * powers


_CUMULANTS = {
    "VarianceGamma": lambda m, w, time: -time / m.nu * _log1p(-m.nu * w * (m.theta + m.sigma**2 * w / 2)),
    "NIG": _nig,
    "Kou": _kou,
    "CGMY": _cgmy,
    "Heston": _heston,
    "FactorModel": lambda m, w, time: _nig(m.own[0], w, time) + _kou(m.common[0], m.loadings[0] * w, time),
}


def _ray(angle, order):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    halves, direction = np.diff(_EDGES)[:, None] / 2, 1j * np.exp(-1j * angle)
    return 0.5 + direction * (_EDGES[:-1, None] + halves * (1 + nodes)).ravel(), direction * (halves * weights).ravel()


_RAYS = [(_ray(angle, 12), _ray(angle, 17)) for angle in _ANGLES]


def _lewis_puts(cumulant, forwards, strike, variances):
    """For each forward, with a normal term of its variance added, the put from the best ray; and its error."""
    best = np.array([np.zeros(len(forwards)), np.full(len(forwards), np.inf)])
    for pair in _RAYS:
        todo, sums = np.flatnonzero(best[1] > 1e-13 * strike), []
        if not len(todo):
            break
        for w, weights in pair:
            logs = cumulant(w) + w * (np.log(forwards[todo, None] / strike) + variances[todo, None] * (w - 1) / 2)
            # Far out, where the integrand has long died, rounding may bring it back.
            alive = np.logical_and.accumulate(logs.real - np.log(abs(w)) > -42, axis=1)
            terms = np.zeros(logs.shape, complex)
            terms[alive] = np.exp(logs[alive])
            terms *= strike / np.pi * weights / (w * (w - 1))
            sums.append(terms.imag.sum(axis=1))
        error = abs(sums[1] - sums[0]) + 1e-15 * abs(terms).sum(axis=1) + 1e3 * abs(terms[:, -1])
        best[:, todo] = np.where(error < best[1, todo], [strike + sums[1], error], best[:, todo])
    return best


def put(model, forward, strike, maturity):
    """The undiscounted put, and its error."""
    name = type(model).__name__
    if name == "GBM":
        return black_put(forward, strike, model.sigma[0] ** 2 * maturity), 1e-15 * strike
    if name == "Merton":
        chances, forwards, variances = jump_counts(model, forward, maturity)
        return chances @ black_put(forwards, strike, variances + model.sigma**2 * maturity), 1e-15 * len(
            chances
        ) * strike
    with np.errstate(all="ignore"):
        if name == "Bates":
            chances, forwards, variances = jump_counts(model, forward, maturity)
            return _lewis_puts(lambda w: _heston(model, w, maturity), forwards, strike, variances) @ chances
        cumulant = _CUMULANTS[name]
        growth = 0.0 if name == "Heston" else cumulant(model, np.ones(1, complex), maturity).real
        drifted = lambda w: cumulant(model, w, maturity) - w * growth  # noqa: E731
        return _lewis_puts(drifted, np.array([forward]), strike, np.zeros(1))[:, 0]
