FROM python:3.12-slim
# PyPI's PyTorch runs on an NVIDIA GPU, or else on the CPU.
RUN pip install --no-cache-dir torch==2.13.0 transformers==5.27.1
COPY embed.py questions.txt /app/
