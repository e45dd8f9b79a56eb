"""The mixtures of experts that experts.py measures."""

import json
from pathlib import Path

import torch
import transformers
from safetensors.torch import load_file, save_file

QWEN3_30B = {
    "vocab_size": 151936,
    "hidden_size": 2048,
    "intermediate_size": 6144,
    "moe_intermediate_size": 768,
    "num_attention_heads": 32,
    "num_key_value_heads": 4,
    "head_dim": 128,
    "num_experts": 128,
    "num_experts_per_tok": 8,
}
EXPERTS = 8
ACTIVE = 2


def create_random(folder: Path, sizes: dict[str, int]) -> Path:
    config = transformers.AutoConfig.for_model("qwen3_moe", norm_topk_prob=True, **sizes)
    model = transformers.AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16)
    for name, parameter in model.named_parameters():
        # So that a token's own embedding decides its experts, and all of them get some.
        if "embed_tokens" in name:
            parameter.normal_()
    model.save_pretrained(folder)
    return folder


def restore_names(folder: Path) -> None:
    """llm-compressor saves Mixtral's experts under the other families' names."""
    path = folder / "model.safetensors"
    tensors = {name: value.clone() for name, value in load_file(path).items()}
    for theirs, usual in (("gate_proj", "w1"), ("up_proj", "w3"), ("down_proj", "w2")):
        tensors = {name.replace(theirs, usual): value for name, value in tensors.items()}
    save_file(tensors, path, {"format": "pt"})


def cluster(rows: torch.Tensor) -> torch.Tensor:
    """A router from spherical k-means, blind to the rows' mean and with scores of unit spread."""
    mean = torch.nn.functional.normalize(rows.mean(0), dim=0)
    points = torch.nn.functional.normalize(rows - torch.outer(rows @ mean, mean), dim=1)
    centres = points[torch.randperm(len(points))[:EXPERTS]]
    for _ in range(20):
        nearest = (points @ centres.T).argmax(1)
        centres = torch.nn.functional.normalize(centres.index_add(0, nearest, points), dim=1)
    return centres / (rows @ centres.T).std()


def split_mlp(
    gate: torch.Tensor, up: torch.Tensor, down: torch.Tensor, rows: torch.Tensor
) -> dict[str, torch.Tensor]:
    """Each expert takes the third of the neurons that its tokens use most, and its down layer is
    fitted by ridge regression to the whole MLP's output on those tokens."""
    router = cluster(rows)
    chosen = (rows @ router.T).topk(ACTIVE).indices
    hidden = torch.nn.functional.silu(rows @ gate.T) * (rows @ up.T)
    tensors = {"gate": router}
    for expert in range(EXPERTS):
        own = hidden[(chosen == expert).any(1)]
        kept = (own.norm(dim=0) * down.norm(dim=0)).topk(len(gate) // 3).indices
        part = own[:, kept]
        gram = part.T @ part
        gram += torch.diag(0.05 * gram.diagonal() + 1e-6)
        missing = own @ down.T - part @ down[:, kept].T
        fitted = down[:, kept] + torch.linalg.solve(gram, part.T @ missing).T
        for name, weight in (("w1", gate[kept]), ("w3", up[kept]), ("w2", fitted)):
            tensors[f"experts.{expert}.{name}"] = weight
    return tensors


def upcycle(source: Path, text: Path, folder: Path, blocks: int) -> Path:
    """A Mixtral of a Llama's first blocks, with experts fitted on the end of the text."""
    dense = transformers.AutoModelForCausalLM.from_pretrained(
        source, dtype=torch.float32, num_hidden_layers=blocks
    )
    tokenizer = transformers.AutoTokenizer.from_pretrained(source)
    ids = torch.tensor(tokenizer(text.read_text()[-60_000:]).input_ids)
    inputs: list[torch.Tensor] = []
    for layer in dense.model.layers:
        layer.mlp.register_forward_pre_hook(lambda _, given: inputs.append(given[0].flatten(0, 1)))
    dense.model(ids.unfold(0, 256, 256))

    tensors = {name: value for name, value in dense.named_parameters() if ".mlp." not in name}
    for index, (layer, rows) in enumerate(zip(dense.model.layers, inputs, strict=True)):
        mlp = layer.mlp
        experts = split_mlp(mlp.gate_proj.weight, mlp.up_proj.weight, mlp.down_proj.weight, rows)
        prefix = f"model.layers.{index}.block_sparse_moe"
        tensors |= {f"{prefix}.{name}.weight": value for name, value in experts.items()}
    tokenizer.save_pretrained(folder)
    stored = {name: value.contiguous() for name, value in tensors.items()}
    save_file(stored, folder / "model.safetensors", {"format": "pt"})
    config = dense.config.to_diff_dict() | {
        "model_type": "mixtral",
        "architectures": ["MixtralForCausalLM"],
        "intermediate_size": dense.config.intermediate_size // 3,
        "num_local_experts": EXPERTS,
        "num_experts_per_tok": ACTIVE,
    }
    (folder / "config.json").write_text(json.dumps(config, indent=2))
    return folder
