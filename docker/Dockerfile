# From the repository's root: docker build -f docker/Dockerfile -t nondiv .
FROM debian:13.1-slim

# A compiler for DOLFINx's forms, and OSMesa for drawing without a display.
RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates gcc libc6-dev libosmesa6 python3-dev python3-venv \
 && rm -rf /var/lib/apt/lists/*

ENV PATH=/opt/venv/bin:/usr/sbin:/usr/bin:/sbin:/bin
ENV OPENBLAS_NUM_THREADS=1
ENV OMP_NUM_THREADS=1
ENV VTK_DEFAULT_OPENGL_WINDOW=vtkOSOpenGLRenderWindow
# Under /tmp, so that the image also works for any --user.
ENV XDG_CACHE_HOME=/tmp/cache
ENV MPLCONFIGDIR=/tmp/cache/matplotlib

COPY pyproject.toml constraints.txt README.md LICENSE /opt/nondiv/
COPY nondiv /opt/nondiv/nondiv
COPY demos /opt/nondiv/demos
# The secrets are optional: the host's pip settings, for a mirror or a proxy with its own certificate.
RUN --mount=type=secret,id=pip_cert --mount=type=secret,id=pip_index_url \
    if [ -s /run/secrets/pip_cert ]; then export PIP_CERT=/run/secrets/pip_cert; fi \
 && if [ -s /run/secrets/pip_index_url ]; then export PIP_INDEX_URL="$(cat /run/secrets/pip_index_url)"; fi \
 && python3 -m venv /opt/venv \
 && pip install --no-cache-dir -c /opt/nondiv/constraints.txt "/opt/nondiv[fenicsx,pyvista]" \
 && useradd --create-home --uid 1000 nondiv \
 && install -d -o nondiv /results

USER nondiv
WORKDIR /results
VOLUME /results
CMD ["nondiv", "run", "experiment2", "--tol", "1e-2", "--out", "experiment2"]
