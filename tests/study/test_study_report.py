import numpy as np
import pytest

from benchmarks.study.curves import Convergence
from benchmarks.study.report import rewrite, show_reach


def test_a_lucky_crossing_is_told_from_convergence():
    curve = Convergence(np.array([10.0, 100.0, 1000.0, 10000.0]), np.array([0.1, 1e-4, 1e-2, 1e-5]))
    assert [show_reach(curve, error) for error in (0.05, 1e-3, 1e-6)] == ["100", "100 (10,000)", "never"]


def test_a_table_replaces_only_what_is_between_its_markers():
    page = "a\n<!-- one -->\nold\n<!-- end -->\nb\n<!-- two -->\nkept\n<!-- end -->\n"
    written = rewrite(page, {"one": "new"})
    assert written == page.replace("old", "\nnew\n") == rewrite(written, {"one": "new"})
    with pytest.raises(ValueError, match="three"):
        rewrite(page, {"three": "new"})
