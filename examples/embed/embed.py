"""Embeds the lines of a file in batches, and finds those that say nearly the same."""

from __future__ import annotations

from pathlib import Path

import torch
from transformers import AutoModel, AutoTokenizer

import limpet

MAX_TOKENS = 256
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


class Encoder:
    """An embedding model with its tokenizer."""

    def __init__(self, model: str) -> None:
        self.tokenizer = AutoTokenizer.from_pretrained(model)
        self.model = AutoModel.from_pretrained(model).to(DEVICE).eval()

    def encode(self, texts: list[str]) -> torch.Tensor:
        """Returns an embedding for each text: the mean of its token vectors, normalized to unit length."""
        inputs = self.tokenizer(texts, padding=True, truncation=True, max_length=MAX_TOKENS, return_tensors="pt")
        inputs = inputs.to(DEVICE)
        with torch.inference_mode():
            token_vectors = self.model(**inputs).last_hidden_state
        sums = (token_vectors * inputs["attention_mask"][:, :, None]).sum(dim=1)
        return torch.nn.functional.normalize(sums, dim=1).cpu()


@limpet.task
def read(ctx: limpet.Context, file: str | Path) -> list[str]:
    lines = Path(file).read_text(encoding="utf-8-sig").splitlines()
    return [line.strip() for line in lines if line.strip()]


@limpet.batch(size=64, by=["model"])
def embed(ctx: limpet.BatchContext, model: str, text: list[str]) -> torch.Tensor:
    print(f"embedding a batch of {len(text)}")
    return ctx.cached(model, lambda: Encoder(model)).encode(text)  # one row for each item


@limpet.task
def closest(ctx: limpet.Context, lines: list[str], vectors: list[list[float]], count: int) -> list[list[str]]:
    """Returns the `count` pairs of lines that are most alike."""
    if len(lines) < 2:
        return []
    matrix = torch.tensor(vectors)
    scores, partners = (matrix @ matrix.T).triu(diagonal=1).max(dim=1)
    best = scores[:-1].argsort(descending=True)[:count]
    return [[lines[index], lines[partners[index]]] for index in best.tolist()]


if __name__ == "__main__":
    limpet.serve()
