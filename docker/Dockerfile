# ghostfem with the FEniCSx reference and MPI. Build it from the repository's root:
#   docker build -f docker/Dockerfile -t ghostfem .
ARG BASE=debian:trixie-slim
# The dolfinx wheel is built for x86_64 alone, so other machines emulate that.
ARG PLATFORM=linux/amd64
FROM --platform=${PLATFORM} ${BASE}

# dolfinx compiles forms as it runs (gcc, headers), gmsh links to GLU and X, and OSMesa renders with no display.
# The tests call make.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev make python3-dev python3-venv \
        libgl1 libglu1-mesa libgomp1 libosmesa6 libxcursor1 libxft2 libxinerama1 \
    && rm -rf /var/lib/apt/lists/*

ENV PATH=/opt/venv/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
WORKDIR /opt/ghostfem
# The dependencies have a layer of their own, which a change of the source leaves alone.
# Behind a proxy that signs its own certificates, add: --secret id=ca,src=/path/to/bundle.pem
COPY pyproject.toml constraints.txt ./
RUN --mount=type=secret,id=ca \
    if [ -s /run/secrets/ca ]; then export PIP_CERT=/run/secrets/ca; fi \
    && python3 -m venv /opt/venv \
    && python -c "import tomllib; project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
print(*sum(project['optional-dependencies'].values(), project['dependencies']), sep='\n')" > /tmp/requirements.txt \
    && pip install --no-cache-dir -c constraints.txt -r /tmp/requirements.txt \
    && rm /tmp/requirements.txt

COPY . .
RUN pip install --no-cache-dir --no-deps --no-build-isolation . \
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
