"""Warnings that point at the user's own line."""

import sys
import warnings
from traceback import walk_stack


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Issues a warning that is attributed to the nearest caller outside rwsjax."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe()))
    depth = next((k for k, name in enumerate(modules, 1) if not name.startswith("rwsjax.")), 1)
    warnings.warn(message, category, stacklevel=depth)
