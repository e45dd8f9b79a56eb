import functools
import json
import os
import random
import subprocess
import sys

import pytest
import torch
from PIL import Image
from programs import BUILD
from small_models import create, train_to_chat

torch.set_grad_enabled(False)
os.environ["GGML_NO_BACKTRACE"] = "1"  # If llama.cpp aborts, it would start a debugger.
# llama.cpp's converter needs the gguf package of its own tree, which is newer than PyPI's.
sys.path[:0] = [str(BUILD / "llama.cpp/source"), str(BUILD / "llama.cpp/source/gguf-py")]


@pytest.fixture(scope="session")
def ids(tmp_path_factory):
    """Token ids for the small decoders: 8 windows of 64."""
    rng = random.Random(1)
    path = tmp_path_factory.mktemp("text") / "ids.jsonl"
    path.write_text(json.dumps({"input_ids": [rng.randrange(300) for _ in range(512)]}) + "\n")
    return path


@pytest.fixture(scope="session")
def small_model(tmp_path_factory):
    """Gives the folder of one of small_models.FAMILIES, which tests must not change."""
    return functools.cache(lambda family: create(tmp_path_factory.mktemp("source") / "m", family))


@pytest.fixture(scope="session")
def chat_model(tmp_path_factory):
    return train_to_chat(tmp_path_factory.mktemp("chat") / "chat")


@pytest.fixture(scope="session")
def images(tmp_path_factory):
    rng = random.Random(2)
    folder = tmp_path_factory.mktemp("images")
    for i in range(24):
        Image.frombytes("RGB", (40, 36), rng.randbytes(40 * 36 * 3)).save(folder / f"{i:02}.png")
    (folder / "labels.txt").write_text("".join(f"{i:02}.png {i}\n" for i in range(24)))
    return folder


@pytest.fixture
def server():
    """The address of a separate beacon-server."""
    command = [BUILD / "bin/beacon-server", "--log-format=json"]
    command += ["--listen=127.0.0.1:0", "--metrics-listen=127.0.0.1:0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        events = (json.loads(line) for line in process.stderr if line.startswith(b"{"))
        yield next(event["address"] for event in events if event["event"] == "listening")
        process.terminate()
        process.communicate()
