"""Anderson's acceleration of a fixed-point iteration, on the host."""

from typing import Any

import numpy as np

_MEMORY = 6
"""The number of earlier points that are used."""


class Anderson:
    """Finds the mix of the last few points whose plain steps most nearly cancel."""

    def __init__(self) -> None:
        self._past: list[tuple[np.ndarray, np.ndarray]] = []

    def step(self, point: np.ndarray, plain: np.ndarray, scale: Any = 1.0) -> np.ndarray:
        """Returns the step to take from a point whose own step is `plain`. Steps are compared in
        units of 1/`scale`. If the mix points backward, the history is dropped."""
        self._past = [*self._past[-_MEMORY:], (point, plain)]
        if len(self._past) == 1:
            return plain
        points, steps = (np.diff(each, axis=0) for each in zip(*self._past, strict=True))
        mix = np.linalg.lstsq((steps * scale).T, plain * scale, rcond=1e-8)[0]
        step = plain - mix @ (points + steps)
        if (step * scale) @ (plain * scale) > 0:
            return step
        self._past = self._past[-1:]
        return plain
