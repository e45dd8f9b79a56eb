"""Memory, time and resuming, on random Llama models of real widths. The dry run is checked too."""

import argparse
import json
import random
import re
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import torch
from harness import BEACON, print_header, print_row, run
from safetensors.torch import save_file

# Width, MLP width, heads, key-value heads and vocabulary.
SMOLLM2 = (576, 1536, 9, 3, 49152)
LLAMA3_8B = (4096, 14336, 32, 8, 128256)
UNITS = {"KiB": 2**-20, "MiB": 2**-10, "GiB": 1}


def create_model(folder: Path, sizes: tuple[int, ...], depth: int) -> Path:
    width, mlp, heads, kv_heads, vocabulary = sizes
    kv = width // heads * kv_heads
    block = {"self_attn.q_proj": (width, width), "self_attn.o_proj": (width, width)}
    block |= {"self_attn.k_proj": (kv, width), "self_attn.v_proj": (kv, width)}
    block |= {
        "mlp.gate_proj": (mlp, width),
        "mlp.up_proj": (mlp, width),
        "mlp.down_proj": (width, mlp),
    }
    matrices = {f"model.layers.{i}.{name}": s for i in range(depth) for name, s in block.items()}
    matrices |= dict.fromkeys(["model.embed_tokens", "lm_head"], (vocabulary, width))
    norms = [
        f"model.layers.{i}.{n}_layernorm" for i in range(depth) for n in ("input", "post_attention")
    ]

    torch.manual_seed(0)
    tensors = {name: (0.02 * torch.randn(shape)).bfloat16() for name, shape in matrices.items()}
    tensors |= {name: torch.ones(width).bfloat16() for name in [*norms, "model.norm"]}
    folder.mkdir()
    save_file({f"{name}.weight": t for name, t in tensors.items()}, folder / "model.safetensors")
    config = {"model_type": "llama", "hidden_size": width, "intermediate_size": mlp}
    config |= {"num_attention_heads": heads, "num_key_value_heads": kv_heads}
    config |= {"vocab_size": vocabulary, "num_hidden_layers": depth}
    (folder / "config.json").write_text(json.dumps(config))
    return folder


def quantize_command(model: Path, output: Path, samples: int, *flags: object) -> list[str]:
    ids = model.with_name(f"ids-{samples}.jsonl")
    ids.write_text(
        json.dumps({"input_ids": random.Random(0).choices(range(49152), k=samples * 512)})
    )
    words = [BEACON, "quantize", model, "-o", output, "--calibration", ids, "--bits", 3]
    return [str(word) for word in (*words, "--samples", samples, "--sequence-length", 512, *flags)]


def find(pattern: str, text: str) -> tuple[str, ...]:
    match = re.search(pattern, text)
    assert match, pattern
    return match.groups()


def measure(name: str, model: Path, samples: int, *flags: object) -> None:
    output = model.with_name(name)
    command = quantize_command(model, output, samples, *flags)
    plan, finished = run(*command, "--dry-run").output, run(*command)
    amount, unit = find(r"Peak memory: +([\d.]+) (\w+)", plan)
    size = sum(path.stat().st_size for path in output.iterdir())
    layers = json.loads((output / "report.json").read_text())["layers"]
    print_row(
        name,
        f"{finished.seconds:.1f} ({find(r'about (.*) on', plan)[0]})",
        f"{sum(layer['solve_seconds'] for layer in layers):.1f}",
        f"{finished.peak_gib:.2f} ({float(amount) * UNITS[unit]:.2f})",
        f"{int(find(r'([0-9]+) bytes', plan)[0]) / size - 1:+.3%}",
    )


HEADER = ["Run", "Seconds (dry run)", "Solving", "Peak GiB (dry run)", "Dry run's size"]


def wide(scratch: Path) -> None:
    print_header(HEADER)
    model = create_model(scratch / "model", LLAMA3_8B, depth=2)
    measure("2 blocks of Llama-3-8B, 32 samples", model, 32)


def growth(scratch: Path) -> None:
    print_header(HEADER)
    shallow, deep = (create_model(scratch / str(depth), SMOLLM2, depth) for depth in (2, 8))
    budget = ["--memory-budget", "128MiB"]
    measure("2 blocks, 16 samples", shallow, 16, *budget)
    measure("2 blocks, 160 samples", shallow, 160, *budget)
    measure("8 blocks, 16 samples", deep, 16, *budget)


def kills(scratch: Path) -> None:
    """Ten times, kills a fresh run at a random moment and lets the same command finish it."""
    model = create_model(scratch / "model", SMOLLM2, depth=4)
    seconds = run(*quantize_command(model, scratch / "unbroken", 4)).seconds
    wanted = (scratch / "unbroken/model.safetensors").read_bytes()
    print_header(["Killed at, s", "Blocks saved", "Saved blocks redone", "Same bytes"])
    moments = random.Random(0)
    for attempt in range(10):
        output = scratch / f"killed-{attempt}"
        command = quantize_command(model, output, 4)
        moment = moments.uniform(0, 0.95 * seconds)
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as p:
            time.sleep(moment)
            p.kill()
        journal = Path(f"{output}.partial/work/journal.json")
        saved = json.loads(journal.read_text())["layers"] if journal.exists() else []
        if not output.exists():
            run(*command)
        # A layer that is solved again reports another time.
        layers = json.loads((output / "report.json").read_text())["layers"]
        redone = sum(layer not in layers for layer in saved)
        same = (output / "model.safetensors").read_bytes() == wanted
        print_row(f"{moment:.2f} of {seconds:.2f}", len(saved) // 7, redone // 7, same)


def main() -> None:
    parts: dict[str, Callable[[Path], None]] = {"growth": growth, "kills": kills, "wide": wide}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    for name in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
        print()


if __name__ == "__main__":
    main()
