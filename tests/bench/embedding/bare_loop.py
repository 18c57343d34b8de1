"""Prints the sentences a second of a bare loop over batches. Usage: bare_loop.py MODEL COUNT"""

import sys
import time

import model

encoder = model.load(sys.argv[1])
texts = model.sentences(int(sys.argv[2]))
for _ in range(2):
    encoder.encode(texts[: model.BATCH_SIZE])
began = time.perf_counter()
for start in range(0, len(texts), model.BATCH_SIZE):
    encoder.encode(texts[start : start + model.BATCH_SIZE])
print(len(texts) / (time.perf_counter() - began))
