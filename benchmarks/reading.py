"""Reading a synthetic chain of 20,000 quotes, against the first release, which is unpacked from the git history."""

import datetime

import numpy as np
from scipy.special import ndtr

from benchmarks.harness import RELEASE, ROOT, in_a_process, print_rows, released_tree, speed_row

EXPIRIES, STRIKES, ROUNDS = 40, 250, 3
DAY, SPOT, RATE = datetime.date(2026, 1, 15), 2000.0, 0.03
# Run in the root of either tree, whose own package then comes first on the path. Imports are not timed.
READ = """
import pathlib, time
assert pathlib.Path(oj.__file__).is_relative_to(pathlib.Path.cwd())
read, start = oj.read_quotes, time.process_time()
quotes = read({file!r})
print(time.process_time() - start, len(quotes), sum(float(quote.price) for quote in quotes))
"""


def chain():
    """Black prices on a skew, with a row for each contract."""
    lines = ["date,expiry,type,strike,bid,ask,spot"]
    for days in 14 * np.arange(1, EXPIRIES + 1):
        expiry, years = DAY + datetime.timedelta(int(days)), days / 365
        forward, depth = SPOT * np.exp(RATE * years), np.linspace(-2, 2, STRIKES)
        strike = np.round(forward * np.exp(0.2 * np.sqrt(years) * depth), 2)
        deviation = (0.2 - 0.01 * depth) * np.sqrt(years)
        d = np.log(forward / strike) / deviation + deviation / 2
        for name, side in ("call", 1), ("put", -1):
            price = np.exp(-RATE * years) * side * (forward * ndtr(side * d) - strike * ndtr(side * (d - deviation)))
            rows = zip(strike, price - 0.05, price + 0.05, strict=True)
            lines += [f"{DAY},{expiry},{name},{k:.2f},{bid:.2f},{ask:.2f},{SPOT}" for k, bid, ask in rows]
    return "\n".join(lines)


def read_in(tree, file):
    """The processor time, the number of quotes and the sum of their prices."""
    return [float(figure) for figure in in_a_process(READ.format(file=str(file)), tree).split()]


def measure():
    with released_tree() as folder:
        (file := folder / "chain.csv").write_text(chain())
        ours, theirs = np.min([[read_in(tree, file) for tree in (ROOT, folder)] for _ in range(ROUNDS)], axis=0)
    np.testing.assert_allclose(ours[1:], theirs[1:], rtol=1e-12)
    return [speed_row(f"Reading {ours[1]:,.0f} quotes, against release {RELEASE}", ours[0], theirs[0], 4)]


if __name__ == "__main__":
    print_rows(measure())
