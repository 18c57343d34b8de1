"""Fine-tunes a text encoder to classify support tickets, and resumes from its last epoch on any worker."""

from __future__ import annotations

import csv
import os
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import DataLoader
from tqdm import tqdm
from transformers import AutoModelForSequenceClassification, AutoTokenizer, pipeline

import limpet

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
Row = dict[str, str]


def read_rows(data: Path, split: str) -> list[Row]:
    with data.open(newline="", encoding="utf-8-sig") as file:
        rows = [row for row in csv.DictReader(file) if row["split"] == split]
    if not rows:
        raise limpet.Fatal(f"{data.name} has no rows whose split is {split}")
    return rows


def make_batch(tokenizer: Any, label_ids: dict[str, int], rows: list[Row]) -> Any:
    """Tokenizes and labels a batch of rows. It runs in the DataLoader's worker processes."""
    batch = tokenizer([row["text"] for row in rows], padding=True, truncation=True, return_tensors="pt")
    batch["labels"] = torch.tensor([label_ids[row["label"]] for row in rows])
    return batch


def checkpoint_file(ctx: limpet.Context, epoch: int) -> Path:
    return ctx.workspace / f"epoch-{epoch}.pt"


def save(ctx: limpet.Context, network: Any, optimizer: Any, losses: list[float]) -> None:
    """Saves the weights to a file, and then a Limpet checkpoint, with which the workspace is stored."""
    epoch = len(losses)
    torch.save({"network": network.state_dict(), "optimizer": optimizer.state_dict()}, checkpoint_file(ctx, epoch))
    ctx.checkpoint({"losses": losses})
    checkpoint_file(ctx, epoch - 1).unlink(missing_ok=True)


def restore(ctx: limpet.Context, network: Any, optimizer: Any) -> list[float]:
    """Loads the last finished epoch, if there is one. Returns the loss of each epoch up to it."""
    checkpoint = ctx.restore()
    if checkpoint is None:
        return []
    losses: list[float] = checkpoint["losses"]
    saved = torch.load(checkpoint_file(ctx, len(losses)), map_location="cpu")
    network.load_state_dict(saved["network"])
    optimizer.load_state_dict(saved["optimizer"])
    print(f"resuming after epoch {len(losses)}")
    return losses


@limpet.task(convert=True)
def train(ctx: limpet.Context, model: str, data: Path, epochs: int, learning_rate: float) -> dict[str, object]:
    """Fine-tunes `model`, a directory or a name on the Hugging Face Hub, into `tuned` in the workspace."""
    rows = read_rows(data, "train")
    labels = sorted({row["label"] for row in rows})
    label_ids = {label: number for number, label in enumerate(labels)}

    # The model is not in ctx.cached: training changes the weights, and the next run needs the original ones.
    torch.manual_seed(0)
    tokenizer = AutoTokenizer.from_pretrained(model)
    network = AutoModelForSequenceClassification.from_pretrained(
        model, id2label=dict(enumerate(labels)), label2id=label_ids
    )
    network.get_input_embeddings().requires_grad_(False)  # the data has too few words to improve these
    network.to(DEVICE).train()
    optimizer = torch.optim.AdamW(network.parameters(), lr=learning_rate, fused=True)
    collate = partial(make_batch, tokenizer, label_ids)
    loader = DataLoader(rows, batch_size=8, shuffle=True, num_workers=2, collate_fn=collate)

    print(f"training on {DEVICE}, in process {os.getpid()}")
    losses = restore(ctx, network, optimizer)
    for epoch in range(len(losses) + 1, epochs + 1):
        torch.manual_seed(epoch)  # so that a resumed run shuffles like an uninterrupted one
        total_loss = 0.0
        for batch in tqdm(loader, desc=f"epoch {epoch}"):
            loss = network(**batch.to(DEVICE)).loss
            loss.backward()
            optimizer.step()
            optimizer.zero_grad()
            total_loss += loss.item()
        losses.append(round(total_loss / len(loader), 4))
        save(ctx, network, optimizer, losses)
        ctx.progress(epoch, epochs)
        print(f"saved epoch {epoch}, with a loss of {losses[-1]}")

    network.save_pretrained(ctx.workspace / "tuned")
    tokenizer.save_pretrained(ctx.workspace / "tuned")
    return {"device": DEVICE, "losses": losses}


@limpet.task(convert=True)
def evaluate(ctx: limpet.Context, data: Path) -> dict[str, int]:
    """Evaluates the saved model on the held-out test rows."""
    rows = read_rows(data, "test")
    classify = pipeline("text-classification", model=str(ctx.workspace / "tuned"), device=DEVICE)
    answers = classify([row["text"] for row in rows], truncation=True)
    return {"correct": sum(answer["label"] == row["label"] for answer, row in zip(answers, rows)), "of": len(rows)}


if __name__ == "__main__":
    limpet.serve()
