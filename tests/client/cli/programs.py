import json
import os
import subprocess
from pathlib import Path

BUILD = Path(os.environ["BEACON_BUILD_DIR"])
DECODERS = BUILD / "fixtures/decoders"
VITS = BUILD / "fixtures/vits"
SMOLLM2 = BUILD / "models/smollm2"


def command(*arguments):
    return [BUILD / "bin/beacon", *map(str, arguments)]


def beacon(*arguments, status=0, **options):
    result = subprocess.run(command(*arguments), capture_output=True, text=True, **options)
    assert result.returncode == status, result.stderr
    return result


def quantize_arguments(model, output, data, *flags, bits=3):
    common = ["--calibration", data, "--bits", bits, "--sequence-length", 64]
    return ["quantize", model, "-o", output, *common, *flags]


def quantize(*arguments, bits=3, **options):
    return beacon(*quantize_arguments(*arguments, bits=bits), **options)


def evaluate(model, data, *flags):
    return json.loads(beacon("eval", model, "--data", data, "--json", *flags).stdout)


def model_bytes(folder):
    """All but the reports, which hold times."""
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.stem != "report"}
