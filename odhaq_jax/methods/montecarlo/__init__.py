"""Monte Carlo from exact samples. It shares no code with the Fourier methods, so each is a check on the other."""
