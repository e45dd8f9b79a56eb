"""llama.cpp, as scripts/build-llama-cpp builds it: its programs, its library and its converter."""

import ctypes
import functools
import subprocess
from ctypes import POINTER, c_bool, c_char, c_char_p, c_float, c_int32, c_void_p
from unittest import mock

import gguf
import numpy as np
from programs import BUILD

BIN = BUILD / "llama.cpp/bin"


def run(program, *arguments):
    command = [BIN / program, *map(str, arguments)]
    result = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=120)
    assert result.returncode == 0, result.stderr.decode(errors="replace")[-3000:]
    return result.stdout.decode()


def requantize(source, output, type_name, *flags):
    run("llama-quantize", "--allow-requantize", *flags, source, output, type_name, 1)
    return output


def convert(folder, output, known_tokenizer=False):
    """To float32. The converter knows tokenizers by a hash, and only those of published models."""
    import conversion

    settings = conversion.ModelBase.load_hparams(folder, False)
    name = conversion.get_model_architecture(settings, conversion.ModelType.TEXT)
    kind = conversion.get_model_class(name, mmproj=False)
    with mock.patch.object(kind, "no_mtp", True):
        model = kind(folder, gguf.LlamaFileType.ALL_F32, output, eager=True)
        if not known_tokenizer:
            inner = getattr(model, "impl", model)
            inner.get_vocab_base_pre = lambda _: "llama-bpe"
            inner.set_vocab = inner._set_vocab_gpt2
        model.write()
    return output


def keys_of(path):
    fields = gguf.GGUFReader(path).fields
    return {key: field.contents() for key, field in fields.items() if not key.startswith("GGUF.")}


def tensors_of(path):
    return {tensor.name: tensor for tensor in gguf.GGUFReader(path).tensors}


# The fields of llama.h's structures, as far as we set them. Each is passed as a function's last
# argument, where spare bytes at its end do no harm.
class ModelSettings(ctypes.Structure):
    _fields_ = [("all", c_void_p * 32)]


class ContextSettings(ctypes.Structure):
    _fields_ = [("n_ctx", c_int32), ("batching", c_int32 * 6), ("threads", c_int32 * 2)]
    _fields_ += [("kinds", c_int32 * 4), ("flash_attention", c_int32), ("rope", c_float * 8)]
    _fields_ += [("callback", c_void_p * 2), ("cache_types", c_int32 * 2), ("rest", c_void_p * 32)]


class Batch(ctypes.Structure):
    _fields_ = [("size", c_int32), ("tokens", c_void_p), ("others", c_void_p * 4)]
    _fields_ += [("wants_logits", c_char_p)]


@functools.cache
def library():
    assert BIN.exists(), "run scripts/build-llama-cpp"
    loaded = ctypes.CDLL(BIN / "libllama.so")
    for name, (result, *arguments) in {
        "model_default_params": [ModelSettings],
        "context_default_params": [ContextSettings],
        "model_load_from_file": [c_void_p, c_char_p, ModelSettings],
        "init_from_model": [c_void_p, c_void_p, ContextSettings],
        "model_get_vocab": [c_void_p, c_void_p],
        "vocab_n_tokens": [c_int32, c_void_p],
        "vocab_is_eog": [c_bool, c_void_p, c_int32],
        "tokenize": [c_int32, c_void_p, c_char_p, c_int32, c_void_p, c_int32, c_bool, c_bool],
        "token_to_piece": [c_int32, c_void_p, c_int32, c_char_p, c_int32, c_int32, c_bool],
        "decode": [c_int32, c_void_p, Batch],
        "get_logits": [POINTER(c_float), c_void_p],
        "free": [None, c_void_p],
        "model_free": [None, c_void_p],
    }.items():
        function = getattr(loaded, "llama_" + name)
        function.restype, function.argtypes = result, arguments
    loaded.llama_backend_init()
    return loaded


class Model:
    def __init__(self, path):
        self.lib = lib = library()
        self.model = lib.llama_model_load_from_file(bytes(path), lib.llama_model_default_params())
        assert self.model, f"llama.cpp cannot load {path}"
        self.vocabulary = lib.llama_model_get_vocab(self.model)
        self.size = lib.llama_vocab_n_tokens(self.vocabulary)

    def __del__(self):
        self.lib.llama_model_free(self.model)

    def tokenize(self, text):
        data = text.encode()
        ids = (c_int32 * (len(data) + 8))()
        count = self.lib.llama_tokenize(self.vocabulary, data, len(data), ids, len(ids), True, True)
        return ids[:count]

    def show(self, tokens):
        """As an answer of these tokens would appear."""
        piece = (c_char * 1024)()
        sizes = (
            self.lib.llama_token_to_piece(self.vocabulary, t, piece, 1024, 0, False) for t in tokens
        )
        return b"".join(piece.raw[:size] for size in sizes).decode()

    def stop_tokens(self):
        return {i for i in range(self.size) if self.lib.llama_vocab_is_eog(self.vocabulary, i)}

    def logits(self, tokens):
        settings = self.lib.llama_context_default_params()
        settings.n_ctx, settings.threads = 256, (1, 1)
        # With these, a float32 file is computed in float32 throughout.
        settings.flash_attention, settings.cache_types = 0, (0, 0)
        context = self.lib.llama_init_from_model(self.model, settings)
        assert context
        ids = (c_int32 * len(tokens))(*tokens)
        batch = Batch(len(tokens), ctypes.addressof(ids), wants_logits=b"\1" * len(tokens))
        assert self.lib.llama_decode(context, batch) == 0
        shape = (len(tokens), self.size)
        logits = np.ctypeslib.as_array(self.lib.llama_get_logits(context), shape).copy()
        self.lib.llama_free(context)
        return logits
