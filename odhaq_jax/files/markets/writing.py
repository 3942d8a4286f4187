"""Write TOML, afresh or into a text whose comments and layout are kept."""

import re
from collections import Counter
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AoT, Array, InlineTable

_STRING_OR_COMMENT = re.compile(
    r'"""(?:\\.|[^\\])*?"{3,5}|' r"'''.*?'{3,5}|" r'"(?:\\.|[^"\\])*"|' r"'[^']*'|(#[^\n]*)", re.DOTALL
)
_DISPLACED = "# These lines were replaced, and are kept for their comments:"


def format_toml(document: dict[str, Any]) -> str:
    """A float is written with the fewest digits that read back as the same float."""
    return tomlkit.dumps(_laid_out(document))


def format_comment(comment: str, suffix: str = "") -> str:
    return "".join(f"# {''.join(filter(str.isprintable, line))}{suffix}\n" for line in comment.splitlines())


def edit_toml(text: str, before: dict[str, Any], after: dict[str, Any], same_order: bool) -> str:
    """Change `text`, which stands for `before`, to stand for `after`.

    A value that is the same in both keeps its spelling, be that a shorthand or a default left out. A comment inside a
    list stays there only with `same_order`. Comments that lose their place move to the end.
    """
    try:
        document = tomlkit.parse(text.rstrip("\n") + "\n")
        _edit_table(document, before, after, same_order)
    except TOMLKitError as error:
        raise ValueError(f"the file's layout cannot be edited in place ({error}). Write to a new file") from None
    edited = document.as_string()
    comments = _comments(text)
    lost = Counter(comment for comment, _ in comments) - Counter(comment for comment, _ in _comments(edited))
    lines = [line if line == comment else f"# {line}" for comment, line in comments if comment in lost]
    return "\n".join([edited.rstrip("\n"), "", _DISPLACED, *lines, ""]) if lines else edited


def _edit_table(table: Any, before: dict[str, Any], after: dict[str, Any], same_order: bool) -> None:
    for key, value in after.items():
        if key not in table:
            if value != before.get(key):
                table[key] = _inline(value)
        elif not _edit_inside(table[key], before.get(key), value, same_order):
            if isinstance(table[key], dict | AoT) and not isinstance(table[key], InlineTable):
                del table[key]  # A value must go above the headers, and not where its table stood.
            table[key] = _inline(value)
    # Last, and from the end: deleting from a table of dotted keys upsets tomlkit's index of the keys that follow.
    for key in reversed([key for key in table if key not in after]):
        del table[key]


def _edit_inside(item: Any, before: Any, after: Any, same_order: bool) -> bool:
    """Bring `item` up to date without replacing it, and say whether that could be done."""
    if before == after and same_order:
        return True
    if isinstance(item, dict) and isinstance(after, dict):
        _edit_table(item, before if isinstance(before, dict) else {}, after, same_order)
        return True
    if before == after and not isinstance(item, list):
        return True
    if not (same_order and all(isinstance(each, list) and len(each) == len(after) for each in (after, item, before))):
        return False
    for position, (old, new) in enumerate(zip(before, after, strict=True)):
        if not _edit_inside(item[position], old, new, same_order):
            if isinstance(item, AoT):
                return False
            item[position] = _inline(new, nested=True)
    return True


def _laid_out(value: Any) -> Any:
    """Tables get headers, unless they share a list with numbers."""
    if isinstance(value, dict):
        return {key: _laid_out(item) for key, item in value.items()}
    if isinstance(value, list) and all(isinstance(item, dict) for item in value):
        return [_laid_out(item) for item in value]
    return _inline(value)


def _inline(value: Any, nested: bool = False) -> Any:
    """A value that may stand after any equals sign. A matrix has a line for each row."""
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: _inline(item, nested=True) for key, item in value.items()})
        return table
    if isinstance(value, list):
        array: Array = tomlkit.array()
        array.extend(_inline(item, nested=True) for item in value)
        return array.multiline(not nested and len(value) > 1 and any(isinstance(item, list | dict) for item in value))
    return value


def _comments(text: str) -> list[tuple[str, str]]:
    """Each comment, and its whole line."""
    found = (match for match in _STRING_OR_COMMENT.finditer(text) if match[1])
    return [(match[1].strip(), text[text.rfind("\n", 0, match.start()) + 1 : match.end()].strip()) for match in found]
