import json
import random
import subprocess

import pytest
import torch
from PIL import Image
from programs import BUILD

torch.set_grad_enabled(False)


@pytest.fixture(scope="session")
def ids(tmp_path_factory):
    """Token ids for the small decoders: 8 windows of 64."""
    rng = random.Random(1)
    path = tmp_path_factory.mktemp("text") / "ids.jsonl"
    path.write_text(json.dumps({"input_ids": [rng.randrange(300) for _ in range(512)]}) + "\n")
    return path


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
