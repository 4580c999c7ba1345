"""Imports optional packages when they are first needed, and checks their versions."""

import importlib
import re
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Imports `module`, or raises an ImportError that names the `extra` to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}. Install it, or install rwsjax with its "
            f'"{extra}" extra.'
        ) from error


def check_version(package: str, least: tuple[int, ...], fault: str) -> None:
    """Raises an ImportError if `package`, which the user has imported, is older than `least`.

    `fault` says what goes wrong with the older versions.
    """
    found = importlib.import_module(package).__version__
    if tuple(map(int, re.findall(r"\d+", found)[: len(least)])) < least:
        raise ImportError(
            f"This needs {package} {'.'.join(map(str, least))} or later; got {found}, in which "
            f"{fault}. Upgrade it, or collect the rows into a frame first."
        )
