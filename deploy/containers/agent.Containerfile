# The agent, without solvers or gRPC. Build it from the root of the clone.
# The base needs Python 3.11 or later with venv, and useradd.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
COPY . /src
RUN /src/deploy/containers/install-agent.sh /opt/edgeagent

FROM ${BASE_IMAGE}
COPY --from=build /opt/edgeagent /opt/edgeagent
COPY deploy/containers/agent_health.py /opt/edgeagent/health.py
ENV PATH=/opt/edgeagent/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    EDGEAGENT_CONFIG=/etc/edgeagent/agent.yaml
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin edgeagent \
 && install -d -m 700 -o edgeagent -g edgeagent /var/lib/edgeagent
USER 10001:10001
HEALTHCHECK --interval=30s --timeout=10s --start-period=30s CMD ["python", "/opt/edgeagent/health.py"]
ENTRYPOINT ["edgeagent"]
CMD ["--config", "/etc/edgeagent/agent.yaml"]
