"""Samples a data set of several gigabytes, as JSON Lines and as Parquet: peak memory and time.

The model is tiny and has SmolLM2's tokenizer, so the figures are those of reading. Equal
perplexities show that both forms gave the same windows.
"""

import argparse
import json
import shutil
import tempfile
from pathlib import Path

import pyarrow
import pyarrow.parquet
import transformers
from harness import BEACON, SMOLLM2, print_header, print_row, run


def write_model(folder: Path) -> None:
    config = transformers.LlamaConfig(
        vocab_size=49152,
        hidden_size=16,
        intermediate_size=16,
        num_hidden_layers=1,
        num_attention_heads=1,
    )
    transformers.LlamaForCausalLM(config).save_pretrained(folder)
    for name in ("tokenizer.json", "tokenizer_config.json"):
        shutil.copyfile(SMOLLM2 / name, folder / name)


def write_rows(path: Path, texts: list[str], repeats: int) -> None:
    if path.suffix == ".jsonl":
        block = "".join(json.dumps({"text": text}) + "\n" for text in texts).encode()
        with path.open("wb") as file:
            file.writelines([block] * repeats)
        return
    # Stored plainly and as one row group, which is the most that a reader could be tempted to hold.
    table = pyarrow.concat_tables([pyarrow.table({"text": texts})] * repeats)
    pyarrow.parquet.write_table(
        table, path, compression="none", use_dictionary=False, row_group_size=len(table)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", type=Path, help="a text file, whose lines are repeated as rows")
    parser.add_argument("--gigabytes", type=float, default=5)
    args = parser.parse_args()
    texts = [line for line in args.text.read_text().splitlines() if line.strip()]
    repeats = int(args.gigabytes * 1e9 / sum(len(text.encode()) for text in texts)) + 1
    with tempfile.TemporaryDirectory() as scratch:
        model = Path(scratch) / "model"
        write_model(model)
        print_header(["Form", "GB", "Peak GiB", "CPU seconds", "Perplexity"])
        for name in ("rows.jsonl", "rows.parquet"):
            path = Path(scratch) / name
            write_rows(path, texts, repeats)
            done = run(BEACON, "eval", model, "--data", path, "--samples", 4, "--json")
            cost = f"{done.peak_gib:.2f}", f"{done.processor_seconds:.1f}"
            print_row(
                name, f"{path.stat().st_size / 1e9:.1f}", *cost, done.last_json()["perplexity"]
            )
            path.unlink()


if __name__ == "__main__":
    main()
