"""Each test fails once JAX no longer needs the workaround that it names. Then delete both."""

import os
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.serialize_executable import serialize
from numpy.testing import assert_allclose
from scipy.special import expit, polygamma

from rwsjax.backend import programs, special
from rwsjax.backend.xla import control, meshes, reductions, scatter

X = np.linspace(1, 2, 1000)


def program(fn, *args):
    return jax.jit(fn).lower(*args).compile().as_text()


def kernels(fn, *args):
    entry = program(fn, *args).split("ENTRY")[1]
    return sum(entry.count(f" {kind}(") for kind in ("fusion", "reduce", "reduce-window", "dot"))


def test_programs_xla_compiles_a_branch_that_is_never_taken():
    def rare(x):
        return lax.cond(x[0] < 0, jnp.sort, lambda x: x, x)

    assert " sort(" in program(rare, X)
    assert control.rarely(np.False_, lambda: pytest.fail("traced"), X) is X


@pytest.mark.float64
def test_programs_compiler_options_are_still_known(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    tuned = jax.jit(jnp.sin, compiler_options=programs.compiler_options(optimise=False))
    assert_allclose(tuned(X), np.sin(X))


@pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="0.12 ignores nested options")
def test_programs_compiler_options_are_refused_inside_another_program():
    tuned = jax.jit(jnp.sin, compiler_options={"xla_backend_optimization_level": 0})
    with pytest.raises(ValueError, match="top-level"):
        jax.jit(tuned)(X)


@pytest.mark.skipif(
    not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2,
    reason="needs two cores that this process is known to have",
)
def test_programs_xla_splits_a_kernel_between_threads_unless_told_not_to(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)

    def is_split(options):
        tuned = jax.jit(lambda x: jnp.tanh(jnp.exp(x) / x), compiler_options=options)
        text = tuned.lower(np.ones(2**20, np.float32)).compile().as_text()
        return 'outer_dimension_partitions":["' in text

    assert is_split({}) and not is_split(programs.compiler_options(optimise=True))


def test_control_vmap_runs_both_branches_of_a_cond():
    def plain(x):
        return lax.cond(x < 0, jnp.exp, lambda x: x, x)

    def ours(x):
        return control.rarely(x < 0, lambda: jnp.exp(x), x)

    assert "conditional(" not in program(jax.vmap(plain), X)
    assert "conditional(" in program(jax.vmap(ours), X)


@pytest.mark.float64
def test_control_sequential_vmap_has_no_reverse_gradient():
    with pytest.raises((ValueError, NotImplementedError), match=r"(?i)lineariz|transpose"):
        jax.grad(jax.custom_batching.sequential_vmap(jnp.sin))(1.0)
    assert_allclose(jax.grad(lambda x: control.when(x > 0, jnp.sin, x))(1.0), np.cos(1))


def test_meshes_a_carry_must_vary_from_the_start():
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("rows",))

    def summed(start):
        def inside(x):
            with meshes.varying_like(x):
                return lax.scan(lambda a, b: (a + b, None), start(jnp.zeros(1)), x)[0]

        mapped = jax.shard_map(inside, mesh=mesh, in_specs=jax.P("rows"), out_specs=jax.P("rows"))
        return jax.eval_shape(mapped, X)

    with pytest.raises(TypeError, match="varying"):
        summed(lambda zero: zero)
    assert summed(meshes.varying).shape == (2,)


def test_reductions_a_plain_sum_is_several_kernels():
    assert kernels(lambda x: (x**3).sum(), X) > kernels(lambda x: reductions.total(x**3), X)


def test_reductions_a_plain_running_total_is_several_kernels():
    assert kernels(jnp.cumsum, X) > 3


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(
    ("step", "plain"), [(lax.add, np.add), (lax.max, np.maximum), (lax.min, np.minimum)]
)
def test_accumulating_gives_what_numpy_does(rng, monkeypatch, step, plain, reverse, backend):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    vector, order = rng.integers(-99, 99, 11, np.int32), slice(None, None, -1 if reverse else 1)
    found = jax.jit(lambda vector: reductions.accumulate(vector, step, reverse=reverse))(vector)
    np.testing.assert_array_equal(found, plain.accumulate(vector[order])[order])


def test_reductions_cheap_arithmetic_is_repeated_for_each_entry_of_an_outer_product():
    def outer(store):
        return lambda x: store(x * x + 1)[:, None] * x[None, :8]

    assert kernels(outer(lambda x: x), X) < kernels(outer(reductions.stored), X)
    odd = np.array([0.1, -0.0, np.inf, np.nan], np.float32)
    np.testing.assert_array_equal(jax.jit(reductions.stored)(odd), odd)


@pytest.mark.float64
def test_reductions_a_plain_stack_stays_a_concatenation_inside_its_kernel():
    def stacked(stack):
        return lambda x: 2 * stack([jnp.sin(x), jnp.cos(x), x**3], 1)

    assert " concatenate(" in program(stacked(jnp.stack), X)
    assert " concatenate(" not in program(stacked(reductions.stack_few), X)
    assert_allclose(stacked(reductions.stack_few)(X), stacked(jnp.stack)(X))


@pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="later versions have a scatter kernel")
@pytest.mark.float64
def test_scatter_a_wide_row_leaves_a_loop_of_many_kernels(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    rows, index = np.ones((100, 70)), np.arange(100, dtype=np.int32) % 7

    def loops_in_one_kernel(fn):
        tuned = jax.jit(fn, compiler_options=programs.compiler_options(optimise=True))
        return "small_call" in tuned.lower(rows, index).compile().as_text()

    assert not loops_in_one_kernel(lambda rows, index: jax.ops.segment_sum(rows, index, 7))
    assert loops_in_one_kernel(lambda rows, index: scatter.sum_by_index(rows, index, 7))
    assert loops_in_one_kernel(lambda rows, index: scatter.put_rows(rows[:50], index, rows))


@pytest.mark.parametrize("width", [1, 32, 33, 97])
def test_scattering_in_windows_gives_what_numpy_does(rng, width):
    table, rows = (rng.integers(-9, 9, (n, width)).astype(np.float32) for n in (6, 5))
    index = np.array([4, 6, 0, 6, 5], np.int32)
    put, summed = table.copy(), np.zeros((7, width))
    put[index[index < 6]] = rows[index < 6]
    np.add.at(summed, index, rows)
    assert_allclose(jax.jit(scatter.put_rows)(table, index, rows), put)
    assert_allclose(jax.jit(scatter.sum_by_index, static_argnums=2)(rows, index, 7), summed)
    # Where windows overlap, an entry must still count once.
    slope = jax.grad(lambda rows: scatter.put_rows(jnp.asarray(table), index, rows).sum())(rows)
    assert_allclose(slope, np.broadcast_to((index < 6)[:, None], rows.shape))


@pytest.mark.float64
def test_special_the_derivative_of_digamma_is_a_long_series():
    ours, plain = (jax.vmap(jax.grad(fn)) for fn in (special.digamma, jax.scipy.special.digamma))
    assert program(plain, X).count(" power(") > 5 >= program(ours, X).count(" power(")
    assert_allclose(jax.jit(ours)(X), polygamma(1, X), rtol=1e-12)


@pytest.mark.skipif(
    jax.__version_info__ >= (0, 11), reason="softplus is for jax 0.10; 0.12 has its own logarithm"
)
@pytest.mark.float64
def test_special_a_logarithm_is_a_call_to_the_c_library():
    def calls_log(fn):
        # A program from the cache has no object code to search, so this one must be new.
        new = jax.jit(lambda x: fn(x) + time.time())
        return b"\0log\0" in serialize(new.lower(X).compile())[0]

    assert calls_log(jax.nn.softplus) and not calls_log(special.softplus)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.float64
def test_softplus_has_all_its_digits(dtype):
    x = np.r_[np.linspace(-80, 80, 1601), 0, 1e-9, -1e-9, 1e30, np.inf, -np.inf, np.nan].astype(
        dtype
    )
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(special.softplus)))(x)
    with np.errstate(invalid="ignore"):
        assert_allclose(value, np.logaddexp(0, x.astype(float)), rtol=8 * np.finfo(dtype).eps)
    assert_allclose(slope, expit(x.astype(float)), rtol=8 * np.finfo(dtype).eps)
