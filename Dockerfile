# beacon-server and beacon, for the CPU (the default) or, with --target cuda, for NVIDIA GPUs too.
# The base must be Debian 12.
ARG BASE_IMAGE=docker.io/library/debian:12-slim

FROM ${BASE_IMAGE} AS toolchain
SHELL ["/bin/bash", "-o", "pipefail", "-c"]
WORKDIR /src
COPY requirements/debian-build.txt requirements/python-build.txt requirements/
RUN apt-get update \
    && xargs -a requirements/debian-build.txt apt-get install -y --no-install-recommends \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/venv
# The programs find LibTorch by its path, so it has the same one in every stage.
ENV CC=clang-22 CXX=clang++-22 PIP_TARGET=/opt/beacon PIP_NO_CACHE_DIR=1
# The release of CUDA that the pinned LibTorch was built for.
ENV TORCH_CUDA=13.0.3

FROM toolchain AS build-cpu
# LibTorch's CPU half links these two CUDA libraries, and needs nothing else of the wheel's.
RUN /opt/venv/bin/pip install --no-compile --no-deps -r requirements/python-build.txt \
    && /opt/venv/bin/pip install --no-compile "cuda-toolkit[cudart,cupti]==${TORCH_CUDA}"
COPY . .
RUN deploy/image/build cpu

FROM toolchain AS build-cuda
COPY requirements/debian-cuda.txt requirements/python-cuda.txt requirements/
RUN apt-get update \
    && xargs -a requirements/debian-cuda.txt apt-get install -y --no-install-recommends \
    && rm -rf /var/lib/apt/lists/* \
    && /opt/venv/bin/pip install --no-compile -r requirements/python-cuda.txt
COPY . .
RUN deploy/image/build cuda

FROM ${BASE_IMAGE} AS runtime
# OpenMP sizes its busy-waiting by the node's CPUs, and would spend the pod's quota on it.
ENV OMP_WAIT_POLICY=PASSIVE
EXPOSE 50051 9464
ENTRYPOINT ["beacon-server"]

FROM runtime AS cuda
COPY --from=build-cuda /packages /usr/local/share/beacon/packages
RUN apt-get update \
    && xargs -a /usr/local/share/beacon/packages apt-get install -y --no-install-recommends \
    && apt-get clean && rm -rf /var/lib/apt/lists/*
COPY --from=build-cuda /image /
# Where Kubernetes' device plugins put the driver, and what the NVIDIA runtime is to expose.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64 NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 65532:65532

FROM runtime AS cpu
COPY --from=build-cpu /packages /usr/local/share/beacon/packages
RUN apt-get update \
    && xargs -a /usr/local/share/beacon/packages apt-get install -y --no-install-recommends \
    && apt-get clean && rm -rf /var/lib/apt/lists/*
COPY --from=build-cpu /image /
USER 65532:65532
