"""Small random language models, one a folder, each with transformers' logits for some token ids."""

import json
import shutil
import sys
from pathlib import Path

import peft
import torch
import transformers
from safetensors.torch import load_file, save_file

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
EXPERTS = dict(num_experts=4, num_experts_per_tok=2, moe_intermediate_size=32)
GROUPED = dict(
    n_routed_experts=8,
    num_experts_per_tok=3,
    moe_intermediate_size=32,
    n_group=4,
    topk_group=2,
    first_k_dense_replace=1,
    routed_scaling_factor=1.5,
)
LATENT = dict(
    GROUPED,
    num_key_value_heads=4,
    q_lora_rank=32,
    kv_lora_rank=32,
    qk_nope_head_dim=16,
    qk_rope_head_dim=8,
    v_head_dim=16,
)
HYBRID = dict(
    head_dim=32,
    full_attention_interval=2,
    linear_num_key_heads=2,
    linear_num_value_heads=4,
    linear_key_head_dim=16,
    linear_value_head_dim=16,
)
MROPE = dict(rope_type="default", rope_theta=1e4, mrope_interleaved=True)
QWEN35 = dict(HYBRID, rope_parameters=dict(MROPE, mrope_section=[2, 1, 1]))
SHARED = dict(EXPERTS, shared_expert_intermediate_size=64)
GEMMA4 = dict(
    head_dim=16,
    global_head_dim=32,
    hidden_size_per_layer_input=0,
    layer_types=["sliding_attention", "full_attention"],
    sliding_window=8,
    final_logit_softcapping=6.0,
)
GEMMA4_MOE = dict(
    GEMMA4,
    attention_k_eq_v=True,
    num_global_key_value_heads=1,
    enable_moe_block=True,
    num_experts=4,
    top_k_experts=2,
    moe_intermediate_size=32,
)
MINISTRAL = dict(
    head_dim=16,
    rope_parameters=dict(
        rope_type="yarn",
        rope_theta=1e4,
        factor=32.0,
        original_max_position_embeddings=16,
        mscale=1.0,
        mscale_all_dim=1.0,
        llama_4_scaling_beta=0.3,
    ),
)
PHI = dict(pad_token_id=0, eos_token_id=2)


def longrope(pairs):
    short, long = ([1 + step * i for i in range(pairs)] for step in (0.1, 0.7))
    return dict(type="longrope", short_factor=short, long_factor=long)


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
    "gemma2": ("gemma2", dict(GEMMA, attn_logit_softcapping=2.0)),
    "gemma4": ("gemma4_text", GEMMA4),
    "gemma4_moe": ("gemma4_text", GEMMA4_MOE),
    "gemma4_moe_v4": ("gemma4_text", GEMMA4_MOE),
    "granite": (
        "granite",
        dict(
            embedding_multiplier=3.0,
            residual_multiplier=0.4,
            attention_multiplier=0.1,
            logits_scaling=2.0,
        ),
    ),
    "smollm3": (
        "smollm3",
        dict(num_hidden_layers=4, pad_token_id=0, bos_token_id=1, eos_token_id=2),
    ),
    "olmo3": (
        "olmo3",
        dict(num_hidden_layers=4, sliding_window=8, rope_scaling=dict(YARN, rope_type="yarn")),
    ),
    "phi3": ("phi3", dict(PHI, original_max_position_embeddings=32, rope_scaling=longrope(8))),
    "phi4_v4": (
        "phi3",
        dict(
            PHI,
            partial_rotary_factor=0.75,
            original_max_position_embeddings=128,
            rope_scaling=longrope(6),
            sliding_window=8,
        ),
    ),
    "ministral3": ("ministral3", MINISTRAL),
    "mixtral": ("mixtral", dict(num_local_experts=4, intermediate_size=32)),
    "mixtral_stacked": ("mixtral", dict(num_local_experts=4, intermediate_size=32)),
    "qwen3_moe": ("qwen3_moe", dict(EXPERTS, head_dim=32, norm_topk_prob=True)),
    "qwen3_moe_v4": ("qwen3_moe", dict(EXPERTS, mlp_only_layers=[0])),
    "qwen3_next": ("qwen3_next", HYBRID | SHARED),
    "qwen35": ("qwen3_5_text", QWEN35),
    "qwen35_moe_stacked": ("qwen3_5_moe_text", QWEN35 | SHARED),
    "glm4_moe": ("glm4_moe", dict(GROUPED, head_dim=32, attention_bias=True, use_qk_norm=True)),
    "glm5": ("glm_moe_dsa", dict(LATENT, index_topk=128, index_head_dim=16, index_n_heads=2)),
    "deepseek_v3": (
        "deepseek_v3",
        dict(LATENT, rope_scaling=dict(YARN, mscale=1.0, mscale_all_dim=1.0), n_shared_experts=2),
    ),
    "deepseek_v3_plain_queries_v4": (
        "deepseek_v3",
        dict(LATENT, q_lora_rank=None, rope_interleave=False, v_head_dim=32, rms_norm_eps=1e-2),
    ),
}

TOWER = dict(hidden_size=32, intermediate_size=32, num_hidden_layers=1, num_attention_heads=2)
PATCHES = dict(TOWER, image_size=16, patch_size=4)
QWEN_TOWER = dict(
    depth=1,
    hidden_size=32,
    intermediate_size=32,
    num_heads=2,
    out_hidden_size=64,
    patch_size=4,
    num_position_embeddings=16,
    deepstack_visual_indexes=[0],
)
# Models that also take images: the type, the language model's options, and the wrapper's own.
WRAPPERS = {
    "gemma3_wrapper": (
        "gemma3",
        MODELS["gemma3"][1],
        dict(vision_config=PATCHES, mm_tokens_per_image=4, image_token_index=319),
    ),
    "gemma4_wrapper": (
        "gemma4",
        GEMMA4,
        dict(
            vision_config=dict(
                TOWER, num_key_value_heads=2, head_dim=16, position_embedding_size=16
            )
        ),
    ),
    "mistral3_wrapper": (
        "mistral3",
        dict(MINISTRAL, model_type="ministral3"),
        dict(vision_config=dict(PATCHES, head_dim=16), tie_word_embeddings=False),
    ),
    "qwen3_vl_wrapper": (
        "qwen3_vl",
        dict(head_dim=16, rope_parameters=dict(MROPE, mrope_section=[4, 2, 2])),
        dict(vision_config=QWEN_TOWER),
    ),
    "qwen35_wrapper": ("qwen3_5", QWEN35, dict(vision_config=QWEN_TOWER, tie_word_embeddings=True)),
    "qwen35_moe_wrapper": ("qwen3_5_moe", QWEN35 | SHARED, dict(vision_config=QWEN_TOWER)),
}
STORED_TYPES = {"llama3": torch.bfloat16, "qwen3": torch.bfloat16, "mistral": torch.float16}


def randomize(model):
    """Default initial values would hide a bias or a norm that was left out."""
    buffers = ("e_score_correction_bias", "layer_scalar")
    stored = [value for name, value in model.named_buffers() if name.endswith(buffers)]
    for parameter in [*model.parameters(), *stored]:
        if parameter.ndim <= 1:
            parameter.add_(0.3 * torch.randn_like(parameter))
        else:
            inputs = parameter.shape[-1] if parameter.ndim == 3 else parameter[0].numel()
            parameter.normal_(std=inputs**-0.5)
    for name, parameter in model.named_parameters():
        if name.endswith("A_log"):  # Some heads must remember from one chunk to the next.
            parameter.copy_(torch.linspace(-5, 2, len(parameter)))
    return model.eval()


def make_config(model_type, options):
    fresh = json.loads(json.dumps(options))  # The config classes change nested options.
    return transformers.AutoConfig.for_model(model_type, **fresh)


def create(model_type, options):
    config = make_config(model_type, SMALL | options)
    return randomize(transformers.AutoModelForCausalLM.from_config(config))


def load(folder):
    is_wrapper = "text_config" in json.loads((folder / "config.json").read_text())
    kind = (
        transformers.AutoModelForImageTextToText
        if is_wrapper
        else transformers.AutoModelForCausalLM
    )
    # The fused attention leaves out Gemma 2's cap.
    return kind.from_pretrained(folder, dtype=torch.float32, attn_implementation="eager")


def save_logits(folder, ids, path):
    save_file({"inputs": ids, "logits": load(folder)(ids, use_cache=False).logits}, path)


def save_expected(folder):
    # A recurrence needs more than one chunk of 64 tokens.
    tokens = 150 if "linear_attention" in (folder / "config.json").read_text() else 40
    ids = torch.randint(SMALL["vocab_size"] - 1, (3, tokens))
    save_logits(folder, ids, folder / "expected.tensors")


def rewrite(source, folder, change):
    """A copy of a model, after change(tensors, config)."""
    tensors = load_file(source / "model.safetensors")
    config = json.loads((source / "config.json").read_text())
    change(tensors, config)
    folder.mkdir()
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})
    (folder / "config.json").write_text(json.dumps(config, indent=2))
    save_expected(folder)


def to_fp8(tensors, config):
    for name in [name for name in tensors if "_proj" in name]:
        blocks = tensors[name].unflatten(-1, (-1, 16)).unflatten(-3, (-1, 16))
        scales = blocks.abs().amax((-3, -1), keepdim=True) / 448
        tensors[name] = (blocks / scales).view_as(tensors[name]).to(torch.float8_e4m3fn)
        tensors[name + "_scale_inv"] = scales.squeeze(-1).squeeze(-2)
    config["quantization_config"] = dict(quant_method="fp8", weight_block_size=[16, 16])


def drop_prefix(tensors, config):
    for name in list(tensors):
        tensors[name.removeprefix("model.")] = tensors.pop(name)


def keep_only_head(tensors, config):
    tensors["lm_head.weight"] = tensors.pop("model.embed_tokens.weight")


def save_with_adapter(source, folder):
    """The expected logits are those of peft's own model, with the adapter not merged."""
    shutil.copytree(source, folder)
    settings = peft.LoraConfig(
        r=4,
        lora_alpha=6,
        use_rslora=True,
        rank_pattern={"down_proj": 2},
        target_modules=["q_proj", "down_proj"],
        modules_to_save=["input_layernorm"],
    )
    model = peft.get_peft_model(load(source), settings).eval()
    for parameter in model.parameters():
        if parameter.requires_grad:
            parameter.add_(0.1 * torch.randn_like(parameter))
    model.save_pretrained(folder)
    ids = torch.randint(SMALL["vocab_size"], (3, 40))
    save_file({"inputs": ids, "logits": model(ids).logits}, folder / "expected.tensors")


def main(output):
    for name, (model_type, options) in MODELS.items():
        model = create(model_type, options).to(STORED_TYPES.get(name, torch.float32))
        model.save_pretrained(
            output / name,
            max_shard_size="90KB" if name == "llama3" else "1GB",
            save_original_format=not name.endswith("_stacked"),
        )
        if name.endswith("_v4"):
            kind = dict(model_type=model_type, architectures=[type(model).__name__])
            config = kind | dict(torch_dtype="float32") | SMALL | options
            (output / name / "config.json").write_text(json.dumps(config, indent=2))
        save_expected(output / name)

    for name, (model_type, text, options) in WRAPPERS.items():
        config = make_config(model_type, dict(options, text_config=SMALL | text))
        model = randomize(transformers.AutoModelForImageTextToText.from_config(config))
        model.save_pretrained(output / name)
        save_expected(output / name)

    rewrite(output / "qwen3_moe", output / "qwen3_moe_fp8", to_fp8)
    rewrite(output / "llama", output / "llama_no_prefix", drop_prefix)
    rewrite(output / "llama", output / "llama_only_head", keep_only_head)
    save_with_adapter(output / "llama", output / "llama_lora")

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
