"""Calibration windows for a transformers model: from a user's data, or from the model itself."""

import json
import logging
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

_log = logging.getLogger("beacon_client")

_PLAIN_SUFFIXES = (".txt", ".md", ".raw")
_MAX_PLAIN_BYTES = 256 << 20
# A model that writes its own calibration slows down with the length, and wanders off.
_MAX_SAMPLED_TOKENS = 512
_SAMPLED_AT_ONCE = 16


def _prefix(tokenizer: Any) -> list[int]:
    """The special tokens that begin every prompt."""
    bos = tokenizer.bos_token_id
    return [bos] if bos is not None and tokenizer("a").input_ids[:1] == [bos] else []


def _tokenize_here(tokenizer: Any, path: Path, count: int, length: int) -> list[list[int]]:
    with path.open("rb") as file:
        text = file.read(_MAX_PLAIN_BYTES).decode("utf-8-sig", "replace")
    prefix = _prefix(tokenizer)
    ids = tokenizer(text, add_special_tokens=False, verbose=False).input_ids
    if not ids:
        raise ValueError(f"{path} holds no text")
    body = max(1, length - len(prefix))
    available = max(1, len(ids) // body)
    count = min(count, available)
    starts = (index * (available - 1) // max(count - 1, 1) * body for index in range(count))
    return [prefix + ids[start : start + body] for start in starts]


def read_windows(
    program: str,
    folder: Path,
    load_tokenizer: Any,
    paths: Sequence[Path],
    count: int,
    length: int,
    text_column: str | None,
    after: int = 0,
) -> list[torch.Tensor]:
    """Through `beacon tokenize`, so that every form of data means what it does to the C++ client.

    That knows only BPE tokenizers. With any other, plain text is cut here. With `after`, the
    windows are among those that a call for so many leaves, and there may be fewer or none.
    """
    windows = []
    for index, path in enumerate(paths):
        share, taken = (max(1, (n + len(paths) - 1 - index) // len(paths)) for n in (count, after))
        flags = [f"--data={path}", f"--samples={share}", f"--sequence-length={length}"]
        flags += [f"--after={taken}"] if after else []
        flags += [f"--text-column={text_column}"] if text_column else []
        command = [program, "tokenize", str(folder.resolve()), *flags]
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", close_fds=False
        )
        message = done.stderr.strip().removeprefix("beacon: ")
        if not done.returncode:
            windows += [json.loads(line)["input_ids"] for line in done.stdout.splitlines()]
        elif after:
            continue
        elif "tokenizer" in message and path.suffix.lower() in _PLAIN_SUFFIXES and path.is_file():
            windows += _tokenize_here(load_tokenizer(), path, share, length)
            message = f"{path} was tokenized by transformers"
        else:
            other_way = "; or give plain text in a .txt file" if "tokenizer" in message else ""
            raise ValueError(message + other_way)
        if message:
            _log.warning("%s", message)
    return [torch.tensor([window]) for window in windows]


def can_sample(model: Any) -> bool:
    return bool(model.can_generate()) and not model.config.is_encoder_decoder


def sample_windows(model: Any, tokenizer: Any, count: int, length: int) -> list[torch.Tensor]:
    """The model's own text, from random first tokens and a fixed seed."""
    if not can_sample(model):
        raise ValueError(f"{type(model).__name__} cannot write its own text; give --calibration")
    from transformers import GenerationConfig

    prefix, length = _prefix(tokenizer), min(length, _MAX_SAMPLED_TOKENS)
    ordinary = torch.tensor(sorted(set(range(len(tokenizer))) - set(tokenizer.all_special_ids)))
    new = max(1, length - len(prefix) - 1)
    plain = GenerationConfig(
        do_sample=True, temperature=1.0, top_k=0, top_p=1.0, repetition_penalty=1.0,
        min_new_tokens=new, max_new_tokens=new, pad_token_id=0,
    )  # fmt: skip
    windows: list[torch.Tensor] = []
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        for firsts in ordinary[torch.randint(len(ordinary), (count,))].split(_SAMPLED_AT_ONCE):
            prompts = torch.tensor([[*prefix, first] for first in firsts.tolist()]).to(model.device)
            mask = torch.ones_like(prompts)
            ids = model.generate(prompts, attention_mask=mask, generation_config=plain)
            windows += ids.cpu().split(1)
    return windows
