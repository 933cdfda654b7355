"""What can be shown without a GPU: everything lowers for CUDA, and asks for full float32 precision."""

import re
from importlib.resources import files

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from typer.testing import CliRunner

import emberline as el
from emberline import device_check
from emberline.cli import app
from emberline.config.loading import load_config
from emberline.files import write_csv
from emberline.fit.retrieval import Retrieval
from emberline.fit.stage import Stage
from emberline.inference.target import Target

KERNELS = [
    "LPF",
    "MODIT",
    "table",
    "two-stream",
    "n-stream",
    "scattering",
    "transit",
    "quadrature",
    "transit on levels",
    "rotation",
    "instrument",
    "jitter noise",
    "GP noise",
]


def for_cuda(function, *arguments):
    """The module's float32 matrix products: (all, those that leave the precision to the device)."""
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    text = module.mlir_module()
    assert "lapack" not in text
    assert "callback" not in text
    lines = [line for line in text.splitlines() if re.search(r"stablehlo\.(dot|convolution)", line)]
    products = [line for line in lines if "f32>" in line]
    return products, [line for line in products if line.count("HIGHEST") != 2]


def test_the_check_notices_a_product_at_the_default_precision():
    matrix = jnp.ones((4, 4), jnp.float32)
    assert len(for_cuda(lambda a: a @ a, matrix)[1]) == 1
    products, careless = for_cuda(lambda a: jnp.dot(a, a, precision="highest"), matrix)
    assert (len(products), careless) == (1, [])


@pytest.fixture(scope="module")
def kernels():
    with jax.enable_x64(False):
        return device_check.kernels()


@pytest.mark.parametrize("name", KERNELS)
def test_each_kernel_and_its_gradient_lower_for_cuda_at_full_precision(kernels, name):
    assert list(kernels) == KERNELS
    with jax.enable_x64(False):
        assert for_cuda(device_check.with_gradient(kernels[name]), jnp.ones(()))[1] == []


GP_NOISE = [
    "noise.model=gp-rbf",
    "parameters.log10_gp_variance={uniform=[-5,-3]}",
    "parameters.log10_gp_length={uniform=[-2,-1]}",
    "parameters.jitter=0",
]


@pytest.mark.parametrize(
    ("x64", "overrides"),
    [
        pytest.param(False, ["atmosphere.opacity=lpf"], id="lpf-32", marks=pytest.mark.validation),
        pytest.param(True, [], id="table-64"),
        pytest.param(False, GP_NOISE, id="table-gp-32", marks=pytest.mark.validation),
        pytest.param(True, ["atmosphere.opacity=modit"], id="modit-64", marks=pytest.mark.validation),
    ],
)
def test_the_retrievals_gradient_lowers_for_cuda_at_full_precision(tmp_path, x64, overrides):
    config = tmp_path / "config.toml"
    config.write_bytes((files("emberline.config") / "demos" / "clear.toml").read_bytes())
    columns = {
        "wavelength": np.geomspace(2.293, 2.295, 120),
        "flux": np.ones(120),
        "error": np.full(120, 0.01),
    }
    write_csv(tmp_path / "simulated_spectrum.csv", columns)
    with jax.enable_x64(x64):
        target = Target(
            Stage(Retrieval(load_config(config, ["atmosphere.layers=10", *overrides]), el.connect())).model
        )
        products, careless = for_cuda(
            lambda vector: target.potential(vector), jnp.zeros(target.size, target.dtype)
        )
    assert careless == []
    assert products or x64


@pytest.mark.validation
def test_doctor_passes_every_kernel_on_this_device():
    result = CliRunner().invoke(app, ["doctor"], catch_exceptions=False)
    print(result.stdout)
    assert (result.exit_code, len(re.findall("^ok +Kernel", result.stdout, re.MULTILINE))) == (
        0,
        len(KERNELS),
    )


@pytest.mark.parametrize(
    "faulty", [lambda x: jax.lax.reduce_precision(x / 3, 8, 10), lambda x: x * jnp.nan], ids=["tf32", "nan"]
)
def test_doctor_fails_a_device_that_rounds_float32_further(monkeypatch, faulty):
    kernel = {"thirds": lambda x: faulty(x) if x.dtype == jnp.float32 else x / 3}
    monkeypatch.setattr(device_check, "kernels", lambda: kernel)
    result = CliRunner().invoke(app, ["doctor"], catch_exceptions=False)
    assert (result.exit_code, "FAILED  Kernel thirds" in result.stdout) == (1, True)


@pytest.mark.validation
@pytest.mark.parametrize("name", KERNELS)
def test_vectors_of_512_bits_change_no_result(kernels, name):
    """Only a CPU with AVX-512 can tell them from XLA's usual 256 bits."""
    with jax.enable_x64(False):
        lowered = jax.jit(device_check.with_gradient(kernels[name])).lower(one := jnp.ones(()))
        usual, wide = (lowered.compile({"xla_cpu_prefer_vector_width": bits})(one) for bits in (256, 512))
    for expected, found in zip(usual, wide, strict=True):
        assert np.abs(found - expected).max() < device_check.TOLERANCE * np.abs(expected).max()
