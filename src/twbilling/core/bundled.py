"""Files that ship with the program."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent


def bundled(relative: str) -> Path:
    """A top-level file or folder: from the checkout when run there, else from the wheel."""
    checkout = _PACKAGE.parent.parent
    in_checkout = _PACKAGE.parent.name == "src" and (checkout / "pyproject.toml").exists()
    return (checkout if in_checkout else _PACKAGE / "_bundled") / relative
