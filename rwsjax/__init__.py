"""Statistical models for data streams, by renewable weighted sums, on JAX."""

from . import bandwidths, distributed, equations
from .checkpoint import load, save
from .core.batch import Batch, batches
from .core.equation import Equation
from .core.state import State
from .inference import Coefficients, Prediction, coefficients, predict
from .models.binned import binned
from .models.kernel import kernel
from .models.parametric import parametric
from .models.semiparametric import semiparametric
from .models.spline import spline
from .plotting import plot
from .reports import Diagnostics, diagnostics, summary
from .streaming import stream
from .verbs import forget, merge, merge_across, replay, rewind, trace, update

__version__ = "0.1.0"

__all__ = [
    "Batch",
    "Coefficients",
    "Diagnostics",
    "Equation",
    "Prediction",
    "State",
    "bandwidths",
    "batches",
    "binned",
    "coefficients",
    "diagnostics",
    "distributed",
    "equations",
    "forget",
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
    "semiparametric",
    "spline",
    "stream",
    "summary",
    "trace",
    "update",
]
