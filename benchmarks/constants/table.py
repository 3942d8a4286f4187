"""Each tuned constant, the workload that it affects, and the values to try beside today's.

A name is the constant's path below `odhaq_jax`. A value is a number, a tuple, or the source of an expression.
The comment beside each constant says what it means.
"""

from benchmarks.constants.workloads import Asians, CappedOptions, Europeans, HestonFit, Ladders, Notes, Trains

BASKETS = Europeans("GBM", "BasketPut", 4, 1e-5)
WIDE_BASKETS = Europeans("GBM", "BasketPut", 16, 1e-3)
VG_BASKETS = Europeans("VG", "BasketPut", 3, 1e-5)
WORST_OFS = Europeans("GBM", "PutOnMin", 4, 1e-4)
VG_DIGITALS = Europeans("VG", "DigitalPutOnMin", 3, 1e-4)
HESTON_CALLS = Europeans("Heston", "BasketCall", 1, 1e-8)

FOURIER_BASKETS = Europeans("GBM", "BasketPut", 3, 1e-4, fourier=True)
FOURIER_WIDE_BASKETS = Europeans("GBM", "BasketPut", 7, 1e-3, fourier=True)
FOURIER_WORST_OFS = Europeans("GBM", "CallOnMin", 3, 1e-4, fourier=True)
FOURIER_VG_PAIRS = Europeans("VG", "BasketPut", 2, 1e-4, fourier=True)
FOURIER_VG_BASKETS = Europeans("VG", "BasketPut", 3, 1e-4, fourier=True)
TRAINS = Trains("NIG", "CallOnMin", 5, 1e-3)

COPULA_BASKETS = Europeans("Heston", "BasketPut", 3, 1e-4)
COPULA_WORST_OFS = Europeans("Heston", "PutOnMin", 3, 1e-4)
ASIANS = Asians("VG", "BasketCall", 1, 1e-6)
ASIAN_BASKETS = Asians("GBM", "BasketCall", 3, 1e-3)
VG_NOTES = Notes("VG", "BasketPut", 1, 1e-4, dates=20)
LADDERS = Ladders("VG", "BasketPut", 2, 1e-5)

_FOURIER = {
    "bend._SLOPE": (FOURIER_BASKETS, [1.4, 2.5]),
    "contour._WIDTH": (HESTON_CALLS, [1.0, 2.0]),
    "method._NORMAL_AXIS": (FOURIER_BASKETS, ["Hermite(0.05, 0.025)", "Hermite(0.25, 0.025)"]),
    "method._HEAVY_AXIS": (FOURIER_VG_PAIRS, ["Hermite(0.2)", "Hermite(0.4)"]),
    "method._RAINBOW_HARDNESS": (FOURIER_WORST_OFS, [0.25, 0.6]),
    "method._BASKET_HARDNESS": (FOURIER_BASKETS, [0.15, 0.38]),
    "method._SHARED_HARDNESS": (FOURIER_WIDE_BASKETS, [0.8, 1.6]),
    "method._SAMPLED_HARDNESS": (Europeans("GBM", "BasketPut", 10, 1e-3, fourier=True), [0.005, 0.05]),
    "method._RATE": (FOURIER_BASKETS, [0.5, 1.2]),
    "method._CLOCK_RATE": (FOURIER_VG_BASKETS, [0.7, 1.4]),
    "method._CLOCKED": (FOURIER_VG_BASKETS, [4]),
    "method._FIRST_GRID": (FOURIER_BASKETS, [20, 80]),
    "method._LAST_GRID": (FOURIER_VG_BASKETS, [200_000, 2_000_000]),
    "method._MAX_GRID_VARIABLES": (FOURIER_WIDE_BASKETS, [6]),
    "parity._IN_THE_MONEY": (FOURIER_WORST_OFS, [0.25, 1.5]),
    "separated._TOWARDS_THE_POLES": (TRAINS, [0.6, 1.0]),
    "straight._WIDENING": (FOURIER_VG_PAIRS, [1.0, 1.2]),
    "straight._CLOCK_BARRIER": (FOURIER_VG_PAIRS, [0.03, 0.3]),
    "straight._CROSSING": (FOURIER_BASKETS, [0.3, 0.6]),
    "transforms._FAR_BEND": (FOURIER_BASKETS, [0.5, 1.0]),
    "transforms._POLE_BEND": (FOURIER_BASKETS, [0.8, 1.8]),
    "transforms._OWN": (FOURIER_WORST_OFS, [0.15, 0.6]),
    "transforms._ROOM": (FOURIER_BASKETS, [2.0, 8.0]),
    "transforms._POLE_ROOM": (FOURIER_WORST_OFS, [0.8, 2.8]),
    "transforms._SHARED_ROOM": (Europeans("GBM", "CallOnMin", 6, 1e-3, fourier=True), [5.0, 14.0]),
}

_CONDITIONING = {
    "asian_basket._SAFETY": (Asians("GBM", "BasketCall", 8, 1e-3), [1.0, 8.0]),
    "asian_basket._FACTOR_FADE": (ASIAN_BASKETS, [0.4, 1.2]),
    "asian_basket._MODE_FADE": (ASIAN_BASKETS, [0.8, 1.8]),
    "asian_basket._TWO_SLOW_MODES": (ASIAN_BASKETS, [2]),
    "basket._LEAN": (BASKETS, [0.15, 0.5]),
    "basket._LARGEST_TURN": (BASKETS, [0.15, 0.6]),
    "conditioned._MOSTLY_STILL": (VG_BASKETS, [1.0, 4.0]),
    "conditioned._NEARLY_SURE": (VG_DIGITALS, [0.75, 3.0]),
    "method._BASKET_GRID": (WIDE_BASKETS, [15]),
    "method._FOLDED": (BASKETS, [3]),
    "method._SEQUENCE_GRID": (Europeans("GBM", "PutOnMin", 6, 1e-3), [5]),
    "method._SEQUENCE": (Europeans("GBM", "PutOnMin", 12, 1e-3), [11]),
    "method._CLOCK_RATE": (VG_BASKETS, [0.4, 0.9]),
    "method._FACTOR_RATE": (VG_BASKETS, [0.7, 1.4]),
    "method._FACTOR_FADE": (WIDE_BASKETS, [0.1, 0.6]),
    "method._CONDITION_RATE": (WORST_OFS, [0.7, 1.4]),
    "method._CONDITION_FADE": (WORST_OFS, [0.0, 0.4]),
    "method._FIRST": (BASKETS, [11, 44]),
    "method._LAST_GRID": (WORST_OFS, [30_000, 600_000]),
    "sequential._STEEPEST_FOR_GRIDS": (WORST_OFS, [3.0, 30.0]),
}

_MARGINALS = {
    "rainbow._LEAD": (COPULA_WORST_OFS, [0.5, 1.5]),
    "rainbow._SPREAD": (COPULA_WORST_OFS, [1.5, 4.0]),
    "stages._BASKET_GRID": (Europeans("Heston", "BasketPut", 7, 1e-3), [6]),
    "stages._RAINBOW_GRID": (Europeans("Heston", "PutOnMin", 6, 1e-3), [3]),
    "stages._LINE_RATE": (COPULA_BASKETS, [0.5, 1.0]),
    "stages._LEVEL_RATE": (Europeans("Heston", "PutOnMin", 5, 1e-4), [1.0, 2.0]),
    "stages._RATE": (COPULA_BASKETS, [0.5, 1.2]),
    "stages._FADE": (COPULA_BASKETS, [0.1, 0.6]),
    "stages._FIRST": (COPULA_BASKETS, [15, 60]),
    "stages._LAST": (COPULA_BASKETS, [50_000, 1_000_000]),
    "tabulated._LEVERAGE": (COPULA_WORST_OFS, [5.0, 100.0]),
    "trivariate._BOUND": (Europeans("Heston", "PutOnMin", 4, 1e-6), [0.03, 0.5]),
}

_RECURSION = {
    "grid._FILTER_ON_ONE": (VG_NOTES, [(0.8, 16), (0.97, 32)]),
    "grid._FILTER_ON_SEVERAL": (Notes("VG", "PutOnMin", 2, 1e-4), [(0.88, 24), (1.0, 48)]),
    "schedules._SAFETY": (Notes("NIG", "BasketPut", 1, 1e-3, dates=None), [1.0, 4.0]),
    "stages._RESOLVED": (Notes("GBM", "PutOnMin", 3, 1e-4), ["np.array([0.5, 0.1])", "np.array([4.0, 1.0])"]),
    "stages._UNRESOLVED": (Notes("NIG", "BasketPut", 1, 1e-3, dates=52), ["np.array([4.0, 3.0])"]),
    "stages._SLOW_GROWTH": (VG_NOTES, [0.0, 3.0]),
    "stages._SLOW_WEIGHTS": (VG_NOTES, ["np.array([5.0, 1.0])"]),
}

_OTHERS = {
    "methods.clock_axis.GENTLE_TAIL": (VG_BASKETS, [(0.15, 0.8), (0.4, 0.8), (0.25, 0.5), (0.25, 1.2)]),
    "methods.clock_axis.STEEP_TAIL": (FOURIER_VG_BASKETS, [(0.5, 0.5), (0.9, 0.5), (0.7, 0.3), (0.7, 0.8)]),
    "methods.convolution.convolution._FINE": (ASIANS, [0.7, 0.9]),
    "methods.convolution.convolution._COARSE": (ASIANS, [0.5, 0.7]),
    "methods.convolution.convolution._ORDER": (ASIANS, [10, 20]),
    "methods.convolution.convolution._SAFETY": (ASIANS, [1.0, 6.0]),
    "methods.convolution.convolution._ALIASED": (ASIANS, [0.001, 0.1]),
    "methods.host_integral._FASTEST_ORDER": (Europeans("VG", "CallOnMin", 4, 1e-5, fourier=True), [1.5, 4.0]),
    "quadrature.grids._GROWTH": (BASKETS, [1.6, 3.0]),
    "quadrature.grids._ORDER": (BASKETS, [6, 12]),
    "quadrature.train._FIRST_RANK": (TRAINS, [6, 14]),
    "quadrature.train._RANK_GROWTH": (TRAINS, [1.25, 1.7]),
    "quadrature.train._LINEAR": (TRAINS, [2.0, 6.0]),
    "quadrature.train._FIRST_STEP": (TRAINS, [0.08, 0.18]),
    "quadrature.train._LEAST_HALVING_GAIN": (TRAINS, [0.002, 0.05]),
    "quadrature.train._OLDER_SHARE": (TRAINS, [0.15, 0.7]),
    "engine.estimate._SEEN": (VG_DIGITALS, [0.005, 0.1]),
    "engine.ladder._LEAST_STRIKES": (LADDERS, [65]),
    "engine.ladder._ANCHORS_SHARE": (LADDERS, [0.1, 0.35]),
    "engine.stage._LONGEST_STRIDE": (FOURIER_BASKETS, [1, 2, 5]),
    "engine.sums._FIRST_SHARE": (CappedOptions("GBM", "BasketPut", 3, 1e-5), [0.1, 0.9]),
    "calibration.smiles._STRIKES": (HestonFit(), [8, 32]),
    "calibration.smiles._ROWS": (HestonFit(), [5, 20]),
}

TABLE = {
    **{f"methods.fourier.{name}": row for name, row in _FOURIER.items()},
    **{f"methods.conditioning.{name}": row for name, row in _CONDITIONING.items()},
    **{f"methods.marginals.{name}": row for name, row in _MARGINALS.items()},
    **{f"methods.recursion.{name}": row for name, row in _RECURSION.items()},
    **_OTHERS,
}


def rows_named(name):
    """The rows whose names contain this one, such as `fourier`, `fourier.bend` or `fourier.bend._SLOPE`."""
    return [row for row in TABLE if f".{name}." in f".{row}."]
