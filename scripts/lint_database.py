"""Writes BUILD/lint/compile_commands.json, whose precompiled headers have no function bodies.

clang-tidy walks the whole of a precompiled header for every file. Without the libraries' bodies,
which is how clangd runs the same checks, that takes a fraction of the time.
"""

import json
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def precompile(entry: dict[str, str]) -> None:
    command = [*shlex.split(entry["command"]), "-Xclang", "-skip-function-bodies", "-w"]
    subprocess.run(command, cwd=entry["directory"], check=True)


def main() -> None:
    build = Path(sys.argv[1])
    text = (build / "compile_commands.json").read_text().replace(".hxx.pch", ".hxx.lint.pch")
    (build / "lint").mkdir(exist_ok=True)
    (build / "lint" / "compile_commands.json").write_text(text)
    headers = [entry for entry in json.loads(text) if entry["file"].endswith("cmake_pch.hxx.cxx")]
    with ThreadPoolExecutor() as pool:
        list(pool.map(precompile, headers))


if __name__ == "__main__":
    main()
