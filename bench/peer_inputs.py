"""What the scripts that run a peer on a language model share: their flags and their windows."""

import argparse
from pathlib import Path

import torch
from transformers import PreTrainedTokenizerBase


def peer_parser(description: str | None) -> argparse.ArgumentParser:
    """With those flags of `beacon quantize` that every peer takes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("model", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--calibration", type=Path, required=True)
    for flag in ("--bits", "--group-size", "--samples", "--sequence-length"):
        parser.add_argument(flag, type=int, required=True)
    return parser


def calibration_windows(
    args: argparse.Namespace, tokenizer: PreTrainedTokenizerBase
) -> torch.Tensor:
    ids = torch.tensor(tokenizer(args.calibration.read_text()).input_ids)
    windows = ids.unfold(0, args.sequence_length, args.sequence_length)
    windows = windows[torch.linspace(0, len(windows) - 1, args.samples).long()]
    if ids[0] == tokenizer.bos_token_id:
        windows[:, 0] = tokenizer.bos_token_id  # As every prompt of such a model begins.
    return windows
