"""Limpet's handler for the same work. Usage: handler.py MODEL"""

import sys

import model

import limpet

encoder = model.load(sys.argv[1])


@limpet.batch(size=model.BATCH_SIZE)
def encode(ctx, text):
    return encoder.encode(text)


limpet.serve()
