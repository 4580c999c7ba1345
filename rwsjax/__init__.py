"""Statistical models for data streams, by renewable weighted sums, on JAX."""

import importlib
from types import ModuleType

from . import bandwidths, distributed, equations
from .engine.state import State
from .equations.base import Equation
from .formulas.model import formula
from .inference.agreement import score_test
from .inference.averages import contrast
from .inference.verbs import Coefficients, Prediction, coefficients, predict
from .io.checkpoint import load, save
from .io.fitting import fit
from .io.streaming import stream
from .models import binned, kernel, parametric, semiparametric, spline
from .report.anova import anova
from .report.compare import compare
from .report.diagnostics import Diagnostics, diagnostics
from .report.evaluate import evaluate
from .report.glance import glance
from .report.hypothesis import hypothesis
from .report.plots import plot
from .report.summary import summary
from .report.tidy import tidy
from .report.variances import variances
from .rows.batch import Batch, batches
from .sql.model import to_sql
from .verbs import encode, forget, merge, merge_across, replay, rewind, trace, update

__version__ = "0.4.0"

__all__ = [
    "Batch",
    "Coefficients",
    "Diagnostics",
    "Equation",
    "Prediction",
    "State",
    "anova",
    "bandwidths",
    "batches",
    "binned",
    "coefficients",
    "compare",
    "contrast",
    "diagnostics",
    "distributed",
    "encode",
    "equations",
    "evaluate",
    "fit",
    "forget",
    "formula",
    "glance",
    "hypothesis",
    "kernel",
    "load",
    "merge",
    "merge_across",
    "parametric",
    "plot",
    "predict",
    "replay",
    "rewind",
    "save",
    "score_test",
    "semiparametric",
    "spline",
    "stream",
    "summary",
    "tidy",
    "to_sql",
    "trace",
    "update",
    "variances",
]


def __getattr__(name: str) -> ModuleType:
    """Imports `rwsjax.sklearn` when it is first used, since it needs scikit-learn."""
    if name == "sklearn":
        return importlib.import_module(f"{__name__}.sklearn")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
