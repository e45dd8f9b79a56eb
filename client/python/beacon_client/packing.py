"""The plainest form of compressed-tensors, for a machine that has only a remote server at hand."""

import json
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch

from beacon_client.checkpoint import carry_over, write_model
from beacon_client.codes import INSTEAD, Packing
from beacon_client.layers import Expert
from beacon_client.selection import head_modules

_PACK_ROWS = 256


def pack_rows(fields: torch.Tensor, bits: int) -> torch.Tensor:
    """Each row as a dense stream of `bits`-wide fields, lowest bit first, in int32 words."""
    words = []
    for rows in fields.to(torch.uint8).split(_PACK_ROWS):
        stream = np.unpackbits(rows.numpy()[..., None], axis=2, count=bits, bitorder="little")
        stream = stream.reshape(len(rows), -1)
        stream = np.pad(stream, ((0, 0), (0, -stream.shape[1] % 32)))
        words.append(np.ascontiguousarray(np.packbits(stream, 1, bitorder="little")).view("<i4"))
    return torch.from_numpy(np.concatenate(words))


def write_packed(packing: Packing, folder: Path, source: Path | None) -> None:
    state = packing.other_tensors()
    targets: dict[tuple[int, int], list[str]] = defaultdict(list)
    group_sizes = {layer.name: layer.group_size for layer in packing.result.report.layers}
    for layer, (stored, *_) in packing.packed.items():
        if isinstance(layer, Expert):
            raise ValueError(f"transformers cannot load experts that have zero points; {INSTEAD}")
        weight, prefix = packing.result.weights[layer.name], f"{layer.name}.weight".lstrip(".")
        bits = (weight.levels - 1).bit_length()
        state[prefix + "_packed"] = pack_rows(weight.codes, bits)
        state[prefix + "_scale"] = weight.scales
        state[prefix + "_zero_point"] = pack_rows(weight.zero_points.T, bits).T.contiguous()
        state[prefix + "_shape"] = torch.tensor(weight.codes.shape)
        targets[bits, group_sizes[layer.name]] += dict.fromkeys([stored.name, layer.name])
    write_model(packing.model, state, folder)
    if source is not None:
        carry_over(source, folder)

    # To vLLM, a head is not a Linear.
    heads = head_modules(packing.model)
    usual = ["Linear", *(layer.name for layer in packing.packed if layer.module in heads)]
    groups = {
        f"group_{index}": {
            "targets": usual if len(targets) == 1 else names,
            "weights": {
                "num_bits": bits,
                "type": "int",
                "symmetric": False,
                "strategy": "group" if group_size else "channel",
                "group_size": group_size or None,
            },
        }
        for index, ((bits, group_size), names) in enumerate(sorted(targets.items()))
    }
    path = folder / "config.json"
    config = json.loads(path.read_bytes()) if path.exists() else {}
    config["quantization_config"] = {
        "quant_method": "compressed-tensors",
        "format": "pack-quantized",
        "quantization_status": "compressed",
        "config_groups": groups,
        "ignore": packing.float_layers,
    }
    path.write_text(json.dumps(config, indent=2) + "\n")
