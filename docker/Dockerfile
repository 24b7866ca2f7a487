# ghostfem with the FEniCSx reference and MPI. Build it from the repository's root:
#   docker build -f docker/Dockerfile -t ghostfem .
ARG BASE=debian:trixie-slim
FROM ${BASE}

# dolfinx compiles forms as it runs (gcc, headers), gmsh links to GLU and X, and OSMesa renders with no display.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv \
        libgl1 libglu1-mesa libgomp1 libosmesa6 libxcursor1 libxft2 libxinerama1 \
    && rm -rf /var/lib/apt/lists/*

ENV PATH=/opt/venv/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
WORKDIR /opt/ghostfem
COPY . .
# Behind a proxy that signs its own certificates, add: --secret id=ca,src=/path/to/bundle.pem
RUN --mount=type=secret,id=ca \
    if [ -s /run/secrets/ca ]; then export PIP_CERT=/run/secrets/ca; fi \
    && python3 -m venv /opt/venv \
    && pip install --no-cache-dir -c constraints.txt ".[reference,dev]" \
    && rm -rf build ./*.egg-info \
    && chmod -R a+rX . \
    && useradd --uid 1000 --no-create-home --home-dir /tmp ghostfem \
    && install -d -o ghostfem -m 1777 /work /work/results

# Caches go to /tmp, so that the image also runs as the owner of a mounted folder (--user).
ENV HOME=/tmp \
    NUMBA_CACHE_DIR=/tmp/numba \
    LANG=C.UTF-8 \
    OPENBLAS_NUM_THREADS=1 \
    VTK_DEFAULT_OPENGL_WINDOW=vtkOSOpenGLRenderWindow
USER ghostfem
# Results go to results/ by default: mount a folder at /work/results.
WORKDIR /work
CMD ["ghostfem", "--help"]
