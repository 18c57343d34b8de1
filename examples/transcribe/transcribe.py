"""Turns speech into subtitles with Whisper."""

from __future__ import annotations

import numpy
import torch
from transformers import Pipeline, pipeline

import limpet

SAMPLE_RATE = 16_000


def load(model: str) -> Pipeline:
    """Loads `model`, which is a directory or a name on the Hugging Face Hub."""
    device = "cuda" if torch.cuda.is_available() else "cpu"
    print(f"loading {model} on {device}")
    return pipeline("automatic-speech-recognition", model=model, device=device)


def timestamp(seconds: float) -> str:
    minutes, milliseconds = divmod(round(seconds * 1000), 60_000)
    return f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}"


@limpet.task
def transcribe(ctx: limpet.Context, model: str, language: str, samples: str, subtitles: str) -> str:
    """Reads raw samples from the workspace, writes WebVTT subtitles there, and returns the text."""
    audio = numpy.fromfile(ctx.workspace / samples, dtype="<f4")
    if len(audio) == 0:
        raise limpet.Fatal("the recording is empty")
    whisper = ctx.cached(model, lambda: load(model))
    # With timestamps, Whisper also accepts recordings that are longer than its 30 s window.
    options = {"language": language or None, "num_beams": 1}
    result = whisper(audio, return_timestamps=True, generate_kwargs=options)

    cues = ["WEBVTT"]
    for chunk in result["chunks"]:
        start, end = chunk["timestamp"]
        if end is None:  # the recording stops in the middle of a sentence
            end = len(audio) / SAMPLE_RATE
        cues.append(f"{timestamp(start)} --> {timestamp(end)}\n{chunk['text'].strip()}")
    (ctx.workspace / subtitles).write_text("\n\n".join(cues) + "\n", encoding="utf-8")
    return str(result["text"]).strip()


if __name__ == "__main__":
    limpet.serve()
