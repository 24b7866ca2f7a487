# From the repository's root:
#   mkdir -p results && export GHOSTFEM_USER="$(id -u):$(id -g)"
#   docker compose -f docker/compose.yaml run --rm run          # or crosscheck, or test
# Arguments after the service's name replace its `command`. check-image.sh reads the services, so keep each key on a line.
name: ghostfem

x-ghostfem: &ghostfem
  image: ghostfem
  pull_policy: build  # the image is made here, and one of this name in a registry is a stranger's
  build:
    context: ..
    dockerfile: docker/Dockerfile
  user: ${GHOSTFEM_USER:-1000:1000}
  init: true
  shm_size: 1gb  # MPI ranks talk through shared memory
  volumes:
    - ../results:/work/results

services:
  run:
    <<: *ghostfem
    entrypoint: [ghostfem, run]
    command: [bubble]

  crosscheck:
    <<: *ghostfem
    entrypoint: [ghostfem, crosscheck]
    command: [bubble, --ranks, "2"]

  test:
    <<: *ghostfem
    working_dir: /opt/ghostfem
    # With CI set, the reference's tests may not be skipped.
    environment: [CI=true]
    entrypoint: [pytest, -p, "no:cacheprovider"]
    command: [-q, -n, "2", --dist, worksteal]
