"""Usage: record_release.py PROGRAMS FOLDER

Has a release's programs write one of each of our files into FOLDER, which already holds that
release's proto/ and examples/. The release's beacon_client must be the one that Python finds.
Run it once for each release, and never change what it wrote.
"""

import inspect
import json
import random
import subprocess
import sys
from pathlib import Path

import beacon_client
import tokenizers
import torch
import transformers
from released import LAYER_FLAGS, RUNS, Protocol, names_in_use, real_server, run_arguments
from safetensors.torch import save_file

JOBS_IN_A_BLOCK = 4


def make_model(folder):
    """Two blocks. The MLP is wide enough for GGUF's K types, and prompts begin with BOS."""
    letters = ["<s>", "</s>", *sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet()), "th"]
    vocabulary = {letter: index for index, letter in enumerate(letters)}
    sizes = dict(
        hidden_size=32, intermediate_size=256, num_hidden_layers=2, vocab_size=len(letters)
    )
    sizes |= dict(num_attention_heads=4, num_key_value_heads=2, max_position_embeddings=128)
    config = transformers.LlamaConfig(
        **sizes, tie_word_embeddings=True, bos_token_id=0, eos_token_id=1, initializer_range=0.1
    )
    transformers.LlamaForCausalLM(config).bfloat16().save_pretrained(folder)

    tokenizer = tokenizers.Tokenizer(tokenizers.models.BPE(vocabulary, [("t", "h")]))
    tokenizer.add_special_tokens(letters[:2])
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = tokenizers.decoders.ByteLevel()
    tokenizer.post_processor = tokenizers.processors.TemplateProcessing(
        "<s> $A", special_tokens=[("<s>", 0)]
    )
    tokenizer.save(str(folder / "tokenizer.json"), pretty=False)
    special = {"bos_token": "<s>", "eos_token": "</s>"}
    special["tokenizer_class"] = "PreTrainedTokenizerFast"
    (folder / "tokenizer_config.json").write_text(json.dumps(special))


def python_arguments():
    found = {}
    for name in beacon_client.__all__:
        arguments = inspect.signature(getattr(beacon_client, name)).parameters.values()
        found[name] = {
            "positional": [a.name for a in arguments if a.kind != a.KEYWORD_ONLY],
            "keywords": [a.name for a in arguments if a.kind == a.KEYWORD_ONLY],
            "required": [a.name for a in arguments if a.default is a.empty],
        }
    return found


def main(programs, release):
    def beacon(*arguments, status=0):
        done = subprocess.run([programs / "beacon", *arguments], stdout=subprocess.PIPE, text=True)
        assert done.returncode == status
        return done.stdout

    torch.manual_seed(0)
    make_model(release / "model")
    letters = [chr(code) for code in range(33, 127)] + [" "] * 12
    (release / "text.txt").write_text("".join(random.Random(0).choices(letters, k=1000)))

    with real_server(programs) as server:
        names = names_in_use(programs, server["metrics"])
        for name in RUNS:
            beacon(*run_arguments(release, name, release / name))
            with Protocol(release).server(server["address"], JOBS_IN_A_BLOCK) as (failing, _):
                arguments = run_arguments(release, name, release / f"unfinished-{name}")
                beacon(*arguments, "--server", failing, status=1)
    (release / "names.json").write_text(json.dumps(names, indent=1) + "\n")

    (release / "python.json").write_text(json.dumps(python_arguments(), indent=1) + "\n")

    ids = [random.Random(index).randrange(256) for index in range(4 * 48)]
    (release / "ids.jsonl").write_text(json.dumps({"input_ids": ids}) + "\n")
    data = ["--data", release / "ids.jsonl", "--sequence-length", "48", "--json"]
    scores = beacon("eval", release / "compressed-tensors", "--reference", release / "model", *data)
    (release / "scores.json").write_text(scores)

    exact = torch.randn(200, 32) @ torch.randn(32, 32)
    inputs = exact + 0.1 * torch.randn(200, 32)
    job = {"weight": torch.randn(40, 32), "gram": inputs.T @ inputs, "cross": inputs.T @ exact}
    save_file(job, release / "job.safetensors", {"beacon_format_version": "1"})
    beacon("layer", release / "job.safetensors", "-o", release / "result.safetensors", *LAYER_FLAGS)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), Path(sys.argv[2]))
