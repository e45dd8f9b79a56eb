"""Saves a quantized model, through `beacon export` wherever that is installed."""

import contextlib
import os
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

from torch import nn

from beacon_client.codes import Packing, write_codes
from beacon_client.packing import pack_rows as pack_rows
from beacon_client.packing import write_packed
from beacon_client.results import ModelResult

Folder = str | os.PathLike[str]

NO_PROGRAM = (
    "that needs `beacon export`, which no beacon program on the PATH has. Install Beacon's "
    ".deb, or run scripts/build in its source and add build/bin to the PATH"
)
_ELSEWHERE = ". Or call `save_codes`, and run `beacon export` on its folder elsewhere"


def find_program() -> str | None:
    """`beacon`, unless it is missing or of release 0.1."""
    if not (program := shutil.which("beacon")):
        return None
    usage = subprocess.run(
        [program, "--help"], capture_output=True, stdin=subprocess.DEVNULL
    ).stdout
    return program if b"\n  export " in usage else None


def check_free(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FileExistsError(f"{folder} is in the way; remove it, or choose another folder")


@contextlib.contextmanager
def _scratch_beside(folder: Path) -> Iterator[Path]:
    """An empty folder on the same disk, with the umask's mode."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=f".{folder.name}.", dir=folder.parent) as scratch:
        (inner := Path(scratch, "new")).mkdir()
        yield inner


def _source_and_name(model: nn.Module, source: Folder | None) -> tuple[Path | None, str]:
    path = None if source is None else Path(source).resolve()
    if path and path.parent.name == "snapshots":  # In the Hub's cache.
        return path, path.parent.parent.name.rpartition("--")[2] or "model"
    return path, (path and path.name) or type(model).__name__


def save(
    model: nn.Module,
    result: ModelResult,
    folder: Folder,
    *,
    source: Folder | None = None,
    overwrite: bool = False,
    pack_conv1d: bool = False,
) -> None:
    """Writes `model`, as `quantize` left it, and its reports, whole or not at all.

    The grid decides the format: compressed-tensors for "uniform", MLX for "affine", and GGUF for
    llama.cpp's types. `source` is the float model's folder, whose tokenizer and other small files
    are carried over; GGUF cannot do without it. `overwrite` replaces a model that is in the way.

    Convolutions are stored as their decoded values, with a warning. So are GPT-2's Conv1D layers,
    unless `pack_conv1d` is set: vLLM loads them packed, but transformers does not.
    """
    output = Path(folder).resolve()
    if not overwrite:
        check_free(output)
    if not (program := find_program()):
        raise RuntimeError(f"cannot save the model: {NO_PROGRAM}{_ELSEWHERE}")
    if source is not None and Path(source).resolve().is_relative_to(output):
        raise ValueError(f"{output} holds the float model; choose another folder")
    packing = Packing(model, result, pack_conv1d)
    with _scratch_beside(output) as codes:
        write_codes(packing, codes, *_source_and_name(model, source))
        command = [program, "export", str(codes), "-o", str(output), *["--overwrite"] * overwrite]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        reason = done.stderr.strip().removeprefix("beacon: ") or f"exit status {done.returncode}"
        raise ValueError(f"cannot save the model: {reason}")
    for line in done.stderr.splitlines():
        warnings.warn(line.removeprefix("warning: "), stacklevel=2)


def save_codes(
    model: nn.Module,
    result: ModelResult,
    folder: Folder,
    *,
    source: Folder | None = None,
    pack_conv1d: bool = False,
) -> None:
    """The first half of `save`, which needs no program: a new folder for `beacon export`."""
    output = Path(folder).resolve()
    check_free(output)
    packing = Packing(model, result, pack_conv1d)
    with _scratch_beside(output) as codes:
        write_codes(packing, codes, *_source_and_name(model, source))
        codes.rename(output)


def save_compressed(
    model: nn.Module, result: ModelResult, folder: Folder, *, source: Folder | None = None
) -> None:
    """`save` for the uniform grid, which also works where `beacon` is not installed.

    It then writes no reports, and takes neither stacked experts nor symmetric layers.
    """
    if others := {layer.grid for layer in result.report.layers} - {"uniform"}:
        raise ValueError(f"compressed-tensors cannot hold the grid {others.pop()}; call `save`")
    # A model that is one bare layer has no name for it, which a folder of codes needs.
    if "" not in result.weights and find_program():
        save(model, result, folder, source=source)
        return
    output = Path(folder).resolve()
    check_free(output)
    if any(layer.symmetric for layer in result.report.layers):
        raise ValueError(f"cannot save experts or symmetric layers: {NO_PROGRAM}{_ELSEWHERE}")
    packing = Packing(model, result)
    for warning in result.report.warnings:
        warnings.warn(warning, stacklevel=2)
    with _scratch_beside(output) as staged:
        write_packed(packing, staged, _source_and_name(model, source)[0])
        staged.rename(output)
