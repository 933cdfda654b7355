"""The Docker files without Docker, and the base install. The long tests need a package index."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import yaml

from support.servers import BIN, EXAMPLE, LOOPBACK, Process, Server, emberline, environment, free_port, until

ROOT = Path(__file__).parents[3]
DOCKERFILE = (ROOT / "docker" / "Dockerfile").read_text()
PREFIX = "/opt/emberline"


def test_the_compose_files_follow_the_compose_schema():
    files = [ROOT / "docker-compose.yml", ROOT / "docker" / "compose.gpu.yml"]
    subprocess.run([BIN / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", *files], check=True)
    services = yaml.safe_load(files[0].read_text())["services"]
    assert all("test" in service["healthcheck"] for service in services.values())
    assert [name for name, service in services.items() if "ports" in service] == ["api"]
    assert re.findall(r"^USER (\w+)", DOCKERFILE, re.MULTILINE) == ["emberline"]


def install(folder, extras):
    """Carry out the Dockerfile's build stage in a folder, and return the folder of its programs."""
    source, prefix = folder / "source", folder / "prefix"
    source.mkdir(parents=True)
    for line in DOCKERFILE.split("\nFROM ")[1].splitlines():
        instruction, _, rest = line.partition(" ")
        if instruction == "COPY":
            *names, target = rest.split()
            for name in names:
                (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / target)
        elif instruction == "RUN":
            command = re.sub("^python", shlex.quote(sys.executable), rest.replace(PREFIX, str(prefix)))
            subprocess.run(
                command, shell=True, cwd=source, env=environment(EXTRAS=extras, PYTHONPATH=""), check=True
            )
    shutil.rmtree(source)
    shutil.copy(ROOT / "docker" / "healthcheck.py", prefix)
    return prefix / "bin"


@pytest.mark.validation
def test_the_images_install_steps_and_each_services_command_run_as_plain_processes(tmp_path):
    programs = install(tmp_path, "server")
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    server, variables = Server(tmp_path, PYTHONPATH=""), {"PYTHONPATH": ""}
    here = {"0.0.0.0": LOOPBACK, "8000": server.port, "8786": free_port(), PREFIX: programs.parent}

    def local(words):
        """A container's command, on loopback and on free ports."""
        pattern = "|".join(map(re.escape, here))
        program, *rest = (re.sub(pattern, lambda match: str(here[match[0]]), word) for word in words)
        return [str(programs / program), *(word.replace("//scheduler:", f"//{LOOPBACK}:") for word in rest)]

    def is_healthy(name):
        python, script, role, _, port = local(services[name]["healthcheck"]["test"][1:])
        return subprocess.run([python, script, role, LOOPBACK, port], capture_output=True).returncode == 0

    def process(name):
        return Process(local(services[name]["command"].split()), tmp_path / f"{name}.log", **variables)

    server.command = local(services["api"]["command"].split())
    with ExitStack() as stack:
        for name, service in [
            ("scheduler", process("scheduler")),
            ("api", server),
            ("worker", process("worker")),
        ]:
            assert not is_healthy(name)
            stack.enter_context(service)
            until(lambda name=name: is_healthy(name), f"{name} to be healthy", 120)
        assert server.http.post("/v1/jobs", json=EXAMPLE).status_code == 401
        made = emberline("token", "create", "ada", program=programs / "emberline", **server.variables)
        server.http.headers["Authorization"] = f"Bearer {made.stdout.strip()}"
        assert len(server.hashes(server.finish(EXAMPLE))) == 4
        assert server.http.get("/page/main.js").is_success


FIT = """
import json, sys
import jax
jax.config.update("jax_enable_x64", True)
import emberline as el
from emberline.config.loading import load_config
from emberline.fit.retrieval import Retrieval

values = dict(mass=33.2, radius=0.88, rv=28.1, vsini=16.2, q1=0.8, q2=0.3, T0=1295.0, alpha=0.099,
              mmr_CO=0.0057, mmr_H2O=0.0023, jitter=0.0134)
service = el.connect()
fit = Retrieval(load_config(sys.argv[1], sys.argv[2:]), service)
both = lambda values, windows: (fit.log_likelihood(windows, values), fit.spectra(windows, values))
gradient, spectrum = jax.jit(jax.grad(both, has_aux=True))(values, fit.exact)
print(json.dumps({
    "spectrum": spectrum.tolist(),
    "gradient": [float(gradient[name]) for name in values],
    "kinds": sorted({record["request"]["kind"] for record in service.records}),
}))
"""


@pytest.fixture(scope="module")
def base_install(tmp_path_factory):
    return install(tmp_path_factory.mktemp("base"), "")


@pytest.fixture
def case1(shared):
    return shared / "luhman16a" / "case1.toml"


@pytest.fixture(scope="module")
def embedded(tmp_path_factory):
    return {"EMBERLINE_HOME": tmp_path_factory.mktemp("embedded")}


@pytest.mark.validation
def test_the_base_install_has_none_of_the_servers_dependencies(base_install, tmp_path):
    names = "fastapi uvicorn distributed dask obstore prometheus_client pyarrow hapi indexed_bzip2 limits"
    script = f"from importlib.util import find_spec; print(*filter(find_spec, {names.split()}))"
    assert emberline("-c", script, program=base_install / "python").stdout.strip() == ""
    for command in (["serve", "--port", 0], ["worker", f"tcp://{LOOPBACK}:{free_port()}"], ["sources"]):
        result = emberline(*command, program=base_install / "emberline", EMBERLINE_HOME=tmp_path)
        assert (result.returncode, "emberline[server]" in result.stderr) == (2, True), result.stderr


@pytest.mark.validation
@pytest.mark.parametrize(("opacity", "kind"), [("table", "tiles"), ("modit", "lines"), ("lpf", "lines")])
def test_case_one_from_the_base_install_has_the_embedded_spectrum_and_gradient(
    case1, server, base_install, embedded, tmp_path, opacity, kind
):
    def evaluate(programs, **variables):
        result = emberline(
            "-c", FIT, case1, f"atmosphere.opacity={opacity}", program=programs / "python", **variables
        )
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)

    own = evaluate(BIN, **embedded)
    remote = evaluate(base_install, **embedded | {"EMBERLINE_URL": server.url, "EMBERLINE_HOME": tmp_path})
    pulled = {json.loads(path.read_text())["request"]["kind"] for path in tmp_path.glob("cache/**/*.json")}
    assert pulled == {kind, "cia", "partition-functions"}
    assert np.isfinite(remote["gradient"]).all()
    assert np.all(remote["gradient"])
    assert remote == own


@pytest.mark.validation
def test_case_one_retrieves_the_embedded_result_and_again_with_the_server_down(
    case1, base_install, embedded, tmp_path
):
    def retrieve(out, programs, **variables):
        flags = ["--quick", "--out", tmp_path / out]
        result = emberline("retrieve", case1, *flags, program=programs / "emberline", **variables)
        assert result.returncode == 0, result.stderr
        return json.loads((tmp_path / out / "summary.json").read_text())["parameters"]

    own = retrieve("own", BIN, **embedded)
    with Server(tmp_path, "--workers", 1) as server:
        member = {"EMBERLINE_URL": server.url, "EMBERLINE_HOME": tmp_path / "member"}
        assert retrieve("remote", base_install, **member) == own
    assert retrieve("cached", base_install, **member) == own
