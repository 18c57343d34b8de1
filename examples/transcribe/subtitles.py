"""Joins the cues of a recording's clips into one WebVTT file."""

from __future__ import annotations

from typing import Any

import limpet


def timestamp(seconds: float) -> str:
    minutes, milliseconds = divmod(round(seconds * 1000), 60_000)
    return f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}"


@limpet.task
def join(ctx: limpet.Context, clips: list[dict[str, Any]]) -> dict[str, object]:
    """Returns the subtitles as a file, and their plain text."""
    blocks, texts = ["WEBVTT"], []
    clip_start = 0.0
    for clip in clips:
        for cue in clip["cues"]:
            start, end = timestamp(clip_start + cue["start"]), timestamp(clip_start + cue["end"])
            blocks.append(f"{start} --> {end}\n{cue['text']}")
            texts.append(cue["text"])
        clip_start += clip["seconds"]

    file = ctx.workspace / "subtitles.vtt"
    file.write_text("\n\n".join(blocks) + "\n", encoding="utf-8")
    return {"subtitles": limpet.Artifact(file), "text": " ".join(texts)}


if __name__ == "__main__":
    limpet.serve()
