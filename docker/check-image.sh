#!/usr/bin/env bash
# Builds the image and runs the two-rank cross-check inside it: with Docker if an engine answers, else with buildah.
#
#   docker/check-image.sh [FOLDER]      results go to FOLDER/crosscheck (default: results/image)
#
# IMAGE names the image, BASE replaces its Debian 13 base, and PIP_CERT is a certificate bundle for pip.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
folder=${1:-$root/results/image}
image=${IMAGE:-ghostfem}
default_base=$(sed -n 's/^ARG BASE=//p' "$root/docker/Dockerfile")
bootstrapped_base=localhost/ghostfem-base:trixie
crosscheck=(ghostfem crosscheck bubble --ranks 2 --out /work/results/crosscheck --force --set physics.epsilon=1e-4)

build_options=(-f "$root/docker/Dockerfile" -t "$image")
if [[ -s ${PIP_CERT:-} ]]; then
    build_options+=(--secret "id=ca,src=$PIP_CERT")
fi
# buildah's default limits are more than a restricted machine may grant.
limits=(--ulimit nofile=1024:1024 --ulimit nproc=4096:4096)

container='' scratch=''
clean_up() {
    if [[ $container ]]; then buildah rm "$container" >/dev/null; fi
    if [[ $scratch ]]; then rm -rf --one-file-system "$scratch"; fi
}
trap clean_up EXIT

fail() {
    echo "error: $1" >&2
    exit 1
}

# The container runs as the caller, so that the results are the caller's. For root, it runs as the image's own user.
prepare_folder() {
    user=$(id -u):$(id -g)
    mkdir -p "$folder/crosscheck"
    folder=$(cd "$folder" && pwd)
    if ((EUID == 0)); then
        user=1000:1000
        chown "$user" "$folder/crosscheck"
    fi
    volume=$folder/crosscheck:/work/results/crosscheck
}

bootstrap_base() {
    if ! command -v debootstrap >/dev/null || ((EUID != 0)); then
        fail "no registry has $default_base. Set BASE to a Debian 13 image, or run as root with debootstrap installed."
    fi
    echo "No registry answers: making a Debian 13 base with debootstrap." >&2
    local mirror
    # shellcheck disable=SC2016  # apt expands this itself
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' 2>/dev/null | sed -n 1p) || true
    scratch=$(mktemp -d)
    debootstrap --variant=minbase --include=ca-certificates trixie "$scratch/root" ${mirror:+"$mirror"} >&2
    rm -f "$scratch"/root/var/cache/apt/archives/*.deb
    container=$(buildah from scratch)
    buildah add --quiet "$container" "$scratch/root" / >/dev/null
    buildah commit --quiet --rm "$container" "$bootstrapped_base" >/dev/null
    container=''
}

with_docker() {
    docker build "${build_options[@]}" --build-arg "BASE=${BASE:-$default_base}" "$root"
    docker run --rm --init --shm-size 1g --user "$user" --volume "$volume" "$image" "${crosscheck[@]}"
}

with_buildah() {
    local base=${BASE:-$default_base}
    if [[ -z ${BASE:-} ]] && ! buildah pull --quiet --policy missing "$base" >/dev/null 2>&1; then
        base=$bootstrapped_base
        buildah inspect --type image "$base" >/dev/null 2>&1 || bootstrap_base
    fi
    buildah build --layers --isolation chroot "${limits[@]}" "${build_options[@]}" --build-arg "BASE=$base" "$root"
    container=$(buildah from --pull-never "${limits[@]}" "$image")
    # Rootless buildah maps the container's root to the caller.
    if ((EUID != 0)); then user=0:0; fi
    buildah run --isolation chroot --user "$user" --volume "$volume" "$container" -- "${crosscheck[@]}"
}

if docker info >/dev/null 2>&1; then
    engine=with_docker
elif command -v buildah >/dev/null; then
    engine=with_buildah
else
    fail "this needs a running Docker engine, or buildah."
fi
prepare_folder
"$engine"
compgen -G "$folder/crosscheck/*.png" >/dev/null || fail "the cross-check drew no picture."
echo "The image '$image' passed the cross-check. Its results and pictures are in $folder/crosscheck"
