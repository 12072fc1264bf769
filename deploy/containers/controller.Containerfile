# The controller and the `edgemarket` command. Build it from the root of the clone.
# The base needs Python 3.11 or later with venv, and useradd.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
COPY . /src
RUN python3 -m venv /opt/edgemarket \
 && /opt/edgemarket/bin/pip install --no-cache-dir --constraint /src/constraints.txt '/src[postgres,dask]' \
 # Layers keep times to the second, and numba drops its cache if a source file's time differs.
 && find /opt/edgemarket/lib/*/site-packages/controlplane -name '*.py' -exec touch --date=@1700000000 {} + \
 && /opt/edgemarket/bin/python -m compileall -q /opt/edgemarket/lib/*/site-packages/controlplane

FROM ${BASE_IMAGE}
COPY --from=build /opt/edgemarket /opt/edgemarket
COPY deploy/containers/controller_health.py /opt/edgemarket/health.py
ENV PATH=/opt/edgemarket/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    NUMBA_CACHE_DIR=/var/cache/edgemarket \
    EDGEMARKET_CONFIG=/srv/edgemarket/controller/edgemarket.yaml
# One solve compiles the pricing solver. The cache must be writable by whichever user runs the
# image, since numba reads no other, and compiles again on another kind of processor.
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin edgemarket \
 && install -d -m 700 -o edgemarket -g edgemarket /srv/edgemarket/data/controller \
 && mkdir "$NUMBA_CACHE_DIR" \
 && edgemarket generate pricing --binding 0.5 --bidders 2 > /tmp/warm.yaml \
 && edgemarket plan /tmp/warm.yaml > /dev/null \
 && rm /tmp/warm.yaml \
 && chmod -R a+rwX "$NUMBA_CACHE_DIR"
VOLUME /var/cache/edgemarket
USER 10001:10001
EXPOSE 7411 7412
HEALTHCHECK --interval=15s --timeout=10s --start-period=60s CMD ["python", "/opt/edgemarket/health.py"]
ENTRYPOINT ["edgemarket"]
CMD ["serve", "--config", "/srv/edgemarket/controller/edgemarket.yaml"]
