"""The chains of one file, or of a file for each asset."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from odhaq_jax.files.quotes.chain import Chain, ChainOptions, read_chains
from odhaq_jax.files.quotes.sense import check_repeats, check_sense
from odhaq_jax.files.tables.sheets import Source, source_name
from odhaq_jax.models.parameters import MAX_ASSETS

_NAME_THEM = "Give each file its asset as NAME=FILE ({name: file} in Python)"


def read_sources(
    sources: "Source | Sequence[Source] | Mapping[str, Source]", options: ChainOptions, **reading: Any
) -> list[tuple[str, Chain]]:
    """The name of its file and the chain, for each chain. A list may hold pairs of an asset and its source."""
    given: list[tuple[str | None, Any]] = [(None, sources)]
    if isinstance(sources, Mapping):
        given = list(sources.items())
    elif isinstance(sources, list | tuple):
        given = [each if isinstance(each, tuple) else (None, each) for each in sources]
    if not 1 <= len(given) <= MAX_ASSETS:
        raise ValueError(f"there must be 1 to {MAX_ASSETS} files of quotes, got {len(given):,}")
    several = len(given) > 1
    if options.spot is not None and several:
        raise ValueError("one spot cannot serve several files. Give each a spot column, or pass a market file")
    if options.asset is not None and (several or given[0][0]):
        raise ValueError(f"asset names or selects within one file. {_NAME_THEM}")

    found, names = [], _names(given)
    for name, (asset, source) in zip(names, given, strict=True):
        own = replace(options, asset=asset or options.asset)
        if is_stand_in := several and not asset and isinstance(source, str | os.PathLike):
            stem = Path(source).stem
            spot = options.default_spots.get(stem.casefold())
            own = replace(own, default_spots={**options.default_spots} | ({None: spot} if spot else {}))
        for chain in read_chains(source, own, **reading):
            chain = replace(chain, notes=(*chain.notes, *check_repeats(name, chain)))
            check_sense(name, chain, own)
            if chain.asset is None and is_stand_in:
                chain = replace(chain, asset=stem, notes=(*chain.notes, f"The asset of {name} is named {stem}."))
            elif chain.asset is None and several:
                raise ValueError(f"{name} does not name its asset. {_NAME_THEM}")
            found.append((name, chain))
    if several:
        _check_together(found)
    return found


def _names(given: list[tuple[str | None, Any]]) -> list[str]:
    """A name for each source in messages: a whole path if two files share a name, or a data frame's asset or number."""
    names = [source_name(source) for _, source in given]
    return [
        name if names.count(name) == 1 else str(source) if isinstance(source, str | os.PathLike)
        else f"data frame {asset or number}"
        for number, (name, (asset, source)) in enumerate(zip(names, given, strict=True), 1)
    ]  # fmt: skip


def _check_together(found: list[tuple[str, Chain]]) -> None:
    seen: dict[str, str] = {}
    for name, chain in found:
        if (key := str(chain.asset).casefold()) in seen:
            advice = f"Put an asset's quotes in one file. If they are on different assets: {_NAME_THEM}"
            raise ValueError(f"{seen[key]} and {name} both quote {chain.asset}. {advice}")
        seen[key] = name
    if len(days := {chain.date: name for name, chain in found if chain.date}) > 1:
        listed = " and ".join(f"{name} is of {day}" for day, name in list(days.items())[:2])
        raise ValueError(
            f"the quotes must be of one day, but {listed}. To overrule them, pass --date (date= in Python)"
        )
