"""The jobs of layer_speed.py, the peer that it times, and its yardstick."""

import time
from pathlib import Path

import torch
from compressed_tensors.quantization import QuantizationArgs
from compressed_tensors.quantization.utils import calculate_qparams
from llmcompressor.modifiers.gptq.gptq_quantize import quantize_weight
from safetensors.torch import load_file, save_file


def write_jobs(folder: Path, inputs: int, rows: int, channel_counts: list[int]) -> list[Path]:
    """Writes jobs that share one Gram matrix, of correlated inputs that differ in size."""
    torch.manual_seed(inputs)
    rank = 256
    basis = torch.randn(rank, inputs) * torch.arange(1, rank + 1).rsqrt()[:, None]
    x = torch.randn(rows, inputs) + 0.4 * torch.randn(rows, rank) @ basis
    x *= (0.5 * torch.randn(inputs)).exp()
    gram = x.T @ x
    if rows < inputs:
        gram.diagonal().mul_(1.5)  # Stands in for the rows that would give it full rank.
    paths = [folder / f"{channels}x{inputs}-{rows}.safetensors" for channels in channel_counts]
    for channels, path in zip(channel_counts, paths, strict=True):
        save_file({"weight": 0.02 * torch.randn(channels, inputs), "gram": gram}, path)
    return paths


def time_product(job: Path) -> float:
    """Seconds for the job's weight times its Gram matrix, into memory that is already mapped."""
    tensors = {name: tensor.clone() for name, tensor in load_file(job).items()}
    out = tensors["weight"].clone()
    start = time.perf_counter()
    torch.mm(tensors["weight"], tensors["gram"], out=out)
    return time.perf_counter() - start


def time_peer(job: Path, result: Path, bits: int) -> float:
    """Seconds for llm-compressor's quantize_weight alone, with its GPTQ modifier's defaults."""
    tensors = load_file(job)
    weight, gram = tensors["weight"][None].clone(), tensors["gram"][None].clone()
    args = QuantizationArgs(num_bits=bits, symmetric=False, strategy="channel", actorder="static")
    scale, zero_point = calculate_qparams(weight.amin(2, True), weight.amax(2, True), args)
    start = time.perf_counter()
    decoded = quantize_weight(weight, gram, scale, zero_point, None, args)[0]
    seconds = time.perf_counter() - start
    save_file({"decoded": decoded[0].contiguous()}, result)
    return seconds


def layer_error(job: Path, result: Path) -> float:
    """The squared error of the layer's output, as a fraction of that output's squared length."""
    tensors, got = load_file(job), load_file(result)
    weight, gram = tensors["weight"], tensors["gram"]
    if "decoded" not in got:
        got["decoded"] = got["scales"] * (got["codes"].float() - got["zero_points"])
    misses = got["decoded"] - weight
    return float((misses @ gram * misses).sum() / (weight @ gram * weight).sum())
