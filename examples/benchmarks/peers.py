"""rwsjax beside its peers, on a million rows."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
from jobs import (
    BANDWIDTH,
    BETA,
    BINOMIAL,
    DOMAIN,
    GRID,
    MEAN,
    MODELS,
    ROWS,
    fit,
    logistic,
    row,
    sine,
    table,
    timed,
)
from rscript import has_r, run_r

import rwsjax as rws

Timing = tuple[float, np.ndarray]

SIZE = 12_500
"""The rows in a batch of a curve's data."""


def in_r(package: str, call: str, data: dict[str, np.ndarray], setup: str = "") -> Timing | None:
    if not has_r(package):
        return None
    code = f"""library({package}); {setup}
    job <- function() {call}; value <- job()
    clock <- function() {{ start <- Sys.time(); job()
      as.numeric(Sys.time() - start, units="secs") }}
    result <- c(median(replicate(5, clock())), value)"""
    result = run_r(code, **data, grid=GRID)
    return result[0], result[1:]


def in_python(module: str, job: Callable, repeats: int = 1) -> Timing | None:
    if find_spec(module) is None:
        return None
    __import__(module)
    return timed(job, repeats, warm=repeats > 1)


def pygam(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    from pygam import LinearGAM, s

    # One fit at its default penalty: a search would take it 11 times as long.
    return LinearGAM(s(0, n_splines=40)).fit(x[:, None], y).predict(GRID[:, None])


def kernel_reg(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    from statsmodels.nonparametric.kernel_regression import KernelReg

    return KernelReg(y, x, "c", "ll", [BANDWIDTH]).fit(GRID)[0]


def renew(design: np.ndarray, y: np.ndarray, size: int) -> np.ndarray:
    from renew_glm import RenewGLM

    chunks = ((design[k : k + size], y[k : k + size]) for k in range(0, len(y), size))
    return RenewGLM("binomial").fit_streaming(lambda: next(chunks, None)).coef_


def glum(z: np.ndarray, y: np.ndarray) -> np.ndarray:
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(family="binomial", alpha=0).fit(z, y)
    return np.r_[model.intercept_, model.coef_]


def sgd(z: np.ndarray, y: np.ndarray) -> np.ndarray:
    from sklearn.linear_model import SGDClassifier

    model = SGDClassifier(
        "log_loss", penalty=None, learning_rate="constant", eta0=0.003, average=True
    )
    for k in range(0, len(y), 10_000):
        model.partial_fit(z[k : k + 10_000], y[k : k + 10_000], classes=[0, 1])
    return np.r_[model.intercept_, model.coef_[0]]


def river(z: np.ndarray, y: np.ndarray) -> np.ndarray:
    import pandas as pd
    from river import linear_model, optim

    model = linear_model.LogisticRegression(optim.SGD(1.0), intercept_lr=1.0)
    for k in range(0, len(y), 10_000):
        model.learn_many(pd.DataFrame(z[k : k + 10_000]), pd.Series(y[k : k + 10_000] > 0))
    return np.r_[model.intercept, [model.weights[j] for j in range(z.shape[1])]]


def update_loop(z: np.ndarray, y: np.ndarray) -> np.ndarray:
    state = MODELS["parametric"]()
    for k in range(0, len(y), 100):
        state = rws.update(state, rws.Batch(z=z[k : k + 100], y=y[k : k + 100]))
    return np.asarray(rws.coefficients(state).value)


def compare(job: str, ours: Timing, peer: str, theirs: Timing | None, truth: np.ndarray) -> None:
    def cell(timing: Timing) -> str:
        return f"{1000 * timing[0]:,.0f} ms, {np.mean((timing[1] - truth) ** 2):.1e}"

    if theirs is None:
        row(job, cell(ours), peer, "not installed: skipped", "")
    else:
        row(job, cell(ours), peer, cell(theirs), f"{theirs[0] / ours[0]:.2f}×")


def curves() -> None:
    data, truth = sine(), np.sin(2 * GRID)
    locpoly = "locpoly(x, y, degree=1, bandwidth={}, gridsize=401, range.x=c(-3, 3))$y"
    fixed = rws.binned(MEAN, domain=DOMAIN, bandwidth=BANDWIDTH)
    for job, state, peer, bandwidth in (
        ("`binned`, fixed", fixed, "`locpoly`", BANDWIDTH),
        ("`binned`, automatic", MODELS["binned"](), "`dpill` + `locpoly`", "dpill(x, y)"),
    ):
        ours = timed(partial(fit, state, data, SIZE))
        compare(job, ours, peer, in_r("KernSmooth", locpoly.format(bandwidth), data), truth)

    events = data | {"y": 1.0 * (data["y"] > 0.5)}
    a, b = (timed(partial(fit, rws.binned(e), events, SIZE))[0] for e in (BINOMIAL, MEAN))
    times = [f"{1000 * seconds:,.0f} ms" for seconds in (a, b)]
    row("`binned(binomial())`", times[0], "our `binned(mean())`", times[1], f"{b / a:.2f}×")

    ours = timed(partial(fit, MODELS["spline"](), data, SIZE))
    bam = 'predict(bam(y ~ s(x, bs="ps", k=40), discrete=TRUE, nthreads=2), data.frame(x=grid))'
    compare("`spline`", ours, "`bam(discrete=TRUE)`", in_r("mgcv", bam, data), truth)
    theirs = in_python("pygam", partial(pygam, **data))
    compare("`spline`", ours, "pyGAM, penalty not tuned", theirs, truth)

    theirs = in_python("statsmodels", partial(kernel_reg, **data))
    for size in (SIZE, 1000, 100):
        ours = timed(partial(fit, MODELS["kernel"](), data, size), 3)
        compare(f"`kernel`, batches of {size:,}", ours, "`KernelReg`", theirs, truth)


def regressions() -> None:
    data = logistic()
    design = np.c_[np.ones(ROWS), data["z"]]
    for size in (100, 1000, 10_000):
        job = f"logistic, batches of {size:,}"
        theirs = in_python("renew_glm", partial(renew, design, data["y"], size), 7)
        if size == 100:
            ours = timed(partial(update_loop, **data), 7)
            compare("`update` loop, 100 rows a call", ours, "renew-glm", theirs, BETA)
        ours = timed(partial(fit, MODELS["parametric"](), data, size))
        compare(job, ours, "renew-glm", theirs, BETA)
    for peer, module, rival in (
        ("glum, full data", "glum", glum),
        ("`partial_fit`", "sklearn", sgd),
        ("river", "river", river),
    ):
        compare(job, ours, peer, in_python(module, partial(rival, **data), 3), BETA)


def run() -> None:
    table("A million rows: time, mean squared error", "job", "rwsjax", "peer", "peer's", "speed-up")
    curves()
    regressions()
