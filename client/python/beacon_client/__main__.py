"""`python -m beacon_client`: quantizes any text model that transformers loads."""

import argparse
import functools
import json
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_args

import torch

from beacon_client import Client, ServerError, quantize, save
from beacon_client.client import SHARED_GPU_FRACTION
from beacon_client.codes import check_packable
from beacon_client.export import NO_PROGRAM, check_free, find_program
from beacon_client.options import Method, resolve_grid
from beacon_client.selection import head_modules, select, unfusable
from beacon_client.text import can_sample, read_windows, sample_windows

_EXAMPLES = """examples:
  python -m beacon_client my-model -o my-model-4bit --bits 4 --calibration text.txt
  python -m beacon_client my-model -o my-model-3bit --bits 3 --layer-bits down_proj=4

The flags mean what they do to `beacon quantize`. That is faster for the families that it knows,
needs far less memory and can resume."""
_PASSED_ON = (
    "bits", "grid", "method", "group_size", "loops", "damping", "error_correction", "symmetric",
    "exclude", "tune_epochs",
)  # fmt: skip
_CREDENTIALS = ("tls_ca", "tls_cert", "tls_key", "tls_server_name", "token_file")


def _count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not positive")
    return int(text)


def _bits(text: str) -> float:
    return 1.58 if text == "1.58" else int(text)


def _layer_bits(text: str) -> tuple[str, float | str]:
    pattern, equals, value = text.rpartition("=")
    if not equals or not value:
        raise argparse.ArgumentTypeError(f"{text!r} is not PATTERN=BITS")
    return pattern, _bits(value) if value[0].isdigit() else value


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m beacon_client",
        description="Quantizes any text model that transformers loads.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("model", metavar="MODEL", help="a folder, or a Hub id in the local cache")
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="the folder to make")
    add("--bits", type=_bits, metavar="B", help="1.58, or 2 to 8")
    add("--format", choices=["compressed-tensors", "gguf", "mlx"], default=None)
    add("--grid", metavar="NAME", help="for GGUF, in the place of --bits: a type such as Q4_K")
    add("--calibration", type=Path, action="append", metavar="PATH", help="default: its own text")
    add("--text-column", metavar="NAME", help="the key or column that holds the text")
    add("--samples", type=_count, default=128, metavar="N", help="windows (default 128)")
    add("--sequence-length", type=_count, metavar="N", help="default 2048, or the model's limit")
    add("--method", choices=get_args(Method), default="beacon-plus")
    add("--group-size", type=int, default=0, metavar="N", help="default: per-channel scales")
    add("--loops", type=int, metavar="N")
    add("--damping", type=float, metavar="X")
    add("--error-correction", type=float, metavar="X")
    add("--no-residual-correction", action="store_true")
    add("--symmetric", action="store_true", default=None, help="store no zero points")
    add("--exclude", action="append", default=[], metavar="PATTERN", help="leave in float")
    add("--layer-bits", type=_layer_bits, action="append", default=[], metavar="PATTERN=B")
    add("--include-head", action="store_true", help="quantize the output head too")
    add("--pack-conv1d", action="store_true", help="for GPT-2; only vLLM then loads the output")
    add("--tune-epochs", type=int, default=0, metavar="N")
    add("--tune-samples", type=_count, metavar="N", help="further windows (default --samples)")
    add("--overwrite", action="store_true", help="replace a model at the output")
    add("--trust-remote-code", action="store_true", help="run the Python files in the model")
    add("--device", default="auto", help="where the model runs: auto (default), cpu or cuda:N")
    add("--devices", help="the local server's: auto (default), cpu or cuda:0,...")
    add("--server", metavar="TARGET", help="HOST:PORT, or a comma-separated list")
    add("--tls", action="store_true")
    for name in _CREDENTIALS:
        add("--" + name.replace("_", "-"), metavar="NAME" if name.endswith("name") else "FILE")
    args = parser.parse_args(arguments)

    if args.format == "gguf" and not args.grid:
        parser.error("GGUF needs --grid, such as --grid Q4_K")
    if args.grid and args.format not in (None, "gguf"):
        parser.error("--grid is for GGUF")
    if args.bits is None and not args.grid:
        parser.error("--bits is required")
    args.grid = args.grid or ("affine" if args.format == "mlx" else "uniform")
    if args.format == "mlx":
        args.group_size = args.group_size or 64
    return args


def _find_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.empty(1, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"--device {name}: {error}; use --device cpu") from None


def _find_folder(model: str) -> Path:
    import transformers

    try:
        config = transformers.utils.cached_file(model, "config.json", local_files_only=True)
    except (OSError, ValueError):
        config = None
    if not config:
        raise ValueError(f"{model} is neither a folder with a config.json nor in the Hub's cache")
    return Path(config).parent


def _load(folder: Path, trust_remote_code: bool) -> Any:
    """As the class that saved it, so that no part of it is lost."""
    import transformers

    transformers.utils.logging.disable_progress_bar()
    config = json.loads((folder / "config.json").read_bytes())
    if config.get("quantization_config"):
        raise ValueError(f"{folder} is already quantized; start from the float model")
    saved_as = (config.get("architectures") or [""])[0]
    kind: Any = getattr(transformers, saved_as, None)
    if not hasattr(kind, "main_input_name"):
        kind = transformers.AutoModelForCausalLM
    model = kind.from_pretrained(folder, dtype="auto", trust_remote_code=trust_remote_code)
    if model.main_input_name != "input_ids":
        raise ValueError(f"{saved_as} does not read text; call beacon_client.quantize from Python")
    return model


def _windows(
    args: argparse.Namespace, program: str, folder: Path, model: Any
) -> tuple[list[Any], list[Any]]:
    """For calibration, and others for tuning."""
    import transformers

    load_tokenizer = functools.partial(
        transformers.AutoTokenizer.from_pretrained, folder, trust_remote_code=args.trust_remote_code
    )
    config = model.config.get_text_config()
    limit = getattr(config, "max_position_embeddings", None) or 1 << 30
    length = args.sequence_length or min(2048, limit)
    if length > limit:
        raise ValueError(f"--sequence-length must be at most the model's context of {limit}")
    tuned = (args.tune_samples or args.samples) if args.tune_epochs else 0
    fresh = []
    if args.calibration:
        read = functools.partial(read_windows, program, folder, load_tokenizer, args.calibration)
        windows = read(args.samples, length, args.text_column)
        if tuned:
            fresh = read(tuned, length, args.text_column, after=args.samples)
        if (missing := tuned - len(fresh)) > 0:
            own = can_sample(model)
            fresh += sample_windows(model, load_tokenizer(), missing, length) if own else windows
    elif args.method == "rtn" and not tuned:
        windows = [torch.arange(min(length, 8))[None]]  # It only shows which layers run.
    else:
        print("the model is writing its own calibration text", file=sys.stderr)
        windows = sample_windows(model, load_tokenizer(), args.samples + tuned, length)
        windows, fresh = windows[: args.samples], windows[args.samples :]
    rows = model.get_input_embeddings().weight.shape[0]
    if (largest := max(int(window.max()) for window in windows + fresh)) >= rows:
        raise ValueError(f"the data has the token id {largest}, and the model only {rows} tokens")
    print(f"calibrating on {len(windows)} windows of {windows[0].shape[1]} tokens", file=sys.stderr)
    keys = ["input_ids", *["decoder_input_ids"] * bool(model.config.is_encoder_decoder)]
    batches = [dict.fromkeys(keys, window) for window in windows + fresh]
    return batches[: len(windows)], batches[len(windows) :]


def _check_format_takes(program: str, folder: Path, format: str) -> None:
    command = [
        program,
        "quantize",
        str(folder.resolve()),
        "--bits=4",
        "--format",
        format,
        "--dry-run",
    ]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        reason = done.stderr.strip().removeprefix("beacon: ")
        raise ValueError(f"only compressed-tensors takes a model that `beacon` refuses ({reason})")


def _run(args: argparse.Namespace, client: Client, program: str, device: torch.device) -> None:
    folder = _find_folder(args.model)
    if folder.resolve().is_relative_to(args.output.resolve()) or (
        args.output.resolve().is_relative_to(folder.resolve())
    ):
        raise ValueError(f"the output {args.output} overlaps the model; choose a folder elsewhere")
    model = _load(folder, args.trust_remote_code)
    heads = head_modules(model) if args.include_head else set()
    include = [name for name, module in model.named_modules() if module in heads]
    layer_bits = dict(args.layer_bits)
    # Whatever can be known to fail is refused before the work.
    selection = select(model, include, args.exclude, layer_bits)
    check_packable(model, selection.layers, args.pack_conv1d)
    if args.grid == "uniform" and (problem := unfusable(selection, args.bits)):
        raise ValueError(problem + "; give them one setting")
    if args.grid != "uniform":
        _check_format_takes(program, folder, "mlx" if args.grid == "affine" else "gguf")

    # Most processors are far slower in 16 bits than in 32.
    stored_type = model.dtype
    stored_types = {name: tensor.dtype for name, tensor in model.state_dict().items()}
    model.to(device, torch.float32 if device.type == "cpu" else None)
    batches, tune_batches = _windows(args, program, folder, model)
    result = quantize(
        model,
        batches,
        tune_batches=tune_batches or None,
        server=client,
        scale_dtype=stored_type,
        include=include,
        layer_bits=layer_bits,
        residual_correction=False if args.no_residual_correction else None,
        **{name: getattr(args, name) for name in _PASSED_ON},
    )
    for name, tensor in model.state_dict(keep_vars=True).items():
        tensor.data = tensor.data.to("cpu", stored_types[name])
    save(
        model, result, args.output, source=folder, overwrite=args.overwrite,
        pack_conv1d=args.pack_conv1d,
    )  # fmt: skip
    print(result.report)
    print(f"The model is in {args.output}, with its report.html.")


def main(arguments: Sequence[str] | None = None) -> int:
    args = _parse(arguments)
    try:
        args.grid = resolve_grid(args.grid, args.bits, args.group_size)[0]
        if not (program := find_program()):
            raise ValueError(f"cannot write a model: {NO_PROGRAM}")
        if not args.overwrite:
            check_free(args.output)
        device = _find_device(args.device)
        shares_gpu = device.type == "cuda" and not args.server
        with Client(
            args.server,
            tls=args.tls,
            devices=args.devices,
            gpu_memory_fraction=SHARED_GPU_FRACTION if shares_gpu else None,
            **{name: getattr(args, name) for name in _CREDENTIALS},
        ) as client:
            _run(args, client, program, device)
    except ModuleNotFoundError as error:
        print(f"beacon_client: {error}; install it with pip", file=sys.stderr)
        return 1
    except (ValueError, OSError, ServerError) as error:
        print(f"beacon_client: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
