"""`odhaq calibrate`: a file of quotes in; a fitted model, a report and a market file out."""

import argparse
import dataclasses
import json
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from odhaq_jax.cli.pictures import check_picture
from odhaq_jax.cli.table_options import add_table_options, table_keywords
from odhaq_jax.files.atomic import check_writable

FIT_FAILED = 1

_READING = (
    "asset",
    "spot",
    "rate",
    "dividend",
    "date",
    "expiry",
    "side",
    "time_unit",
    "vol_unit",
    "strike_unit",
    "price_unit",
    "grid",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The exit status is 0 if the fit converged, 1 if it did not or was too poor for --out, and 2 on a mistake."
    )
    add = parser.add_argument
    add("quotes", type=Path, metavar="QUOTES", help="an option chain or a volatility grid, as CSV, xlsx or Parquet")
    add("--model", metavar="NAME", help="gbm, vg, nig, merton, kou, cgmy, heston, or your own as FILE.py:NAME")
    add("--market", type=Path, metavar="FILE", help="a market file to start from; it keeps what the quotes do not tell")
    add("--out", type=Path, metavar="FILE", help="write or update the market file, which `odhaq price` reads")
    add("--force", action="store_true", help="let --out drop assets, take a poor fit, or replace another kind of file")
    add("--plot", type=Path, nargs="?", const="fit.png", metavar="FILE", help="draw the smiles, by default in fit.png")
    add("--json", action="store_true", help="print JSON, with every quote, instead of tables")

    add = parser.add_argument_group("the market", "These overrule the files.").add_argument
    add("--asset", metavar="NAME", help="name the asset, or choose one of several")
    add("--spot", type=float, metavar="PRICE", help="the asset's price")
    add("--rate", type=_fraction, help="the interest rate, continuously compounded, as 0.02 or 2%%")
    add("--dividend", type=_fraction, metavar="YIELD", help="the dividend yield, likewise")
    add("--date", metavar="YYYY-MM-DD", help="the day of the quotes")
    add("--expiry", metavar="DATE", help="the expiry, as a date or as 30d; or choose one of several")
    add("--side", choices=("call", "put"), help="what the quotes are; or choose one side")

    add = parser.add_argument_group("the fit", "Parameters go by names such as nu or 'sigma[1]'.").add_argument
    add("--moneyness", type=_range, default=":", metavar="LOW:HIGH", help="fit only these strikes over the spot")
    add("--days", type=_range, default=":", metavar="LOW:HIGH", help="fit only these days to expiry")
    add("--weights", choices=("vega", "bid-ask"), help="fit volatilities, or errors in spreads, instead of prices")
    add("--set", type=_setting, action="append", default=[], metavar="NAME=VALUE", help="a starting value")
    add("--fix", type=_fixing, action="append", default=[], metavar="NAME[=VALUE]", help="hold a parameter")
    add("--bounds", type=_bounds, action="append", default=[], metavar="NAME=LOW:HIGH", help="either may be empty")
    add("--starts", type=int, default=1, metavar="N", help="try N scattered starts and keep the best")
    add("--max-steps", type=int, default=1000, metavar="N", help="the most models to try from each start")
    add("--rtol", type=float, help="the relative accuracy of the model's prices")

    add = add_table_options(parser).add_argument
    add("--time-unit", choices=("days", "weeks", "months", "years"), help="of times to expiry")
    add("--vol-unit", choices=("percent", "fraction"), help="of volatilities without a percent sign")
    add("--strike-unit", choices=("absolute", "hundredths", "thousandths", "percent", "fraction"), help="of strikes")
    add("--price-unit", choices=("currency", "hundredths", "underlying"), help="of prices")
    add("--grid", choices=("volatility", "price"), help="what a grid's cells hold")


def run(arguments: argparse.Namespace) -> int:
    _check_before_fitting(arguments)

    from odhaq_jax.calibration.fit import IdentificationWarning, calibrate
    from odhaq_jax.cli import calibrate_report
    from odhaq_jax.cli.calibrate_models import starting_model
    from odhaq_jax.cli.calibrate_output import file_to_update, reason_to_leave, save_fit
    from odhaq_jax.files.markets.market_file import MarketFile
    from odhaq_jax.files.quotes.reader import read_quotes
    from odhaq_jax.models.factor import FactorModel

    earlier = arguments.market and MarketFile.read(arguments.market)
    reading = {name: getattr(arguments, name) for name in _READING} | table_keywords(arguments)
    quotes = _within(read_quotes(arguments.quotes, market=earlier, **reading), arguments.moneyness, arguments.days)
    if arguments.out:
        file_to_update(arguments.out, quotes.assets, arguments.force)  # A refusal should not wait for the fit.
    values = {name: value for name, value in arguments.set + arguments.fix if value is not None}
    model = starting_model(arguments.model, values, quotes, earlier)

    settings = {name: getattr(arguments, name) for name in ("weights", "starts", "max_steps", "rtol")}
    dependence = ["common", "loadings"] if isinstance(model, FactorModel) else []
    settings |= {"fixed": dependence + [name for name, _ in arguments.fix], "bounds": dict(arguments.bounds)}
    with _progress(f"Fitting {type(model).__name__} to {len(quotes):,} quotes") as progress, warnings.catch_warnings():
        warnings.simplefilter("ignore", IdentificationWarning)  # The report says it better, by asset.
        fit = calibrate(model, quotes, quotes.market, progress=progress, **settings)

    report = calibrate_report.describe(fit, quotes, earlier is not None)
    if arguments.json:
        print(json.dumps(report, indent=1, allow_nan=False))
    else:
        calibrate_report.print_report(report, sys.stdout)
    screen = sys.stderr if arguments.json else sys.stdout  # Standard output that carries data carries nothing else.
    if withheld := arguments.out and reason_to_leave(arguments.out, fit, arguments.force):
        print(withheld, file=screen)
    elif arguments.out:
        comment = "\n".join([f"Fitted to {arguments.quotes.name}.", fit.verdict, *report["notes"]])
        fitted = MarketFile(quotes.assets, quotes.market, fit.model, quotes.date)
        save_fit(fitted, arguments.out, comment, arguments.force)
        print(f"Wrote {arguments.out}, with the assets {', '.join(quotes.assets)}.", file=screen)
    if arguments.plot:
        from odhaq_jax.cli.calibrate_plot import draw_smiles

        draw_smiles(report, arguments.plot)
        print(f"Wrote {arguments.plot}.", file=screen)
    return 0 if fit.converged and not withheld else FIT_FAILED


def _check_before_fitting(arguments: argparse.Namespace) -> None:
    if arguments.model is None and arguments.market is None:
        raise ValueError("say what to fit: a model, as in --model nig, or the model of a market file, with --market")
    if arguments.out and ":" in (arguments.model or ""):
        raise ValueError("a market file holds only built-in models. For your own, leave out --out and use --json")
    if arguments.plot:
        check_picture(arguments.plot)
    for file in filter(None, (arguments.out, arguments.plot)):
        if file.expanduser().resolve() == arguments.quotes.expanduser().resolve():
            raise ValueError(f"{file} holds the quotes. Give --out another name.")
        check_writable(file)


def _within(file: Any, moneyness: tuple[float, float], days: tuple[float, float]) -> Any:
    kept = [
        (line, quote)
        for line, quote in zip(file.lines, file, strict=True)
        if moneyness[0] <= round(quote.option.strike / file.market.spot[quote.option.asset], 9) <= moneyness[1]
        and days[0] <= round(365 * quote.option.maturity, 6) <= days[1]
    ]
    if not kept:
        raise ValueError("no quote lies within --moneyness and --days. Moneyness is a fraction, as in 0.8:1.2")
    note = f"The ranges asked for leave out {len(file) - len(kept):,} of the {len(file):,} usable quotes."
    lines, quotes = zip(*kept, strict=True)
    return dataclasses.replace(file, lines=lines, quotes=quotes, notes=file.notes + (note,) * (len(kept) < len(file)))


@contextmanager
def _progress(task: str) -> Iterator[Callable[[Any, float], None] | None]:
    """A line on standard error, which a terminal keeps up to date."""
    from rich.console import Console

    console, errors = Console(stderr=True), []
    if not console.is_terminal:
        print(f"{task}...", file=sys.stderr)
        yield None
        return

    def show(_: Any, rmse: float) -> None:
        errors.append(rmse)
        status.update(f"{task}: step {len(errors)}, RMSE {rmse:.6g}")

    with console.status(f"{task}: compiling, which later runs skip") as status:
        yield show


def _fraction(text: str) -> float:
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number such as 0.02 or 2%, got {text!r}") from None


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, such as nu=0.2, got {text!r}") from None


def _fixing(text: str) -> tuple[str, float | None]:
    return _setting(text) if "=" in text else (text.strip(), None)


def _bounds(text: str) -> tuple[str, tuple[float, float]]:
    name, _, limits = text.partition("=")
    return name.strip(), _range(limits)


def _range(text: str) -> tuple[float, float]:
    try:
        low, high = map(str.strip, text.split(":"))
        return float(low or "-inf"), float(high or "inf")
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a range LOW:HIGH, such as 0.1:0.5, got {text!r}") from None
