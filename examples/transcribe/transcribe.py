"""Turns a clip of speech into timed text with Whisper."""

from __future__ import annotations

import wave
from pathlib import Path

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


@limpet.task
def transcribe(ctx: limpet.Context, clip: Path, model: str, language: str) -> dict[str, object]:
    """Returns the length of a 16-bit WAV file, and its cues with times from its start."""
    with wave.open(str(clip)) as file:
        audio = numpy.frombuffer(file.readframes(file.getnframes()), dtype="<i2").astype("float32") / 32768
    seconds = len(audio) / SAMPLE_RATE
    if not audio.any():  # Whisper invents words for silence
        return {"seconds": seconds, "cues": []}

    whisper = ctx.cached(model, lambda: load(model))
    options = {"language": language or None, "num_beams": 1}
    cues = []
    for chunk in whisper(audio, return_timestamps=True, generate_kwargs=options)["chunks"]:
        start, end = chunk["timestamp"]
        # A clip that stops in the middle of a sentence has no end.
        cues.append({"start": start, "end": min(end or seconds, seconds), "text": chunk["text"].strip()})
    return {"seconds": seconds, "cues": cues}


if __name__ == "__main__":
    limpet.serve()
