"""`odhaq calibrate`: files of quotes in; a fitted model, a report and a market file out."""

import argparse
import dataclasses
import json
import os
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from odhaq_jax.cli.pictures import check_picture
from odhaq_jax.cli.table_options import add_table_options, table_keywords
from odhaq_jax.cli.wildcards import matching_files, one_file
from odhaq_jax.files.atomic import check_writable

if TYPE_CHECKING:
    from odhaq_jax.calibration.result import Calibration
    from odhaq_jax.cli.calibrate_correlation import Evidence
    from odhaq_jax.files.markets.market_file import MarketFile
    from odhaq_jax.files.quotes.reader import QuoteFile

FIT_FAILED = 1

_READING = (
    "asset",
    "spot",
    "rate",
    "dividend",
    "date",
    "expiry",
    "side",
    "style",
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
    chains = "option chains or volatility grids, as CSV, xlsx or Parquet; NAME=FILE names a file's asset"
    add("quotes", type=_source, nargs="+", metavar="QUOTES", help=chains)
    models = "surface, gbm, vg, nig, merton, kou, cgmy, heston, bates, or your own as FILE.py:NAME"
    add("--model", metavar="NAME", help=models)
    add("--market", type=one_file, metavar="FILE", help="a market file to start from; it keeps what the quotes lack")
    add("--out", type=Path, metavar="FILE", help="write or update the market file, which `odhaq price` reads")
    add("--force", action="store_true", help="let --out drop assets, take a poor fit, or replace another kind of file")
    add("--plot", type=Path, nargs="?", const="fit.png", metavar="FILE", help="draw the smiles, by default in fit.png")
    add("--json", action="store_true", help="print JSON, with every quote, instead of tables")

    own_smiles = "With any of these, several files, or a one-asset model, each asset is fitted alone, as a margin."
    add = parser.add_argument_group("several assets", own_smiles).add_argument
    add("--closes", type=one_file, metavar="FILE", help="daily closes, whose returns give the correlation")
    add("--baskets", type=one_file, metavar="FILE", help="a book with prices or volatilities, to fit the correlation")
    add("--copula", action="store_true", help="fit each asset alone, even where the model could cover them all")
    add("--local-vol", action="store_true", help="write a LocalVol of the fits, which prices autocalls and barriers")

    add = parser.add_argument_group("the market", "These overrule the files.").add_argument
    add("--asset", metavar="NAME", help="name the asset, or choose one of several")
    add("--spot", type=float, metavar="PRICE", help="the asset's price")
    add("--rate", type=_fraction, help="the interest rate, continuously compounded, as 0.02 or 2%%")
    add("--dividend", type=_fraction, metavar="YIELD", help="the dividend yield, likewise")
    add("--date", metavar="YYYY-MM-DD", help="the day of the quotes")
    add("--expiry", metavar="DATE", help="the expiry, as a date or as 30d; or choose one of several")
    add("--side", choices=("call", "put"), help="what the quotes are; or choose one side")
    add("--style", choices=("european", "american"), help="the exercise of the quotes; most on stocks are American")

    add = parser.add_argument_group(
        "the fit", "Parameters go by names such as nu, 'sigma[1]' or, in a Copula, ALDER.kappa."
    ).add_argument
    add("--moneyness", type=_range, default=":", metavar="LOW:HIGH", help="fit only these strikes over the spot")
    add("--days", type=_range, default=":", metavar="LOW:HIGH", help="fit only these days to expiry")
    add("--weights", choices=("vega", "bid-ask"), help="fit volatilities, or errors in spreads, instead of prices")
    add("--loss", choices=("squares", "robust"), default="squares", help="robust keeps stale quotes from dragging it")
    add("--set", type=_setting, action="append", default=[], metavar="NAME=VALUE", help="a starting value")
    add("--fix", type=_fixing, action="append", default=[], metavar="NAME[=VALUE]", help="hold a parameter")
    add("--bounds", type=_bounds, action="append", default=[], metavar="NAME=LOW:HIGH", help="either may be empty")
    add("--starts", type=int, default=1, metavar="N", help="try N scattered starts and keep the best")
    add("--max-steps", type=int, default=1000, metavar="N", help="the most models to try from each start")
    add("--max-seconds", type=float, metavar="N", help="stop after so long; by default two minutes for each asset")
    add("--rtol", type=float, help="the relative accuracy of the model's prices")

    add = add_table_options(parser).add_argument
    add("--time-unit", choices=("days", "weeks", "months", "years"), help="of times to expiry")
    add("--vol-unit", choices=("percent", "fraction"), help="of volatilities without a percent sign")
    add("--strike-unit", choices=("absolute", "hundredths", "thousandths", "percent", "fraction"), help="of strikes")
    add("--price-unit", choices=("currency", "hundredths", "underlying"), help="of prices")
    add("--grid", choices=("volatility", "price"), help="what a grid's cells hold")


def run(arguments: argparse.Namespace) -> int:
    arguments.quotes = [(name, file) for name, pattern in arguments.quotes for file in matching_files(pattern)]
    _check_before_fitting(arguments)

    from odhaq_jax.cli import calibrate_report
    from odhaq_jax.cli.calibrate_correlation import read_evidence
    from odhaq_jax.cli.calibrate_models import local_vol_of, wants_local_vol
    from odhaq_jax.cli.calibrate_output import file_to_update, fitted_file, reason_to_leave, save_fit
    from odhaq_jax.files.markets.market_file import MarketFile
    from odhaq_jax.files.quotes.reader import read_quotes

    earlier = arguments.market and MarketFile.read(arguments.market)
    reading = {name: getattr(arguments, name) for name in _READING} | table_keywords(arguments)
    quotes = _within(read_quotes(arguments.quotes, market=earlier, **reading), arguments.moneyness, arguments.days)
    earlier = earlier and earlier.on(quotes.date)
    evidence = read_evidence(arguments, quotes)
    if arguments.out:
        codes = earlier.money.codes if earlier else []
        file_to_update(arguments.out, quotes.assets, codes, arguments.force)  # A refusal should not wait for the fit.
    fit = _fit(arguments, quotes, evidence, earlier)

    report = calibrate_report.describe(fit, quotes, evidence, earlier is not None)
    model = fit.model
    if wants_local_vol(arguments.local_vol, arguments.copula, earlier):
        model, note = local_vol_of(model, fitted_to_baskets=bool(evidence.baskets))
        report["notes"].append(note)
    if arguments.json:
        print(json.dumps(report, indent=1, allow_nan=False))
    else:
        calibrate_report.print_report(report, sys.stdout, len(arguments.quotes) > 1)
    screen = sys.stderr if arguments.json else sys.stdout  # Standard output that carries data carries nothing else.
    if withheld := arguments.out and reason_to_leave(arguments.out, fit, arguments.force):
        print(withheld, file=screen)
    elif arguments.out:
        names = ", ".join(file.name for file in _files(arguments))
        comment = "\n".join([f"Fitted to {names}.", fit.verdict, *report["notes"]])
        save_fit(fitted_file(quotes, model, earlier), arguments.out, comment, arguments.force)
        print(f"Wrote {arguments.out}, with the assets {', '.join(quotes.assets)}.", file=screen)
    if arguments.plot:
        from odhaq_jax.cli.calibrate_plot import draw_smiles

        draw_smiles(report, arguments.plot)
        print(f"Wrote {arguments.plot}.", file=screen)
    return 0 if fit.converged and not withheld else FIT_FAILED


def _fit(
    arguments: argparse.Namespace, quotes: "QuoteFile", evidence: "Evidence", earlier: "MarketFile | None"
) -> "Calibration":
    from odhaq_jax.calibration.entries import with_values
    from odhaq_jax.calibration.fit import fit_quietly
    from odhaq_jax.calibration.result import warnings_of
    from odhaq_jax.calibration.verdict import IdentificationWarning
    from odhaq_jax.cli.calibrate_models import starting_model
    from odhaq_jax.cli.calibrate_names import in_python_names, with_asset_names
    from odhaq_jax.models.factor import FactorModel

    values = {name: value for name, value in arguments.set + arguments.fix if value is not None}
    asked = bool(arguments.copula or arguments.closes or arguments.baskets)
    asked |= arguments.local_vol and len(quotes.assets) > 1
    by_margin = asked or (len(arguments.quotes) > 1 and arguments.model is not None)
    model = starting_model(arguments.model, values, quotes, earlier, by_margin)
    if evidence.corr is not None:
        model = model.replace(corr=evidence.corr)
    values = in_python_names(values, model, quotes.assets)
    model = with_values("--set or --fix", model, values)

    fixed = ["common", "loadings"] if isinstance(model, FactorModel) else []
    fixed += in_python_names(dict(arguments.fix), model, quotes.assets)
    bounds = in_python_names(dict(arguments.bounds), model, quotes.assets)
    settings = {
        name: getattr(arguments, name) for name in ("weights", "starts", "max_steps", "max_seconds", "rtol", "loss")
    }
    every = [*quotes, *evidence.baskets.values()]
    settings |= {"fixed": fixed, "bounds": bounds, "optimizer": None, "progress": None}
    fit = fit_quietly(model, every, quotes.market, **settings)
    for warning in warnings_of(fit):
        if not isinstance(warning, IdentificationWarning):  # The report says it better.
            warnings.warn(with_asset_names(str(warning), quotes.assets), type(warning), stacklevel=1)
    return fit


def _files(arguments: argparse.Namespace) -> list[Path]:
    """Those that hold quotes or closes."""
    return [*(file for _, file in arguments.quotes), *filter(None, (arguments.closes, arguments.baskets))]


def _check_before_fitting(arguments: argparse.Namespace) -> None:
    if arguments.model is None and arguments.market is None:
        raise ValueError("say what to fit: a model, as in --model nig, or the model of a market file, with --market")
    given = [name for name, value in arguments.set + arguments.fix if value is not None]
    if arguments.closes and any(name.partition("[")[0].strip() == "corr" for name in given):
        raise ValueError("--closes gives the correlation, so --set and --fix cannot give it too")
    if arguments.copula and arguments.local_vol:
        raise ValueError("the margins are joined by --copula or by --local-vol, not by both")
    if arguments.out and ":" in (arguments.model or ""):
        raise ValueError("a market file holds only built-in models. For your own, leave out --out and use --json")
    if arguments.plot:
        check_picture(arguments.plot)
    for file in filter(None, (arguments.out, arguments.plot)):
        if file.expanduser().resolve() in [each.expanduser().resolve() for each in _files(arguments)]:
            raise ValueError(f"{file} holds the quotes. Give --out another name.")
        check_writable(file)


def _within(file: "QuoteFile", moneyness: tuple[float, float], days: tuple[float, float]) -> "QuoteFile":
    kept = [
        (line, quote)
        for line, quote in zip(file.lines, file, strict=True)
        if moneyness[0]
        <= round(quote.option.strike / file.market.spot[quote.option.legs(len(file.assets))[0]], 9)
        <= moneyness[1]
        and days[0] <= round(365 * quote.option.maturity, 6) <= days[1]
    ]
    if not kept:
        raise ValueError("no quote lies within --moneyness and --days. Moneyness is a fraction, as in 0.8:1.2")
    note = f"The ranges asked for leave out {len(file) - len(kept):,} of the {len(file):,} usable quotes."
    lines, quotes = zip(*kept, strict=True)
    return dataclasses.replace(file, lines=lines, quotes=quotes, notes=file.notes + (note,) * (len(kept) < len(file)))


def _source(text: str) -> tuple[str | None, Path]:
    name, _, file = text.partition("=")
    return (name.strip(), Path(file)) if file and not os.path.exists(os.path.expanduser(text)) else (None, Path(text))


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
