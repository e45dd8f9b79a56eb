"""Writes images of every kind, and what timm and transformers make of them by way of Pillow.

Usage: image_pixels.py OUT_DIR. Each OUT_DIR/MODEL has configs, and an expected.bin with the float32
inputs for the files of OUT_DIR/images in sorted order.
"""

import json
import struct
import sys
import zlib
from pathlib import Path

import numpy as np
from PIL import Image
from timm.data import create_transform, resolve_data_config
from transformers import DeiTImageProcessorPil, ViTImageProcessorPil

RNG = np.random.default_rng(1)
SQUARE = {"input_size": [3, 32, 32]}
TIMM = {
    "timm_bicubic": SQUARE | {"crop_pct": 0.9, "interpolation": "bicubic"},
    "timm_defaults": SQUARE,
    "timm_squash": SQUARE | {"crop_pct": 1.0, "crop_mode": "squash", "interpolation": "lanczos"},
    "timm_oblong": {"input_size": [3, 24, 40], "interpolation": "bilinear", "std": [0.5, 1, 2]},
}
TRANSFORMERS = {
    "vit": (ViTImageProcessorPil, {"size": {"height": 24, "width": 40}}),
    "vit_old": (ViTImageProcessorPil, {"size": 32, "image_mean": [0.4, 0.5, 0.6], "resample": 3}),
    "vit_raw": (ViTImageProcessorPil, {"size": 16, "do_rescale": False, "do_normalize": False}),
    "vit_shortest_edge": (
        ViTImageProcessorPil,
        {"size": {"shortest_edge": 35}, "do_center_crop": True, "crop_size": 32},
    ),
    "deit": (DeiTImageProcessorPil, {"size": 39, "crop_size": 32}),
}


def noise(width, height, mode="RGB"):
    return Image.frombytes(mode, (width, height), RNG.bytes(width * height * len(mode)))


def write_png(path, colour_type, channels, interlaced):
    """Writes 16-bit noise, which Pillow can read but not save."""
    pixels = RNG.integers(0, 65536, (37, 45, channels)).astype(">u2")
    adam7 = [pixels[::8, ::8], pixels[::8, 4::8], pixels[4::8, ::4], pixels[::4, 2::4]]
    adam7 += [pixels[2::4, ::2], pixels[::2, 1::2], pixels[1::2]]
    rows = [b"\0" + row.tobytes() for part in (adam7 if interlaced else [pixels]) for row in part]
    header = struct.pack(">IIBBBBB", 45, 37, 16, colour_type, 0, 0, interlaced)
    chunks = [b"IHDR" + header, b"gAMA\0\0\x80\0", b"IDAT" + zlib.compress(b"".join(rows)), b"IEND"]
    framed = [struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks]
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))


def write_images(folder):
    folder.mkdir()
    noise(61, 47).save(folder / "baseline.jpg")
    noise(47, 61).save(folder / "chroma_422.jpeg", subsampling=1)
    noise(50, 50).save(folder / "progressive.JPG", progressive=True)
    noise(40, 53, "L").save(folder / "grey.jpg")
    noise(53, 40, "CMYK").save(folder / "cmyk.jpg")
    rotated = Image.Exif()
    rotated[0x0112] = 6
    noise(44, 33).save(folder / "exif.jpg", exif=rotated)
    noise(35, 35).save(folder / "png_inside.JPEG", "PNG")
    for mode in ("RGBA", "LA", "L"):
        noise(48, 36, mode).save(folder / f"mode_{mode}.PNG")
    noise(43, 38).convert("1").save(folder / "one_bit.png")
    noise(43, 38).quantize(13).save(folder / "palette.png", transparency=2, bits=4)
    Image.fromarray(RNG.integers(0, 400, (41, 39), np.uint16)).save(folder / "wide_grey.png")
    write_png(folder / "wide_grey_alpha.png", 4, 2, interlaced=False)
    write_png(folder / "wide_interlaced.png", 2, 3, interlaced=True)
    sizes = [(1, 1), (2, 300), (300, 2), (40, 4100), (640, 480), *RNG.integers(3, 200, (20, 2))]
    for width, height in sizes:
        noise(int(width), int(height)).save(folder / f"size_{width}_{height}.png")


def write_model(folder, file, config, inputs):
    folder.mkdir()
    (folder / file).write_text(json.dumps(config))
    np.stack(inputs).astype(np.float32).tofile(folder / "expected.bin")


def main(out):
    write_images(out / "images")
    images = [Image.open(path).convert("RGB") for path in sorted((out / "images").iterdir())]
    for name, settings in TIMM.items():
        transform = create_transform(**resolve_data_config(pretrained_cfg=settings))
        config = {"architecture": "vit_tiny_patch16_224", "pretrained_cfg": settings}
        write_model(out / name, "config.json", config, [transform(i).numpy() for i in images])
    for name, (kind, settings) in TRANSFORMERS.items():
        config = settings | {"image_processor_type": kind.__name__.removesuffix("Pil")}
        inputs = kind(**settings)(images).pixel_values
        write_model(out / name, "preprocessor_config.json", config, inputs)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
