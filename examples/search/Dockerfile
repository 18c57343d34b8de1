FROM python:3.12-slim
# For an NVIDIA GPU: --build-arg RUNTIME='onnxruntime-gpu[cuda,cudnn]'
ARG RUNTIME=onnxruntime
COPY requirements.txt /app/
RUN sed -i "s/^onnxruntime/$RUNTIME/" /app/requirements.txt && pip install --no-cache-dir -r /app/requirements.txt
COPY search.py /app/
