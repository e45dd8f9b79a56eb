"""Usage: score.py FOLDER...

Runs in vLLM's environment. For each folder's ids.json, writes the log-probability that vLLM gives
each token after the first into scores.json. A folder that vLLM refuses gets no such file.
"""

import json
import multiprocessing
import sys
from pathlib import Path

import vllm
from vllm import LLM


def score(folder):
    windows = json.loads((folder / "ids.json").read_text())
    sizes = dict(max_model_len=128, max_num_seqs=4, max_num_batched_tokens=512)
    model = LLM(
        str(folder), dtype="bfloat16", enforce_eager=True, skip_tokenizer_init=True, **sizes
    )
    options = vllm.SamplingParams(max_tokens=1, prompt_logprobs=0, detokenize=False)
    prompts = [{"prompt_token_ids": ids} for ids in windows]
    scores = [
        [known[id].logprob for id, known in zip(ids[1:], output.prompt_logprobs[1:], strict=True)]
        for ids, output in zip(
            windows, model.generate(prompts, options, use_tqdm=False), strict=True
        )
    ]
    (folder / "scores.json").write_text(json.dumps(scores))


if __name__ == "__main__":
    # An engine cannot be started twice in a process, and importing vLLM is most of the time.
    for argument in sys.argv[1:]:
        child = multiprocessing.get_context("fork").Process(target=score, args=[Path(argument)])
        child.start()
        child.join()
