import gc
import os
import shutil
import tempfile

import pytest

os.environ["MPLBACKEND"] = "agg"
# Less optimisation halves compilation, which is most of the tests' time.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=1"
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# Tracing makes millions of objects that JAX keeps, and each full collection would walk them all.
gc.set_threshold(50_000, 20, 100)


def pytest_configure(config):
    """Give the workers, and the programs that tests start, one cache of compiled code for this run."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="lfpt-tests-")
        config.add_cleanup(lambda: shutil.rmtree(cache, ignore_errors=True))
    import jax

    # Several devices for the tests that ask for them. The rest keep to one, as on most users' machines.
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_default_device", jax.devices()[0])


def pytest_runtest_setup(item):
    from benchmarks.cases import DATA

    if item.get_closest_marker("shared") and not DATA.is_dir():
        if os.environ.get("LFPT_REQUIRE_SHARED"):
            pytest.fail(f"{DATA} is missing")
        pytest.skip("needs the real data sets in ../shared/data")


@pytest.fixture
def read_text(tmp_path):
    import lfpt

    def read(text, saved_as="utf-8", **options):
        (tmp_path / "rows.csv").write_bytes(text.encode(saved_as))
        return lfpt.read(tmp_path / "rows.csv", **options)

    return read


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture
def unoptimised():
    """For a test that spends its time compiling and not running."""
    import jax

    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def studentlife_folder(monkeypatch):
    """Keep `lfpt.datasets.studentlife()` off the network."""
    from benchmarks.cases import DATA

    monkeypatch.setenv("LFPT_STUDENTLIFE", str(DATA / "studentlife"))


@pytest.fixture
def fresh_variances(monkeypatch):
    """Take variances off the grid from a fresh `Sigma`, as the releases that saved the old files did."""
    from lfpt.models.covariances.base import Draw
    from lfpt.models.covariances.inverse_wishart import WishartDraw

    monkeypatch.setattr(WishartDraw, "new_variances", Draw.new_variances)
