"""Statistical models for data streams, by renewable weighted sums, on JAX."""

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
from .report.glance import glance
from .report.hypothesis import hypothesis
from .report.plots import plot
from .report.summary import summary
from .report.tidy import tidy
from .report.variances import variances
from .rows.batch import Batch, batches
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
    "trace",
    "update",
    "variances",
]
