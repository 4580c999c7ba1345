"""Files of format 1, which has a warm-up buffer in place of kept rows, and no audit."""

import numpy as np

from ..backend.floats import negligible
from ..engine.pool import BOOKKEEPING, FREE_FORM_COLUMNS
from ..engine.state import Model

Arrays = dict[str, np.ndarray]

_ADDED_IN_2 = (
    "audit/",
    "kept/",
    "importance/",
    "frame/blur",
    "size/expected",
    "setup/least_scale",
    "setup/bandwidth",
    "setup/settled_score",
    "sums/statistics",
    "sums/products",
)


def expected_arrays(model: Model, blanks: Arrays) -> Arrays:
    """Returns blanks for what such a file holds, from the blank arrays of format 2."""

    def blank(*shape: int) -> np.ndarray:
        return np.broadcast_to(np.zeros((), blanks["centre"].dtype), shape)

    old = {
        k: v for k, v in blanks.items() if not k.removeprefix("rounding/").startswith(_ADDED_IN_2)
    }
    data = (
        FREE_FORM_COLUMNS
        if model.layout.free_form
        else 1 + len(model.layout.domains) + model.layout.features
    )
    old |= {
        "warmup/table": blank(model.layout.warmup, 3 + data),
        "frame/origin": blank(model.layout.features),
    }
    old |= dict.fromkeys(("warmup/filled", "warmup/signature"), blanks["warmup/strays"])
    # A parametric GLM had one more sum, for a second-order term.
    given = model.arguments()
    if (
        given.get("intercept")
        and model.layout.equation.linked
        and model.layout.warmup
        and not given["pull"]
    ):
        prefixes = ("", "rounding/") if "rounding/sums/score" in old else ("",)
        old |= {f"{prefix}sums/bend": blank(model.layout.features + 1) for prefix in prefixes}
    return old


def migrate(old: Arrays, blanks: Arrays) -> Arrays:
    """Converts the arrays to format 2. How far their centre had moved is not known, and counts as
    0."""
    new = blanks | {name: array for name, array in old.items() if name in blanks}
    warming, started = old["warmup/open"], old["size/rows"] > 0
    if started:
        new["frame/blur"] = np.where(old["frame/extent"] == 0, negligible(), 0)
    if "audit/unkept" in new and not warming:
        new["audit/unkept"] = old["sums/information"]
    if "kept/table" in new:
        filled = int(old["warmup/filled"]) if warming else 0
        table, position = np.array(blanks["kept/table"]), np.array(blanks["kept/position"])
        table[:filled, : len(BOOKKEEPING)] = 1
        table[:filled, len(BOOKKEEPING) :] = old["warmup/table"][:filled]
        position[:filled, 1] = -1 - np.arange(filled)
        new |= {
            "kept/table": table,
            "kept/position": position,
            "kept/filled": np.asarray(filled),
            "kept/complete": warming,
            "kept/signature": old["warmup/signature"],
        }
    return new
