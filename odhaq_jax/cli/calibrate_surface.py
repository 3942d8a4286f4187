"""What `odhaq calibrate` says of the quotes that a surface gave up."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

_LISTED = 10


def given_up_notes(quotes: Sequence[Mapping[str, Any]]) -> list[str]:
    """A sentence for each asset, from the report's entries for those quotes."""
    names = defaultdict(list)
    for quote in quotes:
        names[quote["asset"]].append(f"line {quote['line']} ({quote['side']} {quote['strike']:g})")
    notes = []
    for asset, own in names.items():
        count = f"{len(own):,} quote{'s' * (len(own) > 1)}"
        more = f" and {len(own) - _LISTED:,} more, which --json lists" * (len(own) > _LISTED)
        notes.append(f"The surface of {asset} gave up {count}: {', '.join(own[:_LISTED])}{more}.")
    return notes
