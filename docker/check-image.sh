#!/usr/bin/env bash
# Builds the image, with Docker if an engine answers and else with buildah. Inside it, runs the cone's cross-check on two
# ranks, and then the command of each service of the compose file.
#
#   docker/check-image.sh [FOLDER]      results go to a new folder in FOLDER (default: results/image)
#
# IMAGE names the image, BASE replaces its Debian 13 base, and PIP_CERT is a certificate bundle for the downloads.
# SERVICES names the services to run, if not all.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
folder=${1:-$root/results/image}
image=${IMAGE:-ghostfem}
default_base=$(sed -n 's/^ARG BASE=//p' "$root/docker/Dockerfile")
bootstrapped_base=localhost/ghostfem-base:trixie
compose=$root/docker/compose.yaml
services=${SERVICES-$(sed -n '/^services:/,$ s/^  \([a-z]*\):$/\1/p' "$compose")}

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
    mkdir -p "$folder"
    folder=$(mktemp -d "$(cd "$folder" && pwd)/run-XXXX")
    chmod a+rx "$folder"
    if ((EUID == 0)); then
        user=1000:1000
        chown "$user" "$folder"
    fi
    volume=$folder:/work/results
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

build_with_docker() {
    docker build "${build_options[@]}" --build-arg "BASE=${BASE:-$default_base}" "$root"
}

build_with_buildah() {
    local base=${BASE:-$default_base}
    if [[ -z ${BASE:-} ]] && ! buildah pull --quiet --policy missing "$base" >/dev/null 2>&1; then
        base=$bootstrapped_base
        buildah inspect --type image "$base" >/dev/null 2>&1 || bootstrap_base
    fi
    buildah build --layers --isolation chroot "${limits[@]}" "${build_options[@]}" --build-arg "BASE=$base" "$root"
    container=$(buildah from --pull-never "${limits[@]}" "$image")
    # Rootless buildah maps the container's root to the caller.
    if ((EUID != 0)); then user=0:0; fi
}

# Each takes a working folder and a command.
run_with_docker() {
    docker run --rm --init --shm-size 1g --user "$user" --volume "$volume" --workdir "$1" "$image" "${@:2}"
}

run_with_buildah() {
    buildah run --isolation chroot --user "$user" --volume "$volume" --workingdir "$1" "$container" -- "${@:2}"
}

# The words of one key of a service. Each such key is on one line, and no word has a space or a comma.
words_of() {
    sed -n "/^  $1:/,/^\$/ s/^    $2: //p" "$compose" | tr -d '[]",'
}

run_service() {
    local place words
    place=$(words_of "$1" working_dir)
    read -ra words <<<"env $(words_of "$1" environment) $(words_of "$1" entrypoint) $(words_of "$1" command)"
    [[ $(words_of "$1" entrypoint) ]] || fail "the compose file has no service '$1' with an entrypoint."
    echo "The service '$1': ${words[*]:1}"
    "run_with_$engine" "${place:-/work}" "${words[@]}"
}

if docker info >/dev/null 2>&1; then
    engine=docker
elif command -v buildah >/dev/null; then
    engine=buildah
else
    fail "this needs a running Docker engine, or buildah."
fi
prepare_folder
"build_with_$engine"
"run_with_$engine" /work ghostfem crosscheck conical-pore --ranks 2
[[ -s $folder/conical-pore-crosscheck/crosscheck.png ]] || fail "the cross-check drew no picture."
for service in $services; do
    run_service "$service"
done
echo "The image '$image' passed. The results and pictures are in $folder"
