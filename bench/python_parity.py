"""The Python client beside the C++ one: the same model and samples, and one judge."""

import argparse
import json
import os
import tempfile
import time
from pathlib import Path

import beacon_client
import safetensors.torch
import timm
import torch
import transformers
from harness import BEACON, print_header, print_row, run, score
from PIL import Image

TOKENS_PER_BATCH = 2048


def evenly(available: int, count: int) -> list[int]:
    return [int(index) for index in torch.linspace(0, available - 1, min(count, available))]


def load_language_model(args: argparse.Namespace) -> tuple[torch.nn.Module, list[torch.Tensor]]:
    model = transformers.AutoModelForCausalLM.from_pretrained(args.model, dtype=torch.float32)
    tokenizer = transformers.AutoTokenizer.from_pretrained(args.model)
    ids = tokenizer(args.calibration.read_text(), return_tensors="pt").input_ids[0]
    windows = ids.unfold(0, args.sequence_length, args.sequence_length)
    chosen = windows[evenly(len(windows), args.samples)]
    return model, list(chosen.split(max(1, TOKENS_PER_BATCH // args.sequence_length)))


def load_classifier(args: argparse.Namespace) -> tuple[torch.nn.Module, list[torch.Tensor]]:
    model = timm.create_model(f"local-dir:{args.model}", pretrained=True)
    transform = timm.data.create_transform(**timm.data.resolve_data_config(model=model))
    suffixes = (".jpg", ".jpeg", ".png")
    files = sorted(path for path in args.calibration.rglob("*") if path.suffix.lower() in suffixes)
    images = (Image.open(files[i]).convert("RGB") for i in evenly(len(files), args.samples))
    return model, list(torch.stack([transform(image) for image in images]).split(10))


def quantize_in_python(args: argparse.Namespace, output: Path) -> None:
    is_timm = "architecture" in json.loads((args.model / "config.json").read_text())
    model, batches = (load_classifier if is_timm else load_language_model)(args)
    # Like the C++ client, compute in float32 and keep scales in the checkpoint's type.
    stored = safetensors.torch.load_file(next(args.model.glob("*.safetensors")))
    dtype = max(stored.values(), key=torch.numel).dtype
    result = beacon_client.quantize(model, batches, bits=args.bits, scale_dtype=dtype)
    beacon_client.save_compressed(model, result, output, source=args.model)


def quantize_in_cpp(args: argparse.Namespace, output: Path) -> None:
    flags = ["--calibration", args.calibration, "--bits", f"{args.bits:g}"]
    flags += ["--samples", args.samples, "--sequence-length", args.sequence_length]
    run(BEACON, "quantize", args.model, "-o", output, *flags)


def main() -> None:
    clients = {"c++": quantize_in_cpp, "python": quantize_in_python}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a transformers or timm folder")
    parser.add_argument("calibration", type=Path, help="a text file or a folder of images")
    parser.add_argument("evaluation", type=Path, help="another")
    parser.add_argument("--bits", type=float, default=3)
    parser.add_argument("--samples", type=int, default=16)
    parser.add_argument("--sequence-length", type=int, default=512)
    parser.add_argument("--clients", nargs="+", choices=clients, default=clients)
    args = parser.parse_args()
    os.environ["PATH"] = f"{BEACON.parent}:{os.environ['PATH']}"

    print_header(["Client", "KL", "Perplexity or top-1", "Seconds"])
    for name in args.clients:
        with tempfile.TemporaryDirectory() as scratch:
            output = Path(scratch, "model")
            start = time.perf_counter()
            clients[name](args, output)
            seconds = time.perf_counter() - start
            scores = score(args.model, output, args.evaluation, None)
        quality = scores.get("perplexity", scores.get("top1", float("nan")))
        print_row(name, f"{scores['kl']:.4f}", f"{quality:.2f}", f"{seconds:.0f}")


if __name__ == "__main__":
    main()
