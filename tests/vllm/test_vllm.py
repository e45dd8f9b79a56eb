"""vLLM runs our 4-bit outputs as transformers does. scripts/check-vllm runs this."""

import json
import os
import subprocess
from pathlib import Path

import beacon_client
import pytest
import torch
import transformers

VOCABULARY = 512
SIZES = dict(hidden_size=128, intermediate_size=256, num_hidden_layers=2, head_dim=64)
SIZES |= dict(num_attention_heads=2, num_key_value_heads=2)
EXPERTS = dict(num_experts=4, num_experts_per_tok=2, moe_intermediate_size=128)
# A model_type, its config, and the flags. None stands for the Python package with `pack_conv1d`.
CASES = {
    "plain": ("llama", SIZES, []),
    "head": ("llama", SIZES | {"tie_word_embeddings": True}, ["--include-head"]),
    "symmetric": ("llama", SIZES, ["--symmetric"]),
    "experts": ("qwen3_moe", SIZES | EXPERTS, []),
    "conv1d": ("gpt2", dict(n_embd=128, n_layer=2, n_head=2), None),
}
RUNNABLE = [case for case in CASES if case != "experts" or torch.cpu._is_amx_tile_supported()]
SETTINGS = {
    # Otherwise its sampler is compiled at first use, which needs a compiler with OpenMP.
    "TORCHDYNAMO_DISABLE": "1",
    "VLLM_CPU_KVCACHE_SPACE": "1",
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
    "VLLM_ENABLE_V1_MULTIPROCESSING": "0",
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
}


@torch.no_grad()
def log_probabilities(model, ids):
    return model(ids).logits[:, :-1].log_softmax(-1).gather(2, ids[:, 1:, None])[..., 0]


def prepare(case, folder):
    """Quantizes a random model. Returns the float one's and the output's scores, on its own text.

    On any other text, the loss of a random model would hardly depend on its weights.
    """
    model_type, sizes, flags = CASES[case]
    torch.manual_seed(0)
    common = dict(vocab_size=VOCABULARY, bos_token_id=0, eos_token_id=1, initializer_range=0.06)
    config = transformers.AutoConfig.for_model(model_type, **common, **sizes)
    model = transformers.AutoModelForCausalLM.from_config(config).eval()
    model.get_output_embeddings().weight.data *= 1 if config.tie_word_embeddings else 4
    model.bfloat16().save_pretrained(folder / "float")
    model.float()
    firsts = torch.arange(2, 18)[:, None]
    ids = model.generate(firsts, do_sample=True, top_k=0, min_new_tokens=63, max_new_tokens=63)
    before = log_probabilities(model, ids[:4])

    if flags is None:
        options = dict(bits=4, group_size=64, scale_dtype=torch.bfloat16, progress=False)
        result = beacon_client.quantize(model, [ids[4:]], **options)
        beacon_client.save(model, result, folder / "out", pack_conv1d=True)
    else:
        (folder / "ids.jsonl").write_text(json.dumps({"input_ids": ids[4:].flatten().tolist()}))
        command = ["beacon", "quantize", "float", "-o", "out", "--calibration", "ids.jsonl"]
        command += ["--bits", "4", "--group-size", "64", "--sequence-length", "64", *flags]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        model = transformers.AutoModelForCausalLM.from_pretrained(
            folder / "out", dtype=torch.float32
        )
    (folder / "out/ids.json").write_text(json.dumps(ids[:4].tolist()))
    return before, log_probabilities(model, ids[:4])


@pytest.fixture(scope="module")
def outputs(request, tmp_path_factory):
    """By case: its folder, and the scores of the float model and of the quantized one."""
    chosen = [item.callspec.params["case"] for item in request.session.items]
    folders = {case: tmp_path_factory.mktemp(case) for case in chosen if case in RUNNABLE}
    found = {case: (folder / "out", *prepare(case, folder)) for case, folder in folders.items()}
    command = [os.environ["VLLM_PYTHON"], Path(__file__).with_name("score.py")]
    environment = os.environ | SETTINGS | {"PYTHONPATH": ""}
    subprocess.run([*command, *(entry[0] for entry in found.values())], env=environment, check=True)
    return found


@pytest.mark.parametrize("case", CASES)
def test_vllm_gives_transformers_loss(outputs, case):
    if case not in RUNNABLE:
        pytest.skip("vLLM's CPU kernel for 4-bit experts needs a processor with AMX")
    folder, before, expected = outputs[case]
    assert (folder / "scores.json").exists(), "vLLM refused the folder; its reason is above"
    actual = torch.tensor(json.loads((folder / "scores.json").read_text()))
    gap, quantizing = ((other - expected).abs().mean() for other in (actual, before))
    print(
        f"\n{case}: loss {-actual.mean():.4f} in vLLM, {-expected.mean():.4f} in transformers; a "
        f"token's differs by {gap:.4f}, and by {quantizing:.4f} from the float model's"
    )
    assert float(actual.mean()) == pytest.approx(float(expected.mean()), rel=0.01)
    assert gap < quantizing / 3
