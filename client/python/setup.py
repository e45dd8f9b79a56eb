"""Generates the protocol's Python module from the project's one proto file."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py
from setuptools.command.sdist import sdist

HERE = Path(__file__).resolve().parent
PROTO = Path("beacon/v1/quantizer.proto")
# A source archive carries its own copy.
PROTO_ROOT = HERE / "proto" if (HERE / "proto").is_dir() else HERE.parent.parent / "proto"


class BuildWithStubs(build_py):  # type: ignore[misc]
    def run(self) -> None:
        package = (HERE if self.editable_mode else Path(self.build_lib)) / "beacon_client"
        if not self.editable_mode:
            # Modules that an earlier build left there would otherwise be shipped too.
            shutil.rmtree(package, ignore_errors=True)
        super().run()
        with tempfile.TemporaryDirectory() as out:
            flags = [f"-I{PROTO_ROOT}", f"--python_out={out}", f"--pyi_out={out}"]
            subprocess.run([sys.executable, "-m", "grpc_tools.protoc", *flags, PROTO], check=True)
            shutil.copytree(out / PROTO.parent, package, dirs_exist_ok=True)


class SourceWithProto(sdist):  # type: ignore[misc]
    def make_release_tree(self, base_dir: str, files: list[str]) -> None:
        super().make_release_tree(base_dir, files)
        shutil.copytree(PROTO_ROOT / PROTO.parent, Path(base_dir, "proto", PROTO.parent))


setup(cmdclass={"build_py": BuildWithStubs, "sdist": SourceWithProto})
