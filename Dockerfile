FROM python:3.12-slim

RUN useradd --create-home --uid 10001 robustam && install -d -o robustam /data
COPY . /src
RUN pip install --no-cache-dir -c /src/constraints.txt /src && rm -r /src

USER robustam
ENV ROBUSTAM_DATA_DIR=/data ROBUSTAM_HOST=0.0.0.0
# Kernels serve only the kind of processor that compiled them. A new volume starts with the
# builder's, and keeps what any other kind compiles at its first start.
ENV NUMBA_CACHE_DIR=/data/kernels
RUN python -c "from solvers.warm_up import warm_up; warm_up()"

VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --start-period=30s \
    CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/healthz')"]
ENTRYPOINT ["robustam"]
CMD ["serve"]
