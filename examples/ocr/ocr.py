"""Reads scanned pages with RapidOCR. A benchmark can import `load` and `read_page`, or call the tasks."""

from __future__ import annotations

import os
from pathlib import Path

import onnxruntime
from PIL import Image, ImageDraw, ImageFont
from rapidocr_onnxruntime import RapidOCR

import limpet

MODEL = "pp-ocr-v4"


def device() -> str:
    return "cuda" if "CUDAExecutionProvider" in onnxruntime.get_available_providers() else "cpu"


def load() -> RapidOCR:
    print(f"loading {MODEL} on {device()}")
    cuda = device() == "cuda"
    if cuda:
        # Finds the CUDA libraries that pip installed.
        onnxruntime.preload_dlls()
    # By default, ONNX Runtime starts a thread for each core of the node, regardless of the pod's CPU limit.
    threads = int(os.environ.get("OCR_THREADS", "1"))
    return RapidOCR(
        det_use_cuda=cuda, cls_use_cuda=cuda, rec_use_cuda=cuda, intra_op_num_threads=threads, det_limit_side_len=320
    )


def read_page(model: RapidOCR, path: Path) -> list[str]:
    found, _ = model(path)
    return [text for _box, text, _confidence in found or []]


def draw_page(lines: list[str], path: Path) -> None:
    page = Image.new("RGB", (640, 80 + 60 * len(lines)), "white")
    for number, line in enumerate(lines):
        ImageDraw.Draw(page).text((40, 40 + 60 * number), line, "black", ImageFont.load_default(36))
    page.save(path)


@limpet.task
def scan(ctx: limpet.Context, pages: list[list[str]]) -> list[str]:
    """Simulates a scanner or a download by writing an image of each page to the workspace."""
    files = [f"page-{number}.png" for number in range(1, len(pages) + 1)]
    for file, lines in zip(files, pages):
        draw_page(lines, ctx.workspace / file)
    return files


@limpet.task
def read(ctx: limpet.Context, file: str) -> dict[str, object]:
    model = ctx.cached(MODEL, load)
    return {"file": file, "lines": read_page(model, ctx.workspace / file), "device": device()}


if __name__ == "__main__":
    limpet.serve()
