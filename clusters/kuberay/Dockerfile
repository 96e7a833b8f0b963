# From the project's folder:  docker build -f clusters/kuberay/Dockerfile -t YOUR_REGISTRY/rayrank .
FROM rayproject/ray:2.61.0-py311

COPY --chown=ray pyproject.toml README.md /tmp/source/
COPY --chown=ray rayrank /tmp/source/rayrank
RUN pip install --no-cache-dir 'ray==2.61.0' /tmp/source && rm -r /tmp/source

ENV RAY_USAGE_STATS_ENABLED=0
