"""The Fourier method: a price is the integral of the characteristic function times the payoff's transform.

Sign convention: the characteristic function is `E exp(i z . X)`, evaluated at `z = u + i * damping`.
The code works with the exponent `i z = -damping + i u`.
"""
