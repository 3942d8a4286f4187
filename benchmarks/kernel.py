"""A plan's cost for each node, against the same sum in plain complex `jax.numpy`."""

import jax
import jax.numpy as jnp
import numpy as np

import odhaq_jax as oj
from benchmarks.harness import best_time, print_rows, speed_row

SIGMA = np.array([0.2, 0.3, 0.4, 0.25])
OPTION, MARKET = oj.BasketPut(100.0, 1.0), oj.Market([100.0] * 4)


@jax.jit
def plain_sum(z, weights, logs, covariance, theta, nu):
    rate = 1j * z @ theta - 0.5 * jnp.sum(z @ covariance * z, axis=1)
    log_cf = rate if nu is None else -jnp.log(1 - nu * rate) / nu
    return OPTION.strike * jnp.sum(weights * jnp.exp(1j * z @ logs + log_cf)).real


def row(name, model, theta, nu):
    plan = oj.plan(model, OPTION, MARKET, rtol=1e-2, method=oj.Fourier(oj.TensorProduct(20)))
    (nodes,), (weights,) = plan.nodes, plan.weights
    used = np.ravel(weights) != 0
    z = np.stack([np.ravel(w.imag - 1j * w.real)[used] for w in nodes.exponent], axis=1)
    folded = np.ravel(weights * np.exp(nodes.log_weight.real + 1j * nodes.log_weight.imag))[used]
    logs = np.log(MARKET.spot / 4 / OPTION.strike) + np.asarray(model.log_drift(1.0))
    arguments = jax.device_put((z, folded, logs, model.corr * np.outer(SIGMA, SIGMA), theta, nu))
    np.testing.assert_allclose(plain_sum(*arguments), plan.price(model, OPTION, MARKET), rtol=1e-10)
    ours = best_time(lambda: plan.price(model, OPTION, MARKET)) / len(z)
    plain = best_time(lambda: plain_sum(*arguments)) / len(z)
    what = f"One node of a 4-asset {name} plan, against complex `jax.numpy`"
    return speed_row(what, ours, plain, 4)


def measure():
    theta = np.array([-0.3, -0.1, 0.0, -0.2])
    return [
        row("GBM", oj.GBM(SIGMA, 0.4), 0 * theta, None),
        row("VG", oj.VarianceGamma(SIGMA, theta, 0.1, 0.4), theta, 0.1),
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_rows(measure())
