"""A priced book as text for people: aligned tables, totals, and the reason for each trade that is not ok."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas
from rich.cells import cell_len

from odhaq_jax.books.results import total_error
from odhaq_jax.books.risk import ASSET_RISKS
from odhaq_jax.books.valuation import FAILED, OK
from odhaq_jax.files.tables.decimals import decimals_for

_TEXT_COLUMNS = {"id", "asset", "pair", "scenario", "currency", "part", "method", "status"}
_TEXT_COLUMNS |= {"state", "date", "event", "due"}
_SHOWN = ["id", "quantity", "currency", "price", "error", "value", "paid", "check_price", "check_error", "theta", "rho"]
_SHOWN += ["method", "state", "status"]
_MOST_SCENARIOS = 20


def print_trades(trades: pandas.DataFrame, screen: TextIO) -> None:
    _print_table({name: trades[name] for name in _SHOWN if name in trades}, screen)
    if "theta" in trades:
        _print_table(_risk_by_trade(trades), screen)
    for prefix, label in (("corr", "pair"), ("pnl", "scenario")):
        if listed := _by_trade(trades, prefix, label):
            _print_table(listed, screen)


def print_events(events: pandas.DataFrame | None, screen: TextIO) -> None:
    if events is not None and len(events):
        _print_table(dict(events.drop(columns="line").items()), screen)


def print_lines(lines: Iterable[str], screen: TextIO) -> None:
    screen.writelines(_printable(line) + "\n" for line in lines)


def print_summary(
    trades: pandas.DataFrame,
    sums: Mapping[str, pandas.DataFrame],
    files: Sequence[Path],
    screen: TextIO,
    brief: bool,
    currency: str,
) -> None:
    """If it is `brief`, a long list of scenarios is cut to the worst. `currency` is the reporting one, if any."""
    for name, frame in sums.items() if trades["value"].notna().any() else ():
        if brief and name == "scenarios" and len(frame) > _MOST_SCENARIOS:
            print(f"The {_MOST_SCENARIOS} worst of {len(frame):,} scenarios:", file=screen)
            frame = frame.nsmallest(_MOST_SCENARIOS, "pnl")
        if name == "expiries":
            print("Vega for one point of implied volatility:", file=screen)
        _print_table(dict(frame.reset_index().items()), screen)
    statuses = _print_statuses(trades, screen)
    if statuses.get(FAILED) != len(trades):
        totals = [f"value {_numbers([trades['value'].sum()])[0]} +/- {total_error(trades):.2g} {currency}".rstrip()]
        totals += [f"{name} {_numbers([trades[name].sum()])[0]}" for name in ("theta", "rho") if name in trades]
        print(f"Total {', '.join(totals)}{', without the failed trades' * (FAILED in statuses)}.", file=screen)
    _print_files(files, screen)


def print_explanation(
    subject: str, trades: pandas.DataFrame, totals: pandas.DataFrame, files: Sequence[Path], screen: TextIO
) -> None:
    if trades["change"].notna().any():
        amounts = totals.set_index("part")["amount"]
        error, left_out = amounts.pop("error"), ", without the failed trades" * trades["change"].hasnans
        print(_printable(f"{subject}{left_out}. Each figure is within {error:.2g}."), file=screen)
        _print_table({"part": amounts.index.str.replace("_", " "), "amount": amounts}, screen)
    _print_statuses(trades, screen)
    _print_files(files, screen)


def print_faults(name: str, trades: pandas.DataFrame, most: int, screen: TextIO) -> int:
    """Print the reasons of the first `most` trades that are not ok, and return how many there are in all."""
    faulty = trades[trades["status"] != OK]
    for trade in faulty.head(most).itertuples():
        label = f" ({trade.id})" if trade.id else ""
        print(_printable(f"{name}, line {trade.line}{label}: {trade.reason}"), file=screen)
    if len(faulty) > most:
        print(f"... and {len(faulty) - most:,} more; see the column 'reason'.", file=screen)
    return len(faulty)


def plot_title(subject: str, trades: pandas.DataFrame) -> str:
    counts = trades["status"][trades["status"] != OK].value_counts().sort_index()
    notes = "".join(f"; {count:,} {status}{', left out' * (status == FAILED)}" for status, count in counts.items())
    return f"{subject} ({len(trades):,} trade{'s' * (len(trades) > 1)}{notes})"


def _print_statuses(trades: pandas.DataFrame, screen: TextIO) -> pandas.Series:
    statuses = trades["status"].value_counts().sort_index()
    counts = ", ".join(f"{count:,} {status}" for status, count in sorted(statuses.items(), key=lambda s: s[0] != OK))
    print(f"{len(trades):,} trade{'s' * (len(trades) > 1)}: {counts}.", file=screen)
    return statuses


def _print_files(files: Sequence[Path], screen: TextIO) -> None:
    if files:
        print(f"Wrote {' and '.join(map(str, files))}.", file=screen)


def _by_trade(trades: pandas.DataFrame, prefix: str, label: str) -> dict[str, Any]:
    """A row for each trade and each column `prefix_NAME` in which it has an amount."""
    columns = trades.filter(regex=f"^{prefix}_")
    amounts, names = columns.to_numpy(dtype=float), columns.columns.str.removeprefix(f"{prefix}_")
    rows, slots = np.nonzero(np.abs(amounts) > 0)
    return {"id": trades["id"].to_numpy()[rows], label: names[slots], prefix: amounts[rows, slots]} if len(rows) else {}


def _risk_by_trade(trades: pandas.DataFrame) -> dict[str, Any]:
    """A row for each trade and each asset that moves it."""
    names = np.array([column.removeprefix("delta_") for column in trades if column.startswith("delta_")])
    risks = {risk: trades.filter(regex=f"^{risk}_").to_numpy(dtype=float) for risk in ASSET_RISKS}
    risks = {risk: values for risk, values in risks.items() if values.shape[1] == len(names)}
    rows, slots = np.nonzero(np.abs(list(risks.values())).sum(axis=0) > 0)
    labels = {"id": trades["id"].to_numpy()[rows], "asset": names[slots]}
    return labels | {risk: values[rows, slots] for risk, values in risks.items()}


def _print_table(columns: Mapping[str, Any], screen: TextIO) -> None:
    """Plain text, not a rich table: that takes a millisecond a row, and reads an id such as [red] as markup."""
    aligned = []
    for name, values in columns.items():
        cells = [name.replace("_", " "), *_cells(name, values)]
        widths = list(map(cell_len, cells))
        gaps = (" " * gap for gap in max(widths) - np.array(widths))
        is_text = name in _TEXT_COLUMNS
        aligned.append([cell + gap if is_text else gap + cell for cell, gap in zip(cells, gaps, strict=True)])
    screen.writelines("  ".join(row).rstrip() + "\n" for row in zip(*aligned, strict=True))
    print(file=screen)


def _cells(name: str, values: Any) -> list[str]:
    if name in _TEXT_COLUMNS:
        return list(map(_printable, values))
    if name == "quantity" or name.endswith("error"):
        return ["" if np.isnan(value) else format(value, ",.15g" if name == "quantity" else ".1e") for value in values]
    return _numbers(values)


def _numbers(values: Iterable[float]) -> list[str]:
    """With as many decimals as show a typical value well. A value that would round to zero keeps its figures."""
    numbers = np.array(values, dtype=float)
    decimals = decimals_for(numbers)
    return [
        "" if np.isnan(number) else format(number, ".1e" if 0 < abs(number) < 10.0**-decimals else f",.{decimals}f")
        for number in numbers.tolist()
    ]


def _printable(text: str) -> str:
    """Control characters in a book must not move the cursor or recolour the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
