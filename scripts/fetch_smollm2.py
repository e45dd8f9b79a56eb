"""Downloads SmolLM2-135M-Instruct (Hugging Face, Apache-2.0) from the Hugging Face Hub."""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

from huggingface_hub import snapshot_download

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
REVISION = "12fd25f77366fa6b3b4b768ec3050bf629380bac"
FILES = ["config.json", "generation_config.json", "model.safetensors", "tokenizer.json"]


def download(folder: Path) -> None:
    from transformers import AutoTokenizer

    # This gives the chat template a file of its own. It also rewrites tokenizer.json.
    AutoTokenizer.from_pretrained(MODEL, revision=REVISION).save_pretrained(folder)
    (folder / "tokenizer.json").unlink()
    snapshot_download(MODEL, revision=REVISION, allow_patterns=FILES, local_dir=folder)
    shutil.rmtree(folder / ".cache", ignore_errors=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="replaced once the download is whole")
    folder: Path = parser.parse_args().folder
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        whole = Path(scratch, "model")
        try:
            download(whole)
        except OSError as error:
            sys.exit(f"cannot download {MODEL} from the Hugging Face Hub: {error}")
        shutil.rmtree(folder, ignore_errors=True)
        whole.rename(folder)


if __name__ == "__main__":
    main()
