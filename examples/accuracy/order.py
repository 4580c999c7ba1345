"""Every model on real data in five orders, beside its own fit to all the rows at once.

The distance is the worst over coefficients and points, in that fit's standard errors.
"""

import argparse
import warnings
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd
from real_data import DataSet, data_sets

import rwsjax as rws

BATCH, MOST_ROWS, UNIT = 2000, 65_536, (0, 1)
LINE = "{model} {equation} {data} {order}: {distance:.2f} ({approximation:.2f}) {warning:.24}"
OF_THE_STREAM = ("This fit may be", "The last solve", "The data are separated", "The rows came in")

MODELS = {
    "parametric": lambda e, **k: rws.parametric(e, features=5, **k),
    "spline": lambda e, **k: rws.spline(e, domain=UNIT, knots=12, features=4, **k),
    "binned": lambda e, **k: rws.binned(e, **k),
    "semiparametric": lambda e, **k: rws.semiparametric(e, domain=UNIT, features=4, **k),
    "kernel": lambda e, **k: rws.kernel(e, domain=UNIT, bandwidth=0.05, points=11, **k),
}
EQUATIONS = {"GLM": None, "quantile": rws.equations.quantile(0.75), "Huber": rws.equations.huber()}


def columns(model: str, data: DataSet, y: np.ndarray) -> dict[str, np.ndarray]:
    if model == "parametric":
        return {"z": np.c_[data.x, data.z], "y": y}
    return {"x": data.x, "y": y} | ({"z": data.z} if model in ("spline", "semiparametric") else {})


def orders(data: DataSet, y: np.ndarray) -> Iterator[tuple[str, list[np.ndarray]]]:
    """Each order, as the rows of each part."""
    rows = np.arange(len(y))
    yield "file", [rows]
    yield "shuffled", [np.random.default_rng(0).permutation(rows)]
    yield "by x", [np.argsort(data.x, kind="stable")]
    yield "by y", [np.argsort(y, kind="stable")]
    part = 2 * data.z[:, -1] + (data.x > np.median(data.x))
    yield "merged", [rows[part == k] for k in np.unique(part)]


def streamed(state: rws.State, fields: dict[str, np.ndarray], rows: np.ndarray) -> rws.State:
    for first in range(0, len(rows), BATCH):
        own = rows[first : first + BATCH]
        state = rws.update(state, rws.Batch(**{k: v[own] for k, v in fields.items()}))
    return state


def at_once(state: rws.State, fields: dict[str, np.ndarray]) -> rws.State:
    """Padded to one length, so that all the data sets share the compiled code."""
    padded = rws.batches(**fields, size=MOST_ROWS)
    return rws.update(state, jax.tree.map(lambda leaf: leaf[0], padded))


def read(model: str, state: rws.State, data: DataSet) -> tuple[np.ndarray, np.ndarray, str]:
    """The estimates, their errors, and any warning about the fit."""
    fits, grid = [], np.quantile(data.x, np.linspace(0.01, 0.99, 25))
    with warnings.catch_warnings(record=True, action="always") as seen:
        if model not in ("binned", "kernel"):
            fits.append(rws.coefficients(state))
        if model != "parametric":
            z = data.z.mean(0, keepdims=True) if fits else None
            fits.append(rws.predict(state, grid, z))
    # Other warnings are about the model, such as its knots, and a full-data fit gives them too.
    messages = [str(w.message) for w in seen if str(w.message).startswith(OF_THE_STREAM)]
    value, stderr = (np.concatenate([fit[k] for fit in fits]) for k in (0, 1))
    return value, stderr, messages[0] if messages else ""


def runs(arguments: argparse.Namespace) -> Iterator[dict]:
    sets = [data for data in data_sets() if not arguments.data or data.name in arguments.data]
    for model in arguments.models:
        for name in arguments.equations:
            for data in sets:
                equation = EQUATIONS[name] or getattr(rws.equations, data.family)()
                y = data.outcome if name == "GLM" else data.amount
                empty, fields = (
                    MODELS[model](equation, keep=arguments.keep),
                    columns(model, data, y),
                )
                right, errors, _ = read(model, at_once(empty, fields), data)
                for order, parts in orders(data, y):
                    if arguments.orders and order not in arguments.orders:
                        continue
                    states = [streamed(empty, fields, rows) for rows in parts]
                    state = rws.merge(*states) if len(states) > 1 else states[0]
                    value, _, warning = read(model, state, data)
                    gaps = np.where(np.isnan(right), 0, np.abs(value - right) / errors)
                    yield {
                        "model": model,
                        "equation": name,
                        "data": data.name,
                        "order": order,
                        "distance": np.nan_to_num(gaps, nan=np.inf, posinf=np.inf).max(),
                        "approximation": rws.diagnostics(state).approximation,
                        "warning": warning,
                    }
            jax.clear_caches()


def report(table: pd.DataFrame) -> None:
    """Each cell has the median and the worst distance, then how many of the runs warned."""
    names, warned = list(table.order.unique()), table.warning != ""
    print(f"| model | equation | {' | '.join(names)} |\n" + "| --- " * (2 + len(names)) + "|")
    for (model, equation), own in table.groupby(["model", "equation"], sort=False):
        cells = [
            f"{run.distance.median():.2f}, {run.distance.max():.2f} ({warned[run.index].sum()})"
            for _, run in own.groupby("order", sort=False)
        ]
        print(f"| `{model}` | {equation} | {' | '.join(cells)} |")
    shuffled = table.order == "shuffled"
    print(f"\n{len(table)} runs. The worst with no warning: {table.distance[~warned].max():.2f}.")
    print(f"Of {shuffled.sum()} shuffled runs, {warned[shuffled].sum()} warned.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--equations", nargs="+", choices=EQUATIONS, default=list(EQUATIONS))
    parser.add_argument("--data", nargs="+", help="names of data sets; by default, all")
    parser.add_argument("--orders", nargs="+", help="such as shuffled; by default, all")
    parser.add_argument("--keep", type=int, help="by default, each model's own")
    parser.add_argument("--each", action="store_true", help="print every run")
    arguments, found = parser.parse_args(), []
    jax.config.update("jax_enable_x64", True)
    for run in runs(arguments):
        found.append(run)
        if arguments.each:
            print(LINE.format(**run), flush=True)
    report(pd.DataFrame(found))


if __name__ == "__main__":
    main()
