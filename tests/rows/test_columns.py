"""Every type of column gives the right numbers, or a refusal that names the column."""

import datetime as dt
from decimal import Decimal
from itertools import product

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from numpy.testing import assert_array_equal

import rwsjax as rws

NUMBERS, FLAGS, TEXT = [1, None, 0], [True, None, False], ["1", None, "0"]
DECIMALS, DATES = [Decimal(1), None, Decimal(0)], [dt.date(2020, 1, 1), None, dt.date(2020, 1, 2)]
SPANS, GAPPY, WHOLE, ABSENT = (
    [dt.timedelta(1), None, dt.timedelta(0)],
    [1, np.nan, 0],
    [1, 1, 0],
    [np.nan] * 3,
)
INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
NULLABLE = [name.replace("uint", "UInt").replace("int", "Int") for name in INTEGERS]

# Each column, with its numbers or None for a refusal.
ARROW = [
    *((pa.array(NUMBERS, kind), GAPPY) for kind in (*INTEGERS, "float32", "float64")),
    (pa.array(np.float16(WHOLE), mask=np.isnan(GAPPY)), GAPPY),
    *((pa.array(DECIMALS, kind(9, 2)), GAPPY) for kind in (pa.decimal128, pa.decimal256)),
    (pa.array(FLAGS), GAPPY),
    *((pa.array(v).dictionary_encode(), GAPPY) for v in (NUMBERS, FLAGS)),
    (pa.array(NUMBERS).dictionary_encode("encode"), GAPPY),
    (pc.run_end_encode(pa.array(NUMBERS)), GAPPY),
    (pa.chunked_array([[1], [None, 0]]), GAPPY),
    (pa.nulls(3), ABSENT),
    *((pa.array(TEXT, kind), None) for kind in ("string", "large_string", "binary")),
    (pa.array(TEXT).dictionary_encode(), None),
    (pa.array(DATES).dictionary_encode(), None),
    *((pa.array(NUMBERS, kind), None) for kind in ("date32", "date64", "timestamp[ns]")),
    *((pa.array(NUMBERS, kind), None) for kind in ("time32[s]", "time64[us]", "duration[ms]")),
    (pa.array([[1], None, [0, 2]]), None),
    (pa.array([{"a": day, "b": 1} for day in DATES]), None),
]
PANDAS = [
    *((pd.Series(WHOLE, dtype=kind), WHOLE) for kind in (*INTEGERS, "bool")),
    *((pd.Series(GAPPY, dtype=kind), GAPPY) for kind in ("float16", "float32", "float64")),
    *((pd.Series(NUMBERS, dtype=kind), GAPPY) for kind in (*NULLABLE, "Float32", "Float64")),
    (pd.Series(FLAGS, dtype="boolean"), GAPPY),
    *((pd.Series(v, dtype=object), GAPPY) for v in (NUMBERS, FLAGS, DECIMALS, [1, pd.NA, 0])),
    *(
        (pd.Series(WHOLE, dtype=kind).astype("category").mask(np.isnan(GAPPY)), GAPPY)
        for kind in ("bool", "int8", "uint64", "float32", "Int64", "boolean")
    ),
    (pd.Series([None] * 3, dtype="category"), ABSENT),
    (pd.Series(pd.arrays.SparseArray(GAPPY)), GAPPY),
    (pd.Series(pd.arrays.SparseArray([1, np.nan, 0], dtype=pd.SparseDtype(float, 0))), GAPPY),
    (pd.Series(pd.arrays.SparseArray(np.array(WHOLE, bool))), WHOLE),
    *((pd.Series(TEXT, dtype=kind), None) for kind in (object, "string", "category")),
    *((pd.Series(v, dtype=object), None) for v in (DATES, SPANS, [np.timedelta64(1, "ns")] * 3)),
    *((pd.Series(pd.to_datetime(DATES)).astype(kind), None) for kind in ("M8[ns]", "category")),
    (pd.Series(pd.to_datetime(DATES, utc=True)), None),
    (pd.Series(pd.to_timedelta(SPANS)), None),
    (pd.Series(pd.period_range("2020", periods=3)), None),
    (pd.Series(pd.interval_range(0, 3)), None),
    (pd.cut(pd.Series(GAPPY), 2), None),
    (pd.Series([1j] * 3), None),
    *((pd.Series(pd.arrays.ArrowExtensionArray(column)), right) for column, right in ARROW),
]
POLARS = [
    *((pl.Series(NUMBERS, dtype=getattr(pl, kind)), GAPPY) for kind in (*NULLABLE, "Int128")),
    *((pl.Series(NUMBERS).cast(kind), GAPPY) for kind in (pl.Float32, pl.Float64)),
    (pl.Series(FLAGS), GAPPY),
    (pl.Series(DECIMALS), GAPPY),
    (pl.Series(NUMBERS, dtype=pl.Object), GAPPY),
    (pl.Series([None] * 3), ABSENT),
    (pl.Series([{"a": True}, None, {"a": False}]), GAPPY),
    (pl.Series([[1], None, [0]], dtype=pl.Array(pl.Int8, 1)), GAPPY),
    *((pl.Series(TEXT).cast(kind), None) for kind in (pl.String, pl.Binary, pl.Categorical)),
    (pl.Series(TEXT, dtype=pl.Enum(["0", "1"])), None),
    *((pl.Series(NUMBERS).cast(kind), None) for kind in (pl.Date, pl.Datetime, pl.Time)),
    (pl.Series(SPANS), None),
    (pl.Series([{"a": day, "b": 1} for day in DATES]), None),
    (pl.Series([[DATES[0]]] * 3, dtype=pl.Array(pl.Date, 1)), None),
    (pl.Series([[1], None, [0, 2]]), None),
]


@pytest.mark.parametrize(
    ("frame", "columns"),
    [(pd.DataFrame, PANDAS), (pl.DataFrame, POLARS), (pa.table, ARROW)],
    ids=["pandas", "polars", "pyarrow"],
)
@pytest.mark.float64
def test_every_type_alone_and_in_pairs(frame, columns):
    for column, right in columns:
        if right is None:
            with pytest.raises(TypeError, match="y must hold real numbers"):
                rws.Batch(y=column)
        else:
            assert_array_equal(rws.Batch(y=column).y.ravel(), right)
    for (a, left), (b, right) in product(columns, repeat=2):
        z = frame({"first": a, "second": b})
        if left is None or right is None:
            with pytest.raises(TypeError, match="first" if left is None else "second"):
                rws.Batch(y=WHOLE, z=z)
        else:
            assert_array_equal(rws.Batch(y=WHOLE, z=z).z, np.c_[left, right])


@pytest.mark.parametrize(
    "rows",
    [
        np.ma.array([[1, 9], [9, 0]], mask=[[0, 1], [1, 0]]),
        [np.ma.array([1, 9], mask=[0, 1]), np.ma.array([9, 0], mask=[1, 0])],
        [[1, np.ma.masked], (np.ma.masked, False)],
        [[True, None], [pd.NA, Decimal(0)]],
        [pa.array([1, None]).dictionary_encode(), pd.Series([None, 0], dtype="Int8")],
        jnp.array([[1, np.nan], [np.nan, 0]], jnp.bfloat16),
    ],
    ids=lambda rows: type(rows).__name__,
)
def test_rows_of_many_kinds(rows):
    assert_array_equal(np.asarray(rws.Batch(y=[1, 2], z=rows).z, float), [[1, np.nan], [np.nan, 0]])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_frame_with_no_rows(frame):
    assert rws.Batch(y=[], z=frame({"a": np.zeros(0), "b": np.zeros(0, bool)})).z.shape == (0, 2)
