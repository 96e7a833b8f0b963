# From the project's folder:  docker build -f clusters/kuberay/Dockerfile -t YOUR_REGISTRY/rayrank .
FROM rayproject/ray:2.61.0-py311

# A kernel is compiled for one kind of processor, and the nodes' may differ from the builder's.
# This kind is any x86 with AVX2. For Arm or an older x86, build with --build-arg CPU=generic.
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES="" RAY_USAGE_STATS_ENABLED=0

COPY --chown=ray pyproject.toml README.md /tmp/source/
COPY --chown=ray rayrank /tmp/source/rayrank
RUN pip install --no-cache-dir 'ray==2.61.0' /tmp/source && rm -r /tmp/source
RUN rayrank compile
