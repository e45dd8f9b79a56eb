"""llama_cpp_convert.py MODEL VOCABULARY.gguf OUT.gguf: llama.cpp's converter, to float32.

The converter knows a tokenizer only by the hash of a published one, which a model that was expanded
from a GGUF file does not have. So the tokenizer's keys are copied from another file of that model.
"""

import importlib
import sys
from pathlib import Path

from harness import LLAMA_CPP


def main() -> None:
    folder, vocabulary, output = map(Path, sys.argv[1:])
    sys.path[:0] = [str(LLAMA_CPP / "source"), str(LLAMA_CPP / "source" / "gguf-py")]
    conversion, gguf = map(importlib.import_module, ("conversion", "gguf"))
    settings = conversion.ModelBase.load_hparams(folder, False)
    name = conversion.get_model_architecture(settings, conversion.ModelType.TEXT)
    model = conversion.get_model_class(name, mmproj=False)(
        folder, gguf.LlamaFileType.ALL_F32, output, eager=True
    )

    def copy_vocabulary() -> None:
        for key, field in gguf.GGUFReader(vocabulary).fields.items():
            if key.startswith("tokenizer."):
                model.gguf_writer.add_key_value(key, field.contents(), *field.types)

    model.set_vocab = copy_vocabulary
    model.write()


if __name__ == "__main__":
    main()
