"""Writes the seeds of gguf_fuzzer: the headers of tiny files that it accepts."""

from pathlib import Path

import gguf
import numpy as np

Type = gguf.GGMLQuantizationType
KEYS = {"embedding_length": 4, "block_count": 1, "context_length": 64, "feed_forward_length": 32}
KEYS |= {"attention.head_count": 1, "attention.layer_norm_rms_epsilon": 1e-5}
NORMS = {"token_embd": [6, 4], "output_norm": [4], "blk.0.attn_norm": [4]}
ATTENTION = {f"blk.0.attn_{name}": [4, 4] for name in ("q", "k", "v", "output")}
MLP = {"blk.0.ffn_gate": [32, 4], "blk.0.ffn_up": [32, 4], "blk.0.ffn_down": [4, 32]}
EXPERTS = {"blk.0.ffn_gate_inp": [2, 4], "blk.0.ffn_gate_up_exps": [2, 64, 4]}
EXPERTS |= {"blk.0.ffn_down_exps": [2, 4, 32]}
RECURRENCE = {"attn_qkv": [8, 4], "attn_gate": [4, 4], "ssm_beta": [2, 4], "ssm_alpha": [2, 4]}
RECURRENCE |= {"ssm_conv1d": [8, 2], "ssm_a": [2], "ssm_dt.bias": [2], "ssm_norm": [2]}
RECURRENCE |= {"ssm_out": [4, 4], "post_attention_norm": [4]}
SSM = {"conv_kernel": 2, "state_size": 2, "group_count": 1, "time_step_rank": 2}
SEEDS = {
    "dense": (
        "llama",
        {"rope.scaling.type": "yarn", "rope.scaling.factor": 2.0},
        ATTENTION | MLP | {"blk.0.ffn_norm": [4]},
    ),
    "experts": (
        "llama",
        {"expert_count": 2, "expert_used_count": 1},
        ATTENTION | EXPERTS | {"blk.0.ffn_norm": [4]},
    ),
    "recurrent": (
        "qwen35",
        {f"ssm.{key}": value for key, value in SSM.items()},
        MLP | {f"blk.0.{name}": shape for name, shape in RECURRENCE.items()},
    ),
}


def write(path, family, keys, tensors):
    writer = gguf.GGUFWriter(path, family)
    for key, value in (KEYS | keys).items():
        writer.add_key_value(f"{family}.{key}", value, gguf.GGUFValueType.get_type(value))
    writer.add_tokenizer_model("llama" if family == "llama" else "gpt2")
    writer.add_tokenizer_pre("qwen2")
    writer.add_token_list(["<s>", "a", "b", "ab", "<0x0A>", "[PAD5]"])
    writer.add_token_types([3, 1, 1, 1, 6, 5])
    writer.add_token_scores([0.0, 0.0, 0.0, -1.0, 0.0, 0.0])
    writer.add_token_merges(["a b"])
    writer.add_bos_token_id(0)
    writer.add_chat_template([{"name": "rag", "template": "{{ x }}"}])
    for name, shape in (NORMS | tensors).items():
        kind = Type.Q4_0 if shape[-1] == 32 else Type.F16
        suffix = "" if name.endswith(("ssm_a", ".bias")) else ".weight"
        writer.add_tensor(name + suffix, gguf.quantize(np.ones(shape), kind), raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_ti_data_to_file()
    writer.close()


if __name__ == "__main__":
    folder = Path(__file__).with_name("gguf")
    folder.mkdir(exist_ok=True)
    for name, seed in SEEDS.items():
        write(folder / f"{name}.header", *seed)
