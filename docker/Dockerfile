# ghostfem with the FEniCSx reference and MPI. Build it from the repository's root:
#   docker build -f docker/Dockerfile -t ghostfem .
ARG BASE=debian:trixie-slim
FROM ${BASE}

# dolfinx compiles forms as it runs (gcc, headers), and OSMesa renders with no display. The tests call make.
# Debian's Python only runs the installer of conda-forge's packages.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev make python3-venv libgl1 libgomp1 libosmesa6 \
    && rm -rf /var/lib/apt/lists/*

ENV PATH=/opt/venv/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
WORKDIR /opt/ghostfem
# FEniCSx and the other dependencies have layers of their own, which a change of the source leaves alone.
# Behind a proxy that signs its own certificates, add: --secret id=ca,src=/path/to/bundle.pem
COPY conda-forge.txt ./
COPY scripts/fenicsx_venv.sh scripts/conda_install.py scripts/
RUN --mount=type=secret,id=ca \
    if [ -s /run/secrets/ca ]; then export PIP_CERT=/run/secrets/ca SSL_CERT_FILE=/run/secrets/ca; fi \
    && XDG_CACHE_HOME=/tmp/cache bash scripts/fenicsx_venv.sh /opt/venv /usr/bin/python3 \
    && rm -rf /tmp/cache

COPY pyproject.toml constraints.txt ./
RUN --mount=type=secret,id=ca \
    if [ -s /run/secrets/ca ]; then export PIP_CERT=/run/secrets/ca; fi \
    && python -c "import tomllib; project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
print(*project['dependencies'], *project['optional-dependencies']['dev'], sep='\n')" > /tmp/requirements.txt \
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
