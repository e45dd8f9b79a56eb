"""Small random language models, one a folder, each with transformers' logits for some token ids."""

import json
import sys
from pathlib import Path

import torch
import transformers
from safetensors.torch import save_file

SMALL = dict(
    vocab_size=320,
    hidden_size=64,
    intermediate_size=96,
    num_hidden_layers=2,
    num_attention_heads=4,
    num_key_value_heads=2,
    max_position_embeddings=512,
)
LLAMA3 = dict(
    rope_type="llama3",
    factor=8.0,
    low_freq_factor=1.0,
    high_freq_factor=4.0,
    original_max_position_embeddings=64,
)
YARN = dict(type="yarn", factor=4.0, original_max_position_embeddings=128)
LINEAR = dict(rope_type="linear", factor=4.0)
GEMMA = dict(head_dim=32, query_pre_attn_scalar=20, sliding_window=8, final_logit_softcapping=6.0)
SLIDING = dict(use_sliding_window=True, sliding_window=8, max_window_layers=1)

# Options are in the form of transformers 4. A name ending in _v4 keeps them so in its config.json;
# the others have what transformers 5 makes of them.
MODELS = {
    "llama": ("llama", dict(tie_word_embeddings=True)),
    "llama_biases": ("llama", dict(attention_bias=True, mlp_bias=True, hidden_act="gelu")),
    "llama2_linear_v4": (
        "llama",
        dict(num_key_value_heads=None, rope_scaling=dict(type="linear", factor=2.0)),
    ),
    "llama2_dynamic_v4": ("llama", dict(rope_scaling=dict(type="dynamic", factor=2.0))),
    "llama3": ("llama", dict(rope_theta=500.0, rope_scaling=LLAMA3, head_dim=32)),
    "llama3_v4": ("llama", dict(rope_theta=500.0, rope_scaling=LLAMA3)),
    "mistral": ("mistral", dict(sliding_window=8)),
    "mistral_v4": ("mistral", dict(sliding_window=None, rope_theta=1e6)),
    "qwen2": ("qwen2", SLIDING),
    "qwen2_yarn_v4": ("qwen2", dict(SLIDING, use_sliding_window=False, rope_scaling=YARN)),
    "qwen3": ("qwen3", dict(head_dim=32, tie_word_embeddings=True, rope_scaling=YARN)),
    "qwen3_v4": ("qwen3", dict(SLIDING, head_dim=32, attention_bias=True)),
    "gemma3": ("gemma3_text", dict(GEMMA, sliding_window_pattern=2, rope_scaling=LINEAR)),
    "gemma3_v4": (
        "gemma3_text",
        dict(GEMMA, sliding_window_pattern=2, rope_scaling=LINEAR, rope_local_base_freq=100.0),
    ),
}
STORED_TYPES = {"llama3": torch.bfloat16, "qwen3": torch.bfloat16, "mistral": torch.float16}


def randomize(model):
    """Default initial values would hide a bias or a norm that was left out."""
    for parameter in model.parameters():
        if parameter.ndim == 1:
            parameter.add_(0.3 * torch.randn_like(parameter))
        else:
            parameter.normal_(std=parameter[0].numel() ** -0.5)
    return model.eval()


def create(model_type, options):
    fresh = json.loads(json.dumps(SMALL | options))  # The config classes change nested options.
    config = transformers.AutoConfig.for_model(model_type, **fresh)
    return randomize(transformers.AutoModelForCausalLM.from_config(config))


def load(folder):
    return transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)


def save_logits(folder, ids, path):
    save_file({"inputs": ids, "logits": load(folder)(ids, use_cache=False).logits}, path)


def main(output):
    for name, (model_type, options) in MODELS.items():
        model = create(model_type, options).to(STORED_TYPES.get(name, torch.float32))
        model.save_pretrained(output / name, max_shard_size="90KB" if name == "llama3" else "1GB")
        if name.endswith("_v4"):
            kind = dict(model_type=model_type, architectures=[type(model).__name__])
            config = kind | dict(torch_dtype="float32") | SMALL | options
            (output / name / "config.json").write_text(json.dumps(config, indent=2))
        ids = torch.randint(SMALL["vocab_size"], (3, 40))
        save_logits(output / name, ids, output / name / "expected.tensors")

    smollm2 = output.parents[1] / "models" / "smollm2"
    text = "The lighthouse keeper climbed the stairs each evening, lit the lamp, and counted ships."
    ids = transformers.AutoTokenizer.from_pretrained(smollm2)(text * 3, return_tensors="pt")
    save_logits(smollm2, ids.input_ids, output / "smollm2.tensors")


def run(body):
    torch.manual_seed(0)
    torch.set_grad_enabled(False)
    transformers.logging.disable_progress_bar()
    body(Path(sys.argv[1]).resolve())


if __name__ == "__main__":
    run(main)
