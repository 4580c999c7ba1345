"""rwsjax beside its peers, on a million rows."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
from jobs import (
    BANDWIDTH,
    BETA,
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


def in_r(package: str, call: str, data: dict[str, np.ndarray]) -> Timing | None:
    if not has_r(package):
        return None
    code = f"""library({package}); job <- function() {call}; value <- job()
    clock <- function() {{ start <- Sys.time(); job()
      as.numeric(Sys.time() - start, units="secs") }}
    result <- c(median(replicate(3, clock())), value)"""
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


def run() -> None:
    curve, rows, truth = sine(), logistic(), np.sin(2 * GRID)
    table("A million rows: time, mean squared error", "job", "rwsjax", "peer", "peer's", "speed-up")
    locpoly = "locpoly(x, y, degree=1, bandwidth={}, gridsize=401, range.x=c(-3, 3))$y"
    ours = timed(partial(fit, rws.binned(MEAN, domain=DOMAIN, bandwidth=BANDWIDTH), curve, 12_500))
    compare(
        "`binned`, fixed",
        ours,
        "`locpoly`",
        in_r("KernSmooth", locpoly.format(BANDWIDTH), curve),
        truth,
    )
    ours = timed(partial(fit, MODELS["binned"](), curve, 12_500))
    theirs = in_r("KernSmooth", locpoly.format("dpill(x, y)"), curve)
    compare("`binned`, automatic", ours, "`dpill` + `locpoly`", theirs, truth)

    ours = timed(partial(fit, MODELS["spline"](), curve, 12_500))
    bam = 'predict(bam(y ~ s(x, bs="ps", k=40), discrete=TRUE, nthreads=2), data.frame(x=grid))'
    compare("`spline`", ours, "`bam(discrete=TRUE)`", in_r("mgcv", bam, curve), truth)
    compare(
        "`spline`",
        ours,
        "pyGAM, penalty not tuned",
        in_python("pygam", partial(pygam, **curve)),
        truth,
    )

    theirs = in_python("statsmodels", partial(kernel_reg, **curve))
    for size in (100, 50_000):
        ours = timed(partial(fit, MODELS["kernel"](), curve, size), 3)
        compare(f"`kernel`, batches of {size:,}", ours, "`KernelReg`", theirs, truth)

    design = np.c_[np.ones(ROWS), rows["z"]]
    for size in (100, 1000, 10_000):
        theirs = in_python("renew_glm", partial(renew, design, rows["y"], size), 5)
        if size == 100:
            compare(
                "`update` loop, 100 rows a call",
                timed(partial(update_loop, **rows), 1),
                "renew-glm",
                theirs,
                BETA,
            )
        ours = timed(partial(fit, MODELS["parametric"](), rows, size))
        compare(f"logistic, batches of {size:,}", ours, "renew-glm", theirs, BETA)
    for name, module, job in (
        ("glum, full data", "glum", glum),
        ("`partial_fit`", "sklearn", sgd),
        ("river", "river", river),
    ):
        compare(
            "logistic, batches of 10,000",
            ours,
            name,
            in_python(module, partial(job, **rows), 2),
            BETA,
        )

    sums = [timed(lambda data=data: [a.sum() for a in data.values()])[0] for data in (curve, rows)]
    print(
        "\nReading the input once: {:.1f} ms for a curve, {:.1f} ms for the logistic model.".format(
            *np.multiply(sums, 1000)
        )
    )
