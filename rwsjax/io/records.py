"""A state as plain named data, and back. The names are those of docs/file-format.md."""

from typing import Any

import jax
import numpy as np

from .. import equations
from ..engine import counts
from ..engine.fit import Fit
from ..engine.state import CONSTRUCTORS, within_limits
from ..estimation.family import GOODNESS
from ..estimation.model import Model, check_alike
from ..numerics.floats import real
from ..smoothing.schedules import Power
from .archive import Refused

_PREFIXES = {
    "stats.centre": "centre",
    "stats.running.total.": "sums/",
    "stats.running.rounding.": "rounding/sums/",
    "stats.whitening.": "frame/",
    "stats.tuning.": "setup/",
    "stats.audit.replicates.": "audit/replicates/",
    "stats.audit.": "audit/",
    "size.expected": "size/expected",
    "size.running.total.": "size/",
    "size.running.rounding.": "rounding/size/",
    "sample.": "kept/",
    "importance.": "importance/",
    "warming": "warmup/open",
    "strays": "warmup/strays",
    "unchecked": "solver/unchecked",
    "failed": "solver/failed",
    "counts": "counts",
}
"""From a leaf's place in the state to its name in a file."""

_FIELDS = {
    "pending_score": "drift",
    "residual_squares": "misfit",
    "log_residuals": "spread",
    "log_residual_weight": "spread_weight",
    "sufficient": "statistics",
    "sensitivity": "alarm",
    "matrix": "whitening",
}
"""The fields that files call by other names."""

_USER_FUNCTION = {"kind": "function"}


def describe(model: Model) -> dict[str, Any]:
    """The public calls that make the model."""

    def plain(value: Any) -> Any:
        if isinstance(value, Power):
            return {"kind": "power", "c": value.constant}
        return _USER_FUNCTION if callable(value) else value

    def call(name: str, arguments: dict[str, Any]) -> dict[str, Any]:
        return {"name": name, "arguments": {key: plain(value) for key, value in arguments.items()}}

    learned = {} if model.learned() is None else {"learned": model.learned()}
    return learned | {
        "model": call(model.name, model.arguments()),
        "equation": call(model.equation.name, model.equation.arguments()),
    }


def rebuild(header: dict[str, Any], like: Model | None) -> Model:
    supplied = {} if like is None else like.arguments() | like.equation.arguments()

    def restored(name: str, value: Any) -> Any:
        if value == _USER_FUNCTION:
            if not callable(supplied.get(name)):
                raise Refused(
                    f"was made with your own function as {name}, and functions are never "
                    "stored. Pass like=, a state from the same constructor call."
                )
            return supplied[name]
        if isinstance(value, dict):
            return Power(constant=jax.device_put(np.asarray(value["c"], real())))
        return value

    def arguments(part: str) -> dict[str, Any]:
        return {name: restored(name, value) for name, value in header[part]["arguments"].items()}

    makers = {name: getattr(equations, name) for name in equations.__all__}
    for part, known in (("equation", makers), ("model", CONSTRUCTORS)):
        if header[part]["name"] not in known:
            raise Refused(
                f"has the {part} {header[part]['name']!r:.40}, which this rwsjax does not export. "
                "Load it with the version that saved it."
            )
    equation = makers[header["equation"]["name"]](**arguments("equation"))
    make, learned = CONSTRUCTORS[header["model"]["name"]], header.get("learned")
    model = within_limits(make(equation=equation, **arguments("model")))
    if like is None:
        return model.having_learned(learned)
    like = like.having_learned(None)
    # The file's numbers may have been rounded to float32 when it was written.
    stored, wanted = jax.tree.map(lambda leaf: np.asarray(leaf, header["precision"]), (model, like))
    try:
        check_alike(stored, wanted, "must hold the same model as the state given")
    except ValueError as error:
        raise Refused(error) from None
    return jax.tree.map(lambda leaf: leaf.copy(), like).having_learned(learned)


def _name(place: Any) -> str:
    dotted = jax.tree_util.keystr(place, simple=True, separator=".")
    prefix = next(prefix for prefix in _PREFIXES if dotted.startswith(prefix))
    field = dotted.removeprefix(prefix)
    return _PREFIXES[prefix] + _FIELDS.get(field, field)


def named_sums(fit: Fit) -> dict[str, Any]:
    """Those on which the estimate depends."""
    named = ((_name(place), leaf) for place, leaf in jax.tree.leaves_with_path(fit))
    sums = ((name, leaf) for name, leaf in named if name.startswith("sums/"))
    return {name: leaf for name, leaf in sums if name.removeprefix("sums/") not in GOODNESS}


def to_arrays(fit: Fit) -> dict[str, np.ndarray]:
    arrays = {_name(place): np.asarray(leaf) for place, leaf in jax.tree.leaves_with_path(fit)}
    totals = zip(counts.NAMES, counts.to_integers(arrays.pop("counts")), strict=True)
    return arrays | {f"counts/{name}": np.asarray(total) for name, total in totals}


def from_arrays(model: Model, arrays: dict[str, np.ndarray]) -> Fit:
    arrays = arrays | {
        "counts": counts.from_integers([arrays[f"counts/{n}"] for n in counts.NAMES])
    }

    def leaf(place: Any, blank: np.ndarray) -> np.ndarray:
        name = _name(place)
        value = arrays[name].astype(blank.dtype)
        # float64 has room for what float32 kept apart.
        rounding = arrays.get(f"rounding/{name}") if blank.dtype == np.float64 else None
        return value if rounding is None else value + rounding

    return jax.tree.map_with_path(leaf, Fit.none(model))
