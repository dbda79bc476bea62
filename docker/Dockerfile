# Build from the repository's root: docker build -f docker/Dockerfile -t disco-agents .
FROM python:3.12-slim AS build
WORKDIR /source
COPY LICENSE README.md pyproject.toml setup.cfg ./
COPY disco_agents disco_agents
RUN python -m venv /opt/disco && /opt/disco/bin/pip install --no-cache-dir .

FROM python:3.12-slim
COPY --from=build /opt/disco /opt/disco
RUN useradd --uid 10001 --create-home --home-dir /var/lib/disco disco
ENV PATH=/opt/disco/bin:$PATH
USER 10001
EXPOSE 6653 8080
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8080); c.request('GET', '/v1/health'); exit(c.getresponse().status != 200)"]
ENTRYPOINT ["disco"]
CMD ["run", "/run/secrets/disco.yaml"]
