"""Statistical models for data streams, by renewable weighted sums, on JAX."""

from . import bandwidths, equations
from .core.batch import Batch, batches
from .core.equation import Equation
from .core.state import State
from .inference import Coefficients, Prediction, coefficients, predict
from .models.binned import binned
from .models.kernel import kernel
from .models.parametric import parametric
from .models.semiparametric import semiparametric
from .models.spline import spline
from .reports import Diagnostics, diagnostics, summary
from .verbs import forget, merge, merge_across, replay, trace, update
