"""Beacon's GGUF files beside llama.cpp's own quantizer, all run and scored by llama.cpp."""

import argparse
import ctypes
import os
import tempfile
import time
from pathlib import Path

import llama_cpp
import torch
from harness import BEACON, SMOLLM2, print_header, print_row, run
from transformers import AutoModelForCausalLM, AutoTokenizer

WINDOW, WINDOWS = 512, 20
THREADS = len(os.sched_getaffinity(0))


def open_runtime(path: Path, logits_all: bool = False) -> llama_cpp.Llama:
    threads = {"n_threads": THREADS, "n_threads_batch": THREADS}
    return llama_cpp.Llama(str(path), n_ctx=WINDOW, logits_all=logits_all, verbose=False, **threads)


def quantize_with_llama_cpp(template: Path, model: Path, output: Path) -> None:
    """Q4_0 from the float weights, with the keys of our file and Q8_0 embeddings like it."""
    import gguf

    reader = gguf.GGUFReader(template)
    name = reader.fields["general.architecture"].contents()
    float_path = output.with_suffix(".float")
    writer = gguf.GGUFWriter(float_path, name)
    for key, field in reader.fields.items():
        if not key.startswith("GGUF.") and key != "general.architecture":
            writer.add_key_value(key, field.contents(), *field.types)
    source = AutoModelForCausalLM.from_pretrained(model, dtype=torch.float32)
    architecture = next(key for key, value in gguf.MODEL_ARCH_NAMES.items() if value == name)
    names = gguf.get_tensor_name_map(architecture, source.config.num_hidden_layers)
    for key, value in source.named_parameters():
        if name == "llama" and ("q_proj" in key or "k_proj" in key):
            halves = value.unflatten(0, (-1, 2, source.config.head_dim // 2))
            value = halves.transpose(1, 2).flatten(0, 2)
        writer.add_tensor(names.get_name(key, (".weight", ".bias")), value.detach().numpy())
    for tensor in reader.tensors:
        if tensor.name == "rope_freqs.weight":
            writer.add_tensor(tensor.name, tensor.data)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()

    options = llama_cpp.llama_model_quantize_default_params()
    options.ftype = llama_cpp.LLAMA_FTYPE_MOSTLY_Q4_0
    options.token_embedding_type = options.output_tensor_type = llama_cpp.GGML_TYPE_Q8_0
    if llama_cpp.llama_model_quantize(bytes(float_path), bytes(output), ctypes.byref(options)):
        raise RuntimeError("llama.cpp's quantizer failed")


def score(files: dict[str, Path], model: Path, windows: torch.Tensor) -> dict[str, list[float]]:
    """KL and perplexity of each file in llama.cpp, and of the first expanded to float."""
    reference = AutoModelForCausalLM.from_pretrained(model, dtype=torch.float32)
    first = next(iter(files.values()))
    expanded = AutoModelForCausalLM.from_pretrained(
        first.parent, gguf_file=first.name, dtype=torch.float32
    )
    runtimes = {name: open_runtime(path, logits_all=True) for name, path in files.items()}
    sums = {name: torch.zeros(2) for name in [*files, "expanded"]}
    for ids in windows:
        wanted = reference(ids[None]).logits[0].log_softmax(-1)
        logits = {"expanded": expanded(ids[None]).logits[0]}
        for name, runtime in runtimes.items():
            runtime.reset()
            runtime.eval(ids.tolist())
            logits[name] = torch.from_numpy(runtime.scores[:WINDOW])
        for name, values in logits.items():
            got = values.log_softmax(-1)
            sums[name][0] += (wanted.exp() * (wanted - got)).sum(-1).mean() / len(windows)
            sums[name][1] -= got[:-1].gather(1, ids[1:, None]).mean() / len(windows)
    return {name: [float(kl), float(loss.exp())] for name, (kl, loss) in sums.items()}


def tokens_per_second(path: Path, ids: list[int]) -> float:
    """One token at a time, as in generation: the best of three passes."""
    runtime = open_runtime(path)
    times = []
    for _ in range(3):
        runtime.reset()
        start = time.perf_counter()
        for token in ids:
            runtime.eval([token])
        times.append(time.perf_counter() - start)
    return len(ids) / min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("calibration", type=Path, help="a text file")
    parser.add_argument("evaluation", type=Path, help="another text file")
    parser.add_argument("--model", type=Path, default=SMOLLM2)
    args = parser.parse_args()
    torch.set_grad_enabled(False)

    text = args.evaluation.read_text()
    ids = AutoTokenizer.from_pretrained(args.model)(text).input_ids
    windows = torch.tensor(ids).unfold(0, WINDOW, WINDOW)
    windows = windows[torch.linspace(0, len(windows) - 1, WINDOWS).long()]
    with tempfile.TemporaryDirectory() as scratch:
        files = {}
        for name, group in (("Beacon, a scale a channel", 0), ("Beacon, groups of 32", 32)):
            folder = Path(scratch) / str(group)
            flags = ["--bits", 4, "--group-size", group, "--samples", 32, "--format", "gguf"]
            flags += ["--sequence-length", WINDOW, "--calibration", args.calibration]
            run(BEACON, "quantize", args.model, "-o", folder, *flags)
            files[name] = folder / "model.gguf"
        ours = next(iter(files.values()))
        files["llama.cpp's Q4_0"] = Path(scratch) / "theirs.gguf"
        quantize_with_llama_cpp(ours, args.model, files["llama.cpp's Q4_0"])

        runtime = open_runtime(ours)
        same = runtime.tokenize(text.encode(), special=True) == ids
        print(f"llama.cpp's {len(ids)} token ids equal Hugging Face's: {same}")
        question = [{"role": "user", "content": "What does a lighthouse do?"}]
        reply = runtime.create_chat_completion(question, max_tokens=48, temperature=0)
        print(f"{question[0]['content']} {reply['choices'][0]['message']['content']!r}\n")

        scores = score(files, args.model, windows)
        print_header(["File", "KL", "Perplexity", "MiB", "Tokens a second"])
        for name, path in files.items():
            cost = f"{path.stat().st_size / 2**20:.1f}", f"{tokens_per_second(path, ids[:128]):.0f}"
            print_row(name, "{:.3f} | {:.2f}".format(*scores[name]), *cost)
        print_row(
            "The first, expanded to float", "{:.3f} | {:.2f}".format(*scores["expanded"]), "", ""
        )


if __name__ == "__main__":
    main()
