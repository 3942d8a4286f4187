"""What every subcommand's `--plot` needs."""

from pathlib import Path

from odhaq_jax.installation import require_module

_PICTURES = (".png", ".svg", ".pdf")


def check_picture(path: Path) -> None:
    if path.suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot needs a file name that ends in {' or '.join(_PICTURES)}, got {path}")
    require_module("matplotlib", "--plot")
