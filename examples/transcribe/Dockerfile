FROM python:3.12-slim
RUN apt-get update && apt-get install -y --no-install-recommends espeak-ng ffmpeg && rm -rf /var/lib/apt/lists/*
# PyPI's PyTorch runs on an NVIDIA GPU, or else on the CPU.
RUN pip install --no-cache-dir torch==2.13.0 transformers==5.27.1
COPY subtitles.py transcribe.py /app/
