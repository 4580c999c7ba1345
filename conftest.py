"""Settings for the tests and the docstrings' examples."""

import gc
import os
import shutil
import tempfile
from importlib.metadata import version

# Compiling is nearly all of the suite's time, so trade run time for it. Subprocesses inherit this.
FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_force_host_platform_device_count=4",
]
if version("jaxlib").startswith("0.10."):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
os.environ["MPLBACKEND"] = "agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle ones spin, on the other worker's core
OWN_CACHE = "JAX_COMPILATION_CACHE_DIR" not in os.environ
if OWN_CACHE:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="rwsjax-tests-")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

import rwsjax  # noqa: E402

jax.config.update("jax_enable_x64", True)  # for what the test files compute as they are imported
# Tracing makes millions of long-lived objects, which every full collection would walk again.
gc.set_threshold(100_000, 50, 100)

FILES = {f"test_{name}": name for name in ("binned", "kernel", "spline")}
FILES |= {"test_semiparametric": "profile", "test_paper": "kernel", "test_docs": "docs"}


def pytest_unconfigure():
    if OWN_CACHE:
        shutil.rmtree(os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)


@pytest.fixture(autouse=True)
def _precision(request):
    """Tests run in float32, as users do, unless they are marked `float64`."""
    jax.config.update("jax_enable_x64", bool(request.node.get_closest_marker("float64")))


@pytest.fixture(autouse=True)
def _names_for_docstrings(doctest_namespace):
    doctest_namespace.update(np=np, jnp=jax.numpy, rws=rwsjax)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def pytest_collection_modifyitems(items):
    """Run each model's tests together, so that one worker traces and compiles it, and once."""

    def model(item):
        given = getattr(getattr(item, "callspec", None), "params", {}).get("model")
        return given or FILES.get(item.path.stem, "parametric")

    items.sort(key=model)
