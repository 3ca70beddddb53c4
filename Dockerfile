# docker build -t alft .
# docker run --gpus all --ipc=host -v "$PWD:/workspace" --user "$(id -u)" alft alft train experiment=gsm8k
# CUDA 13 needs NVIDIA's driver 580 or later on the host.
FROM nvidia/cuda:13.0.2-devel-ubuntu24.04

# Triton compiles at run time, with a C compiler and Python's headers.
# Ubuntu drops old builds from its archive, so exact package versions would soon fail to install.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends build-essential python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 10001 alft \
    && install --directory --owner alft /workspace \
    && python3 -m venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH

# Dependencies come first, so that a change to the code does not install them again.
WORKDIR /opt/alft
COPY pyproject.toml constraints.txt ./
RUN python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' > requirements.txt \
    && pip install --no-cache-dir --constraint constraints.txt --requirement requirements.txt

# Such as --build-arg 'EXTRA=trl[vllm]'. vLLM needs a torch of its own choice, so no constraints.
ARG EXTRA=""
# hadolint ignore=DL3013
RUN if [ -n "$EXTRA" ]; then pip install --no-cache-dir --requirement requirements.txt "$EXTRA"; fi

COPY README.md LICENSE ./
COPY alft alft
COPY launch launch
RUN pip install --no-cache-dir --no-deps .

# Runs and caches go to the mounted folder, whichever user the container is given.
USER 10001
ENV HOME=/workspace USER=alft
WORKDIR /workspace
CMD ["alft", "--help"]
