import odhaq_jax as oj

model = oj.VarianceGamma(sigma=[0.4, 0.8], theta=[-0.3, 0.0], nu=0.257, corr=0.3)
market = oj.Market(spot=[100, 100], rate=0.03)
option = oj.BasketPut(strike=[90, 100, 110], maturity=1.0, weights=[0.5, 0.5])

result = oj.price(model, option, market, rtol=1e-6)
print(result.value, result.converged)
