"""Files of format 2, which has no frequencies in its kept rows, and no sums for the deviance."""

import numpy as np

from ..engine.pool import SCALARS
from ..equations.family import GOODNESS

Arrays = dict[str, np.ndarray]

_FREQUENCY = SCALARS.index("frequency")


def expected_arrays(blanks: Arrays) -> Arrays:
    """Returns blanks for what such a file holds, from the blank arrays of today's format."""
    old = {k: v for k, v in blanks.items() if k.rpartition("sums/")[2] not in GOODNESS}
    if "kept/table" in old:
        old["kept/table"] = old["kept/table"][:, 1:]
    return old


def migrate(old: Arrays, blanks: Arrays) -> Arrays:
    """Converts the arrays to format 3. The deviance of the earlier rows is not known, which
    `sums/totals` shows by lacking them."""
    new = blanks | old
    if "kept/table" in old and old["kept/table"].shape[1] >= _FREQUENCY:
        new["kept/table"] = np.insert(old["kept/table"], _FREQUENCY, 1, axis=1)
    return new
