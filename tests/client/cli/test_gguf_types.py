"""The named mixes beside llama-quantize's, and our reading of their blocks beside gguf's."""

import random
import re
import shutil
import struct

import gguf
import llama_cpp
import numpy as np
import pytest
from programs import beacon, evaluate
from safetensors.numpy import load_file
from small_models import TEMPLATE, TEXT, create

MIXES = ["Q2_K", "Q3_K_S", "Q3_K_M", "Q3_K_L", "Q4_K_S", "Q4_K_M", "Q5_K_S", "Q5_K_M", "Q6_K"]
MIXES += ["IQ4_XS", "IQ4_NL", "Q4_0", "Q4_1", "Q5_0", "Q5_1", "Q8_0", "Q2_0", "TQ2_0"]
WIDE = dict(hidden_size=256, intermediate_size=256, num_key_value_heads=1)
MODELS = {
    "wide": ("llama2", WIDE),
    "deep": ("smollm", WIDE | dict(num_hidden_layers=16)),
    "odd": ("smollm", dict(hidden_size=96, intermediate_size=160, num_hidden_layers=8)),
    "eight experts": ("mixtral", WIDE | dict(num_local_experts=8)),
    "qwen3_next": ("qwen3_next", WIDE | dict(moe_intermediate_size=256)),
    "qwen3_5": ("qwen3_5_moe", WIDE | dict(moe_intermediate_size=256)),
    "deepseek": ("deepseek_v3", dict(WIDE, num_key_value_heads=4, kv_lora_rank=256)),
}
# These have tensors that we store in more bytes, and others that pay for them.
PAYING = {"qwen3_next", "qwen3_5", "deepseek"}
MAY_DIFFER = re.compile(r"ssm_(ba|alpha|beta)|attn_(qkv|gate|k_b|v_b)|ffn_(up|down)|^output")
SOME = ["Q2_K", "Q3_K_M", "Q4_K_M"]


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """For each, its folder, the converter's file, and an importance matrix that is all ones."""
    made = {}
    for name, (family, changes) in MODELS.items():
        folder = tmp_path_factory.mktemp("model")
        converted = llama_cpp.convert(create(folder / "m", family, **changes), folder / "f.gguf")
        tensors = [t for t in llama_cpp.tensors_of(converted).values() if len(t.shape) > 1]
        with open(folder / "imatrix.dat", "wb") as file:
            file.write(struct.pack("<i", len(tensors)))
            for tensor in tensors:
                count = int(tensor.n_elements // tensor.shape[1])
                file.write(struct.pack("<i", len(tensor.name)) + tensor.name.encode())
                file.write(struct.pack("<ii", 1, count) + np.ones(count, np.float32).tobytes())
        made[name] = folder
    return made


def write(folder, mix, ids, output):
    flags = ["--calibration", ids, "--sequence-length", 16, "--samples", 1, "--method", "rtn"]
    beacon("quantize", folder / "m", "-o", output, "--type", mix, *flags)
    return output / f"m-{mix}.gguf"


def assert_reads_as_gguf_does(path, output):
    beacon("dequantize", path, "-o", output)
    ours = load_file(output / "model.safetensors")
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, 2)
    tensors = llama_cpp.tensors_of(path)
    # gguf has no code for Q2_0, so llama.cpp expands a file that has it.
    if "Q2_0" in {tensor.tensor_type.name for tensor in tensors.values()}:
        tensors = llama_cpp.tensors_of(llama_cpp.requantize(path, output / "f.gguf", "F32"))
    assert len(ours) == len(tensors)
    for name, found in ours.items():
        tensor = tensors[names.get_name(name, try_suffixes=[".weight"])]
        expected = gguf.dequantize(tensor.data, tensor.tensor_type)
        if "q_proj" in name or "k_proj" in name:
            expected = expected.reshape(-1, 32, 2, 256).swapaxes(1, 2).reshape(-1, 256)
        assert np.array_equal(found, expected), name


@pytest.mark.parametrize(
    "model, mix",
    [("wide", mix) for mix in MIXES] + [(m, mix) for m in [*MODELS][1:] for mix in SOME],
)
def test_a_mix_has_llama_quantizes_types_and_is_no_larger(model, mix, models, ids, tmp_path):
    folder = models[model]
    ours = write(folder, mix, ids, tmp_path / "out")
    imatrix = ["--imatrix", folder / "imatrix.dat"]
    theirs = llama_cpp.requantize(folder / "f.gguf", tmp_path / "theirs.gguf", mix, *imatrix)
    found, expected = llama_cpp.tensors_of(ours), llama_cpp.tensors_of(theirs)
    assert found.keys() == expected.keys()
    differing = [name for name in found if found[name].tensor_type != expected[name].tensor_type]
    assert [name for name in differing if model not in PAYING or not MAY_DIFFER.search(name)] == []
    # Here the converter is given no chat template.
    size = theirs.stat().st_size + len(TEMPLATE)
    assert 0.95 * size < ours.stat().st_size <= size
    if model == "wide":
        key = "general.file_type"
        assert llama_cpp.keys_of(ours)[key] == llama_cpp.keys_of(theirs)[key]
        assert_reads_as_gguf_does(ours, tmp_path / "ours")
        assert_reads_as_gguf_does(theirs, tmp_path / "theirs")


@pytest.fixture(scope="module")
def file(models, ids, tmp_path_factory):
    return write(models["wide"], "Q4_K_M", ids, tmp_path_factory.mktemp("file") / "out")


def test_eval_scores_a_file_as_it_does_its_expansion(file, models, tmp_path):
    text = tmp_path / "text.txt"
    text.write_text(TEXT * 3)
    beacon("dequantize", file.parent, "-o", tmp_path / "plain")
    flags = ["--sequence-length", 32, "--reference", models["wide"] / "m"]
    scores = evaluate(file, text, *flags)
    assert 0 < scores["kl"] < 0.05
    assert evaluate(file.parent, text, *flags) == scores
    # With no reference, the file's own tokenizer serves.
    assert evaluate(file, text, *flags[:2])["perplexity"] == pytest.approx(scores["perplexity"])
    assert evaluate(tmp_path / "plain", text, *flags) == pytest.approx(scores)


def test_a_split_file_is_read_from_its_first_part(models, ids, tmp_path):
    whole = models["wide"] / "f.gguf"
    reader = gguf.GGUFReader(whole)
    writer = gguf.GGUFWriter(tmp_path / "m.gguf", "llama", split_max_tensors=8)
    for key, field in reader.fields.items():
        if key.startswith("llama."):
            writer.add_key_value(key, field.contents(), field.types[0])
    for tensor in reader.tensors:
        writer.add_tensor(tensor.name, tensor.data)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    assert evaluate(tmp_path, ids) == evaluate(whole, ids)

    # It has no tokenizer.
    (tmp_path / "text.txt").write_text(TEXT)
    assert (
        "--reference" in beacon("eval", tmp_path, "--data", tmp_path / "text.txt", status=1).stderr
    )
    last = tmp_path / "m-00003-of-00003.gguf"
    assert "-00001-of-00003.gguf" in beacon("eval", last, "--data", ids, status=1).stderr
    last.unlink()
    assert last.name in beacon("eval", tmp_path, "--data", ids, status=1).stderr


def test_bad_files_get_a_clear_error(file, models, ids, tmp_path):
    whole = file.read_bytes()

    def refusal(content):
        (tmp_path / "bad.gguf").write_bytes(content)
        run = beacon("dequantize", tmp_path / "bad.gguf", "-o", tmp_path / "out", status=1)
        assert "bad.gguf" in run.stderr
        assert [path.name for path in tmp_path.iterdir()] == ["bad.gguf"]
        return run.stderr

    def with_number(key, value):
        at = whole.index(key) + len(key) + 4
        return whole[:at] + struct.pack("<I", value) + whole[at + 4 :]

    for size in [6, 30, len(whole) - 1, *random.Random(3).sample(range(24, 90000), 3)]:
        assert "cut short" in refusal(whole[:size])
    assert "not a GGUF file" in refusal(b"<html>Not found</html>")
    assert "version 4" in refusal(b"GGUF\4" + whole[5:])
    assert "the keys make it" in refusal(with_number(b"llama.feed_forward_length", 512))
    assert '"blk.1.attn_k.weight"' in refusal(with_number(b"llama.block_count", 1))
    assert 'architecture "mamba"' in refusal(whole.replace(b"llama", b"mamba", 1))
    at = whole.index(b"blk.0.ffn_up.weight") + len(b"blk.0.ffn_up.weight") + 20
    assert "llama-perplexity" in refusal(whole[:at] + b"\x10" + whole[at + 1 :])  # IQ2_XXS

    shutil.copy(file, tmp_path)
    assert "several GGUF files" in beacon("eval", tmp_path, "--data", ids, status=1).stderr
    run = beacon("dequantize", tmp_path / file.name, "-o", tmp_path, "--overwrite", status=1)
    assert "holds the input" in run.stderr
