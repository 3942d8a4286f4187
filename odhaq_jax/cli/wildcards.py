"""Expand file names such as `chains/*.csv`, which cmd.exe and PowerShell pass on as they are typed."""

import argparse
import glob
import os
from pathlib import Path


def matching_files(pattern: Path) -> list[Path]:
    """The files that a pattern names, in the order of their names. A name that exists is never a pattern."""
    text = os.path.expanduser(pattern)
    if os.path.lexists(text):
        return [pattern]
    # On Windows, brackets are usually part of a name, as in "chains [old]/*.csv", so that reading is tried first.
    for reading in (text.replace("[", "[[]"), text):
        found = map(Path, sorted(glob.glob(reading, recursive=True)))
        # Excel keeps a lock file, such as ~$book.xlsx, beside each workbook that is open.
        if files := [file for file in found if file.is_file() and not file.name.startswith("~$")]:
            return files
    if "*" in text or "?" in text:
        raise ValueError(f"no file matches {pattern}")
    return [pattern]


def one_file(text: str) -> Path:
    """The argparse type of an input that is a single file."""
    try:
        first, *others = matching_files(Path(text))
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if others:
        raise argparse.ArgumentTypeError(f"{text} matches several files, such as {first} and {others[0]}. Name one.")
    return first
