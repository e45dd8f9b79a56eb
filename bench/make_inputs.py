"""Makes the benchmarks' texts and the wide SmolLM2, in one folder."""

import argparse
import gzip
import json
import re
import shutil
from pathlib import Path

import torch
from harness import SMOLLM2
from safetensors.torch import load_file, save_file

DEBIAN_REFERENCE = Path("/usr/share/debian-reference/debian-reference.en.txt.gz")
CALIBRATION_SHARE = 0.7
BLOCK = 256


def split_articles(text: str) -> tuple[str, str]:
    """At the last title before the share is reached. A section's heading has more `=` signs."""
    titles = [match.start() for match in re.finditer(r"^ = [^=].* = $", text, re.MULTILINE)]
    cut = max((start for start in titles if start <= CALIBRATION_SHARE * len(text)), default=0)
    if cut < len(text) / 2:
        raise SystemExit("that is not WikiText's raw text: it lacks titles such as ' = Title = '")
    return text[:cut], text[cut:]


def prose_of(text: str) -> str:
    """Without its tables, and with each run of spaces or of line ends cut to one."""
    kept = "".join(line for line in text.splitlines(True) if not re.search(r"[|+]", line))
    return re.sub(r"([ \n])\1+", r"\1", kept)


def widen(source: Path, folder: Path) -> None:
    """The same function at a width of whole blocks. New features and heads are all zero.

    The features are shuffled too, because SmolLM2's weights came from a file with groups of 32, and
    would otherwise fit any grid with such groups unfairly well.
    """
    config = json.loads((source / "config.json").read_text())
    old, head = config["hidden_size"], config["head_dim"]
    new = -(-old // BLOCK) * BLOCK
    heads, shared = config["num_attention_heads"], config["num_key_value_heads"]
    new_shared = shared * new // old
    generator = torch.Generator().manual_seed(0)
    in_head = torch.randperm(head, generator=generator)

    # An axis is the places that the old features move to, and its new length.
    stream = torch.randperm(old, generator=generator), new
    inner = torch.randperm(config["intermediate_size"], generator=generator)
    neurons = inner, len(inner)
    queries, keys = (torch.arange(old), new), (torch.arange(shared * head), new_shared * head)
    values = (torch.arange(shared).unsqueeze(1) * head + in_head).flatten(), new_shared * head
    mixed = (torch.arange(heads).unsqueeze(1) * head + in_head).flatten(), new
    axes = {"q_proj": (queries, stream), "k_proj": (keys, stream), "v_proj": (values, stream)}
    axes |= {"o_proj": (stream, mixed), "down_proj": (stream, neurons)}
    axes |= {"gate_proj": (neurons, stream), "up_proj": (neurons, stream)}
    axes["embed_tokens"] = (torch.arange(config["vocab_size"]), config["vocab_size"]), stream

    tensors = {}
    for name, tensor in load_file(source / "model.safetensors").items():
        if tensor.dim() == 1:
            # The zeros lower the mean square that a norm divides by.
            tensors[name] = tensor.new_zeros(new)
            tensors[name][stream[0]] = tensor * (old / new) ** 0.5
        else:
            (rows, height), (columns, width) = axes[name.split(".")[-2]]
            tensors[name] = tensor.new_zeros(height, width)
            tensors[name][rows.unsqueeze(1), columns] = tensor
    config |= {"hidden_size": new, "num_attention_heads": new // head}
    config |= {
        "num_key_value_heads": new_shared,
        "rms_norm_eps": config["rms_norm_eps"] * old / new,
    }
    shutil.copytree(source, folder, dirs_exist_ok=True)
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})
    (folder / "config.json").write_text(json.dumps(config, indent=2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wikitext", type=Path, help="wiki.test.raw, of WikiText-2's raw release")
    parser.add_argument("folder", type=Path)
    args = parser.parse_args()
    calibration, evaluation = split_articles(args.wikitext.read_text())
    args.folder.mkdir(parents=True, exist_ok=True)
    (args.folder / "calibration.txt").write_text(calibration)
    (args.folder / "evaluation.txt").write_text(evaluation)
    reference = gzip.decompress(DEBIAN_REFERENCE.read_bytes()).decode()
    (args.folder / "debian-reference.txt").write_text(prose_of(reference))
    widen(SMOLLM2, args.folder / "wide-smollm2")


if __name__ == "__main__":
    main()
