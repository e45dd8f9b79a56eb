"""How close a quantized sentence encoder's embeddings stay to the float model's, by method."""

import argparse
import copy
import os
import re
from pathlib import Path

import beacon_client
import torch
import transformers
from beacon_client.options import Method
from harness import BEACON, print_header, print_row

Batch = dict[str, torch.Tensor]

METHODS: list[Method] = ["rtn", "gptq", "beacon-plus"]
BATCH_SENTENCES = 16


def read_batches(model: Path, text: Path, count: int) -> list[Batch]:
    """Evenly spaced sentences of 8 words or more, padded to each batch's longest."""
    found = [s for s in re.split(r"(?<=[.!?])\s+|\n", text.read_text()) if len(s.split()) >= 8]
    chosen = [found[int(i)] for i in torch.linspace(0, len(found) - 1, min(count, len(found)))]
    chosen.sort(key=len)
    tokenizer = transformers.AutoTokenizer.from_pretrained(model)
    groups = (chosen[i : i + BATCH_SENTENCES] for i in range(0, len(chosen), BATCH_SENTENCES))
    options = {"padding": True, "truncation": True, "max_length": 128, "return_tensors": "pt"}
    return [dict(tokenizer(group, **options)) for group in groups]


def embed(model: torch.nn.Module, batches: list[Batch]) -> torch.Tensor:
    """The direction of the mean over real tokens."""
    with torch.no_grad():
        sums = [(model(**b)[0] * b["attention_mask"][..., None]).sum(1) for b in batches]
    return torch.nn.functional.normalize(torch.cat(sums))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a transformers folder, such as all-MiniLM-L6-v2")
    parser.add_argument("calibration", type=Path, help="a text file")
    parser.add_argument("evaluation", type=Path, help="another text file")
    parser.add_argument("--bits", type=float, nargs="+", default=[2, 3, 4])
    parser.add_argument("--samples", type=int, default=256, help="sentences from each file")
    args = parser.parse_args()
    os.environ["PATH"] = f"{BEACON.parent}:{os.environ['PATH']}"

    reference = transformers.AutoModel.from_pretrained(args.model, dtype=torch.float32)
    calibration = read_batches(args.model, args.calibration, args.samples)
    held_out = read_batches(args.model, args.evaluation, args.samples)
    wanted = embed(reference, held_out)
    print_header(["Bits", *METHODS])
    with beacon_client.Client() as server:
        for bits in args.bits:
            cosines = []
            for method in METHODS:
                model = copy.deepcopy(reference)
                # Rounding takes no notice of the data.
                batches = calibration[:1] if method == "rtn" else calibration
                beacon_client.quantize(
                    model, batches, bits=bits, method=method, server=server, progress=False
                )
                cosines.append(float((embed(model, held_out) * wanted).sum(1).mean()))
            print_row(f"{bits:g}", *(f"{cosine:.4f}" for cosine in cosines))


if __name__ == "__main__":
    main()
