"""Installs into a scratch prefix, moves that, and runs the examples against it alone."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("BEACON_BUILD", ROOT / "build"))


def versions_of(language):
    """Today's examples, and each release's where those differ."""
    folders = [ROOT, *sorted(ROOT.glob("tests/compatibility/release-*"))]
    by_contents = {}
    for folder in (folder / "examples" / language for folder in folders):
        files = sorted(path for path in folder.iterdir() if path.is_file())
        by_contents.setdefault(tuple(path.read_bytes() for path in files), folder)
    return [str(folder.relative_to(ROOT)) for folder in by_contents.values()]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, (done.stdout + done.stderr)[-4000:]
    return done.stdout


def figures(output):
    return {name: float(value) for name, value in re.findall(r"^(.+): ([\d.e-]+)$", output, re.M)}


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    folder = tmp_path_factory.mktemp("package")
    run("cmake", "--install", BUILD, "--prefix", folder / "first")
    yield (folder / "first").rename(folder / "moved here")
    shutil.rmtree(folder)


@pytest.fixture
def address(prefix):
    listen = ["--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0"]
    command = [prefix / "bin/beacon-server", *listen, "--log-format", "json"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as server:
        events = map(json.loads, server.stderr)
        yield next(event["address"] for event in events if event["event"] == "listening")
        server.kill()


def test_the_programs_load_every_installed_library_and_nothing_of_the_builds(prefix):
    for program in ("beacon", "beacon-server"):
        found = re.findall(r"=> (.+?)(?: \(0x|$)", run("ldd", prefix / "bin" / program), re.M)
        ours = {Path(path).resolve() for path in found if not re.match("(/usr)?/lib", path)}
        assert ours == {path.resolve() for path in prefix.glob("lib/beacon/*.so*")}
    assert not list(prefix.rglob("libtorch_cuda*"))


def test_the_cmake_package_names_no_path_of_the_build(prefix):
    config = (prefix / "lib/cmake/Beacon/BeaconConfig.cmake").read_text()
    # The package's own two folders end like a checkout at /beacon.
    for folder in ("lib", "include"):
        config = config.replace(f"${{PACKAGE_PREFIX_DIR}}/{folder}/beacon", "")
    assert str(ROOT) not in config
    assert not (prefix / "include/beacon/client/remote/replica_set.h").exists()


def test_a_project_that_asks_for_an_earlier_version_finds_this_one(prefix, tmp_path):
    """The version file is asked as if this were release 7.3, since 0.1 would accept itself."""
    text = (prefix / "lib/cmake/Beacon/BeaconConfigVersion.cmake").read_text()
    version = run(prefix / "bin/beacon-server", "--version").strip()
    (tmp_path / "BeaconConfigVersion.cmake").write_text(text.replace(version, "7.3.0"))
    (tmp_path / "BeaconConfig.cmake").touch()
    ask = "find_package(Beacon 0.1 REQUIRED CONFIG PATHS ${CMAKE_CURRENT_LIST_DIR} NO_DEFAULT_PATH)"
    (tmp_path / "ask.cmake").write_text(ask + '\nmessage(STATUS "${Beacon_VERSION}")\n')
    assert "7.3.0" in run("cmake", "-P", tmp_path / "ask.cmake")


@pytest.mark.parametrize("examples", versions_of("cpp"))
def test_cpp_examples(prefix, address, tmp_path, examples):
    run("cmake", "-S", ROOT / examples, "-B", tmp_path, "-GNinja", f"-DBeacon_ROOT={prefix}")
    run("cmake", "--build", tmp_path, "--parallel", "2")
    errors = figures(run(tmp_path / "quantize_layer", address))
    assert 0 < errors["error"] < errors["error of rounding"] / 2

    model = tmp_path / "model"
    model.mkdir()
    for file in (BUILD / "models/smollm2").iterdir():
        (model / file.name).symlink_to(file)
    config = json.loads((model / "config.json").read_text()) | {"num_hidden_layers": 1}
    config.pop("layer_types", None)
    (model / "config.json").unlink()
    (model / "config.json").write_text(json.dumps(config))
    output = run(tmp_path / "quantize_model", model, ROOT / "LICENSE", tmp_path / "out", address)
    assert figures(output) == {"layers": 7}
    shutil.rmtree(tmp_path)


@pytest.mark.parametrize("examples", versions_of("python"))
def test_python_example(prefix, tmp_path, examples):
    environment = os.environ | {"PATH": f"{prefix}/bin:{os.environ['PATH']}"}
    example = ROOT / examples / "quantize_model.py"
    accuracy = figures(run(sys.executable, example, tmp_path / "out", env=environment))
    assert accuracy["quantized accuracy"] > 0.9 * accuracy["float accuracy"] > 0.5
    assert (tmp_path / "out/model.safetensors").exists()


def test_the_wheel_is_typed_and_of_the_programs_version(prefix):
    version = run(prefix / "bin/beacon-server", "--version").strip()
    with zipfile.ZipFile(BUILD / f"python/beacon_client-{version}-py3-none-any.whl") as wheel:
        names = {name.removeprefix("beacon_client/") for name in wheel.namelist()}
    assert {"py.typed", "quantizer_pb2.py", "quantizer_pb2.pyi"} <= names
