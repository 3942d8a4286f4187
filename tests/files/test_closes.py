"""Correlation from synthetic daily closes."""

import numpy as np
import pandas as pd
import pytest

import odhaq_jax as oj

RETURNS = np.random.default_rng(1).multivariate_normal([0, 0, 0], [[1, 0.6, -0.2], [0.6, 1, 0], [-0.2, 0, 1]], 60)
DAYS = pd.bdate_range("2025-01-06", periods=60, name="Date")
CLOSES = pd.DataFrame([100, 2500, 7] * np.exp(np.cumsum(RETURNS / 100, axis=0)), DAYS, ["AAA", "BBB", "CCC"])
EXPECTED = np.log(CLOSES).diff().corr().to_numpy()

WRITERS = {
    "dated": lambda path: CLOSES.to_csv(path),
    "newest first": lambda path: CLOSES[::-1].to_csv(path),
    "numbered": lambda path: CLOSES.reset_index(drop=True).to_csv(path, index_label="rownames"),
    "european": lambda path: CLOSES.to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y"),
    "long": lambda path: CLOSES.melt(var_name="Ticker", value_name="Adj Close", ignore_index=False).to_csv(path),
}


@pytest.mark.parametrize("layout", WRITERS)
def test_layouts(tmp_path, layout):
    WRITERS[layout](tmp_path / "closes.csv")
    found = oj.correlation_from_closes(tmp_path / "closes.csv")
    assert (found.assets, found.days, found.dropped) == (("AAA", "BBB", "CCC"), 60, ())
    np.testing.assert_allclose(found.matrix, EXPECTED, atol=1e-12)


def test_a_data_frame_gives_a_matrix_that_models_accept():
    np.testing.assert_allclose(oj.GBM([0.2] * 3, oj.correlation_from_closes(CLOSES).matrix).corr, EXPECTED)


def test_a_gap_drops_the_day_only_if_its_asset_is_wanted(tmp_path):
    gapped = CLOSES.copy()
    gapped.iloc[10, 1] = np.nan
    gapped.to_csv(tmp_path / "closes.csv")
    every = oj.correlation_from_closes(tmp_path / "closes.csv")
    assert [dropped[:2] for dropped in every.dropped] == [(12, "gap")]
    np.testing.assert_allclose(every.matrix, np.log(gapped.dropna()).diff().corr())
    some = oj.correlation_from_closes(tmp_path / "closes.csv", ["ccc", "AAA"])
    assert (some.assets, some.days) == (("CCC", "AAA"), 60)
    assert some.matrix[0, 1] == pytest.approx(EXPECTED[0, 2])


@pytest.mark.parametrize(
    ("frame", "assets", "message"),
    [
        (CLOSES[:2], None, "under 3 days"),
        (CLOSES.assign(CCC=5.0), None, "CCC never vary"),
        (CLOSES, ["AAB"], "no asset 'AAB'"),
        (pd.concat([CLOSES, 2 * CLOSES[:1]]), None, "different closes"),
    ],
)
def test_refusals(frame, assets, message):
    with pytest.raises(ValueError, match=message):
        oj.correlation_from_closes(frame, assets)
