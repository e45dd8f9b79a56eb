"""What a GGUF file holds besides the network: tokens, where to stop, templates and sampling."""

import json
import shutil

import llama_cpp
import pytest
import torch
import transformers
from programs import SMOLLM2, beacon, quantize
from safetensors.torch import load_file, save_file
from small_models import TEMPLATE, VOCABULARY, build, create, edit
from tokenizers import pre_tokenizers

CHEAPLY = ["--format", "gguf", "--method", "rtn"]


@pytest.fixture
def source(small_model, tmp_path):
    return shutil.copytree(small_model("smollm"), tmp_path / "source")


def write(source, ids):
    """The file, and all that the run said."""
    run = quantize(source, source.parent / "out", ids, *CHEAPLY, bits=4)
    return source.parent / "out/model.gguf", run.stderr


def add_tokens(source, names, **roles):
    tokenizer = transformers.AutoTokenizer.from_pretrained(source)
    tokenizer.add_tokens(names, special_tokens=True)
    tokenizer.add_special_tokens(roles)
    tokenizer.save_pretrained(source)
    return tokenizer.convert_tokens_to_ids(names)


def test_llama_cpp_stops_wherever_transformers_or_the_tokenizer_does(source, ids):
    names = [f"<|stop{i}|>" for i in range(5)]
    stops = add_tokens(source, [*names, "<|im_end|>", "<|endoftext|>"], eos_token=names[0])
    edit(source / "generation_config.json", eos_token_id=[*stops[:0:-1], 10**6])
    edit(source / "config.json", eos_token_id=70)  # Stale, and plain text.
    path, _ = write(source, ids)
    assert llama_cpp.Model(path).stop_tokens() == set(stops)
    assert llama_cpp.keys_of(path)["tokenizer.ggml.eos_token_id"] == stops[0]


def test_the_config_gives_the_stops_if_nothing_overrules_it(source, ids):
    stops = add_tokens(source, ["<|new|>", "<|old|>"], eos_token="<|new|>")
    (source / "generation_config.json").unlink()
    edit(source / "config.json", eos_token_id=[stops[1], 70])
    assert llama_cpp.Model(write(source, ids)[0]).stop_tokens() >= {*stops, 70}


def test_a_stop_that_no_key_can_hold_is_named(source, ids):
    stops = add_tokens(source, [f"<|stop{i}|>" for i in range(7)])
    edit(source / "generation_config.json", eos_token_id=stops)
    assert 'no key left for the stop token "<|stop6|>"' in write(source, ids)[1]


def test_templates_and_sampling_defaults_go_in_and_come_back(source, ids, tmp_path):
    (source / "additional_chat_templates").mkdir()
    (source / "additional_chat_templates/tool_use.jinja").write_text("{{ tools }} ✓")
    edit(source / "tokenizer_config.json", chat_template="overruled by the files")
    sampling = dict(temperature=0.5, top_k=20, top_p=0.75, min_p=0.125, repetition_penalty=1.25)
    edit(source / "generation_config.json", do_sample=True, **sampling)
    path, _ = write(source, ids)
    assert llama_cpp.keys_of(path)["tokenizer.chat_templates"] == ["tool_use"]
    beacon("dequantize", path, "-o", tmp_path / "back")
    templates = transformers.AutoTokenizer.from_pretrained(tmp_path / "back").chat_template
    assert templates == {"default": TEMPLATE, "tool_use": "{{ tools }} ✓"}
    generation = transformers.GenerationConfig.from_pretrained(tmp_path / "back")
    assert {key: getattr(generation, key) for key in sampling} == sampling


def test_the_converter_writes_the_same_vocabulary(ids, tmp_path):
    source = tmp_path / "source"
    build("llama", vocab_size=49216, hidden_size=32, tie_word_embeddings=True).save_pretrained(
        source
    )
    for name in ("tokenizer.json", "tokenizer_config.json", "chat_template.jinja"):
        shutil.copy(SMOLLM2 / name, source)
    tokenizer = transformers.AutoTokenizer.from_pretrained(source)
    # transformers drops the step for digits that SmolLM2 was published with.
    # The converter knows the tokenizer with that step, and our file must name it too.
    steps = [pre_tokenizers.Digits(True), pre_tokenizers.ByteLevel(add_prefix_space=False)]
    tokenizer.backend_tokenizer.pre_tokenizer = pre_tokenizers.Sequence(steps)
    tokenizer.backend_tokenizer.model.byte_fallback = False
    tokenizer.add_tokens(["<think>", "<|looks_special|>"])
    tokenizer.save_pretrained(source)
    (source / "additional_chat_templates").mkdir()
    (source / "additional_chat_templates/rag-2.jinja").write_text("{{ documents }}")
    sampling = dict(temperature=0.6, top_k=20, top_p=0.95, min_p=0.1, repetition_penalty=1.1)
    edit(source / "generation_config.json", do_sample=True, **sampling)

    ours = llama_cpp.keys_of(write(source, ids)[0])
    theirs = llama_cpp.keys_of(llama_cpp.convert(source, tmp_path / "c.gguf", known_tokenizer=True))
    compared = [key for key in theirs if key.startswith(("tokenizer.", "general.sampling."))]
    assert len(compared) > 15
    for key in compared:
        assert bool(ours.get(key) == theirs[key]), key


def test_what_is_left_out_is_named(source, ids):
    tensors = load_file(source / "model.safetensors") | {"mtp.fc.weight": torch.ones(64, 128)}
    save_file(tensors, source / "model.safetensors", {"format": "pt"})
    save_file({"weight": torch.ones(2)}, source / "value_head.safetensors")
    size = len(transformers.AutoTokenizer.from_pretrained(source))
    add_tokens(source, [f"<|spare{i}|>" for i in range(VOCABULARY - size)], pad_token="[PAD]")
    path, said = write(source, ids)
    report = json.loads((path.parent / "report.json").read_text())
    for name in ("mtp.fc.weight", "value_head.safetensors", "[PAD]"):
        assert name in said and name in "".join(report["warnings"])
    assert llama_cpp.Model(path).size == VOCABULARY


def test_without_tokenizer_json_the_advice_works(source, ids):
    transformers.AutoTokenizer.from_pretrained(source).backend_tokenizer.model.save(str(source))
    (source / "tokenizer.json").unlink()
    edit(source / "tokenizer_config.json", tokenizer_class="GPT2Tokenizer")
    refusal = beacon("quantize", source, "--bits", 4, "--dry-run", *CHEAPLY, status=1).stderr
    assert "AutoTokenizer.from_pretrained(folder).save_pretrained(folder)" in refusal
    transformers.AutoTokenizer.from_pretrained(source).save_pretrained(source)
    write(source, ids)


def test_a_name_that_llama_cpp_takes_for_phi_3_still_loads(ids, tmp_path):
    assert llama_cpp.Model(write(create(tmp_path / "not-Phi3-or-phi-3", "smollm"), ids)[0]).size
