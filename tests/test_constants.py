"""The table of tuned constants agrees with the source."""

import re

import pytest

from benchmarks.constants import source
from benchmarks.constants.table import TABLE, rows_named
from benchmarks.constants.workloads import Europeans


@pytest.mark.parametrize("name", TABLE)
def test_each_row_names_a_constant_and_other_values_for_it(name):
    today = source.value_of(name)
    assert TABLE[name][1] and all(str(value) != today.replace("_", "") for value in TABLE[name][1])


def test_the_comments_and_the_rows_name_each_other():
    cited = set()
    for path in (source.ROOT / "odhaq_jax").rglob("*.py"):
        for name in re.findall(r"benchmarks\.constants ([\w.]+)`", path.read_text()):
            rows = [row for row in rows_named(name) if source.path_of(row) == path]
            assert rows, f"{path} cites {name}"
            cited.update(rows)
    assert cited == set(TABLE)


def test_a_new_value_reaches_what_is_built_from_it_at_import():
    namespace = {"__name__": __name__}
    exec(source.module_with("quadrature.axes.MAX_GAUSS_NODES", 301), namespace)
    assert namespace["GAUSS_SIZES"][-1] == 301


def test_the_workloads_draw_valid_contracts():
    workloads = {workload for workload, _ in TABLE.values() if isinstance(workload, Europeans)}
    for workload in workloads:
        assert all(model.n_assets == workload.n_assets for model, _, _ in workload.trades(4)), workload
