"""Random models of every family, with tokenizers, in sizes that GGUF and MLX can quantize."""

import copy
import json
import shutil

import tokenizers
import torch
import transformers
from programs import BUILD, beacon

TOKENIZERS = BUILD / "fixtures/token_ids"
VOCABULARY = 2048
TEXT = "Subject to the terms, it's 12345 naïve Licensors' Works:\n  see 日本語 (below)." * 2
TEMPLATE = "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>{% endfor %}"
TEMPLATE += "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
ANSWERS = {"Who may copy the Work?": "Anyone may.", "Is there a warranty?": "There is none."}

SIZES = dict(hidden_size=64, intermediate_size=96, num_attention_heads=4, num_key_value_heads=2)
SIZES |= dict(vocab_size=VOCABULARY, num_hidden_layers=2, max_position_embeddings=512)
SIZES |= dict(bos_token_id=1, eos_token_id=2, pad_token_id=None)
YARN = dict(rope_type="yarn", factor=4.0, original_max_position_embeddings=128, rope_theta=2e3)
LLAMA3 = dict(YARN, rope_type="llama3", low_freq_factor=1.0, high_freq_factor=16.0)
LINEAR = dict(rope_type="linear", factor=2.0, rope_theta=3e3)
PLAIN = dict(rope_type="default", rope_theta=500.0)
LONG = dict(rope_type="longrope", short_factor=[1.0, 1.5, 2, 3], long_factor=[1.0, 2, 4, 8])
SCALED = dict(YARN, mscale=1.0, mscale_all_dim=1.0)
WINDOWS = dict(sliding_window=8, layer_types=["sliding_attention", "full_attention"])
GEMMA = dict(WINDOWS, head_dim=32, query_pre_attn_scalar=32)
GEMMA3 = dict(GEMMA, rope_parameters=dict(sliding_attention=PLAIN, full_attention=LINEAR))
GEMMA4 = dict(WINDOWS, head_dim=16, global_head_dim=32, hidden_size_per_layer_input=0)
EXPERTS = dict(num_experts=4, num_experts_per_tok=2, moe_intermediate_size=32, norm_topk_prob=True)
SHARED = dict(EXPERTS, shared_expert_intermediate_size=64)
GROUPED = dict(n_routed_experts=6, num_experts_per_tok=2, moe_intermediate_size=32, n_group=3)
GROUPED |= dict(
    topk_group=2, first_k_dense_replace=1, routed_scaling_factor=1.5, scoring_func="sigmoid"
)
HYBRID = dict(head_dim=32, layer_types=["linear_attention", "full_attention"])
HYBRID |= dict(linear_num_key_heads=2, linear_key_head_dim=32)
HYBRID |= dict(linear_num_value_heads=6, linear_value_head_dim=32)
LATENT = dict(q_lora_rank=32, kv_lora_rank=64, qk_nope_head_dim=32, qk_rope_head_dim=8)
LATENT |= dict(v_head_dim=16, num_key_value_heads=4)
TOWER = dict(hidden_size=16, intermediate_size=16, num_hidden_layers=1, num_attention_heads=2)
TOWER |= dict(image_size=28, patch_size=14)
QWEN_TOWER = dict(hidden_size=16, intermediate_size=16, depth=1, num_heads=2, out_hidden_size=64)
QWEN_TOWER |= dict(patch_size=2, num_position_embeddings=4, deepstack_visual_indexes=[0])
SECTIONS = dict(PLAIN, mrope_section=[6, 5, 5], mrope_interleaved=True)

# A model_type, a tokenizer's layout, and options. A wrapper's are those of its language model.
FAMILIES = {
    "llama2": ("llama", "llama2", dict(rope_parameters=LINEAR)),
    "llama3": ("llama", "llama3", dict(rope_parameters=LLAMA3, attention_bias=True, mlp_bias=True)),
    "smollm": ("llama", "digits", dict(tie_word_embeddings=True, rope_parameters=PLAIN)),
    "mistral": ("mistral", "mistral", dict(sliding_window=256, head_dim=32)),
    "qwen2": ("qwen2", "qwen2", dict(rope_parameters=YARN)),
    "qwen3": ("qwen3", "qwen3", dict(head_dim=32, tie_word_embeddings=True)),
    "gemma2": ("gemma2", "gemma3_as_written", dict(GEMMA, attn_logit_softcapping=2.0)),
    "gemma3": ("gemma3_text", "gemma3", GEMMA3),
    "gemma4": ("gemma4_text", "gemma3", dict(GEMMA4, final_logit_softcapping=9.0)),
    "gemma4_moe": (
        "gemma4_text",
        "gemma3",
        dict(GEMMA4, enable_moe_block=True, num_experts=4, top_k_experts=2)
        | dict(moe_intermediate_size=32, attention_k_eq_v=True, num_global_key_value_heads=1),
    ),
    "phi3": (
        "phi3",
        "llama3",
        dict(rope_parameters=LONG, partial_rotary_factor=0.5, original_max_position_embeddings=16),
    ),
    "granite": (
        "granite",
        "digits",
        dict(attention_multiplier=0.4, embedding_multiplier=3.0)
        | dict(residual_multiplier=0.5, logits_scaling=2.0),
    ),
    "smollm3": ("smollm3", "llama3", dict(num_hidden_layers=4)),
    "olmo3": (
        "olmo3",
        "llama3",
        dict(
            WINDOWS,
            rope_parameters=dict(
                full_attention=YARN, sliding_attention=dict(PLAIN, rope_theta=2e3)
            ),
        ),
    ),
    "ministral3": (
        "ministral3",
        "llama3",
        dict(head_dim=32, max_position_embeddings=256)
        | dict(
            rope_parameters=SCALED
            | dict(factor=16.0, original_max_position_embeddings=16, llama_4_scaling_beta=0.3)
        ),
    ),
    "mixtral": ("mixtral", "mistral", dict(num_local_experts=4)),
    "qwen3_moe": ("qwen3_moe", "qwen3", dict(EXPERTS, head_dim=32)),
    "glm4_moe": (
        "glm4_moe",
        "llama3",
        dict(GROUPED, head_dim=32, attention_bias=True, use_qk_norm=True),
    ),
    "deepseek_v3": ("deepseek_v3", "llama3", dict(GROUPED, **LATENT, rope_parameters=SCALED)),
    "qwen3_next": ("qwen3_next", "qwen3", HYBRID | SHARED),
    "qwen3_5_moe": ("qwen3_5_moe_text", "qwen3", HYBRID | SHARED),
    "qwen3_5_with_tower": ("qwen3_5", "qwen3", HYBRID),
    "qwen3_vl": ("qwen3_vl", "qwen3", dict(head_dim=32, rope_parameters=SECTIONS)),
    "gemma3_with_tower": ("gemma3", "gemma3", GEMMA3),
}
TOWERS = {"qwen3_5": QWEN_TOWER, "qwen3_vl": QWEN_TOWER, "gemma3": TOWER}


def build(model_type, **options):
    options = copy.deepcopy(SIZES | options)
    kind = transformers.AutoModelForCausalLM
    if model_type in TOWERS:
        options = dict(text_config=options, vision_config=dict(TOWERS[model_type]))
        options |= dict(mm_tokens_per_image=4) if model_type == "gemma3" else {}
        kind = transformers.AutoModelForImageTextToText
    torch.manual_seed(0)
    model = kind.from_config(transformers.AutoConfig.for_model(model_type, **options))
    for name, tensor in model.state_dict().items():
        if tensor.ndim == 1:
            tensor.add_(0.2 * torch.randn_like(tensor))
        elif "embed_tokens" not in name or not model_type.startswith("gemma"):
            tensor.normal_(std=tensor.shape[-1] ** -0.5)
    return model.eval()


def save(model, folder, layout):
    model.save_pretrained(folder)
    for path in (TOKENIZERS / layout).glob("tokenizer*.json"):
        shutil.copy(path, folder)
    # As in Gemma's own tokenizer, added white space is ordinary text.
    added = json.loads((folder / "tokenizer.json").read_text())["added_tokens"]
    for token in added:
        token["special"] &= bool(token["content"].strip("\n▁"))
    edit(folder / "tokenizer.json", added_tokens=added)
    (folder / "chat_template.jinja").write_text(TEMPLATE)
    return folder


def create(folder, family, **changes):
    model_type, layout, options = FAMILIES[family]
    return save(build(model_type, **options | changes), folder, layout)


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def load(folder):
    """Fails if the folder lacks any of the model's tensors, or has others."""
    config = transformers.AutoConfig.from_pretrained(folder)
    has_tower = config.model_type in TOWERS
    kind = getattr(transformers, "AutoModelFor" + ("ImageTextToText" if has_tower else "CausalLM"))
    model, faults = kind.from_pretrained(
        folder, dtype=torch.float32, attn_implementation="eager", output_loading_info=True
    )
    assert not any(faults.values()), faults
    return model


def expand(quantized, folder):
    beacon("dequantize", quantized, "-o", folder, "--dtype", "float32")
    return load(folder)


def logits(model, tokens):
    return model(torch.tensor([tokens])).logits[0]


def distances(found, expected):
    """For each token, as a share of the logits' length."""
    return (torch.as_tensor(found) - expected).norm(dim=1) / expected.norm(dim=1)


def assert_same_weights(expanded, source, tolerance):
    """Within `tolerance` of each tensor's length. The source's tower, if any, is not compared."""
    wanted = {k.replace("language_model.", ""): v for k, v in source.state_dict().items()}
    for name, tensor in expanded.state_dict().items():
        # llama.cpp's converter drops the rows of Gemma's embeddings that have no token.
        rows = len(tensor) if "embed_tokens" in name or "lm_head" in name else None
        assert (tensor - wanted[name][:rows]).norm() <= tolerance * wanted[name].norm(), name


def train_to_chat(folder):
    """A model that has learned ANSWERS. It ends each with a token of its own, which only its
    generation config names, and would then go on for ever."""
    model = build("llama", tie_word_embeddings=True)
    tokenizer = transformers.AutoTokenizer.from_pretrained(save(model, folder, "digits"))
    tokenizer.backend_tokenizer.decoder = tokenizers.decoders.ByteLevel()
    tokenizer.add_special_tokens({"eos_token": "<|endoftext|>"})
    tokenizer.add_tokens(["<|done|>"], special_tokens=True)
    dialogues = []
    for question, answer in ANSWERS.items():
        chat = [{"role": "user", "content": question}]
        prompt = tokenizer.apply_chat_template(chat, tokenize=False, add_generation_prompt=True)
        dialogues.append(tokenizer(prompt + answer + "<|done|>" + " and on" * 4).input_ids)
    optimizer = torch.optim.Adam(model.parameters(), 5e-3)
    with torch.enable_grad():
        for ids in dialogues * 60:
            optimizer.zero_grad()
            model(torch.tensor([ids]), labels=torch.tensor([ids])).loss.backward()
            optimizer.step()
    model.generation_config.eos_token_id = [tokenizer.convert_tokens_to_ids("<|done|>")]
    model.to(torch.bfloat16).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    (folder / "chats.jsonl").write_text(
        "".join(json.dumps({"input_ids": ids * 4}) + "\n" for ids in dialogues)
    )
    return folder
