import jax
import numpy as np

import odhaq_jax as oj

jax.config.update("jax_enable_x64", True)
market = oj.Market(spot=[100, 95], rate=0.03)


def price(sigma, strike, maturity):
    return oj.price(oj.GBM(sigma, corr=0.4), oj.BasketPut(strike, maturity), market, rtol=1e-5)


draw = np.random.default_rng(0).uniform
result = jax.jit(jax.vmap(price))(draw(0.1, 0.5, (10_000, 2)), draw(80, 120, 10_000), draw(0.1, 3, 10_000))
print(result.value[:3], result.converged.all())
