#!/usr/bin/env bash
# Builds the image, and runs the main job in it on two ranks. Set ENGINE to choose the engine.
# With the argument "base", imports a debootstrap root under the base image's name instead.
set -euo pipefail
cd "$(dirname "$0")/.."
base=$(sed -n 's/^FROM //p' docker/Dockerfile)
suite=trixie # The release that FROM names.
out=results/image

fail() {
  echo "$*" >&2
  exit 1
}

# Slower than the defaults, but needs no overlay mounts or OCI runtime, which containers often lack.
buildah() {
  BUILDAH_ISOLATION=${BUILDAH_ISOLATION:-chroot} \
    command buildah --storage-driver "${STORAGE_DRIVER:-vfs}" "$@"
}

# Being on PATH is not enough: docker may be a client with no engine.
working_engine() {
  local name
  for name in ${ENGINE:-docker podman buildah}; do
    if "$name" info >/dev/null 2>&1; then
      echo "$name"
      return
    fi
  done
  return 1
}

clean_up() {
  [ -z "$container" ] || buildah rm "$container" >/dev/null
  # An interrupted debootstrap can leave /proc mounted in its root.
  mountpoint -q "$scratch/root/proc" 2>/dev/null && umount "$scratch/root/proc"
  rm -rf "$scratch"
}

import_base() {
  if [ "$(id -u)" != 0 ] || ! command -v debootstrap >/dev/null; then
    fail "Importing $base needs root and debootstrap."
  fi
  local root=$scratch/root
  debootstrap --variant=minbase "$suite" "$root" ${DEBIAN_MIRROR:+"$DEBIAN_MIRROR"}
  # The downloads, and what debootstrap copied from the host.
  rm -f "$root"/var/cache/apt/archives/*.deb "$root"/etc/{hostname,resolv.conf}
  tar -C "$root" --exclude './dev/*' -cf "$scratch/root.tar" .
  if [ "$engine" = buildah ]; then
    container=$(buildah from scratch)
    buildah add --quiet "$container" "$scratch/root.tar" /
    buildah commit --quiet "$container" "$base"
  else
    "$engine" import "$scratch/root.tar" "$base"
  fi
}

build() {
  local flags=(-f docker/Dockerfile -t nondiv)
  # As secrets, so that neither the layers nor the history keep them.
  if [ -n "${PIP_CERT:-}" ]; then
    flags+=(--secret "id=pip_cert,src=$PIP_CERT")
  fi
  if [ -n "${PIP_INDEX_URL:-}" ]; then
    printf %s "$PIP_INDEX_URL" >"$scratch/index"
    flags+=(--secret "id=pip_index_url,src=$scratch/index")
  fi
  # Unlike Docker, these may ask the registry for a newer base even when they have one.
  if [ "$engine" != docker ] && "$engine" inspect --type image "$base" >/dev/null 2>&1; then
    flags+=(--pull-never)
  fi
  "$engine" build "${flags[@]}" . ||
    fail "The build failed. If $base could not be pulled, run as root: bash scripts/image.sh base"
}

in_image() {
  if [ "$engine" = buildah ]; then
    buildah run "$container" -- "$@"
  else
    "$engine" run --rm --shm-size=1g nondiv "$@"
  fi
}

run_job() {
  local file job='mpirun -n 2 nondiv run experiment2 --tol 1e-2 --out experiment2'
  [ "$engine" != buildah ] || container=$(buildah from --pull-never --shm-size=1g nondiv)
  # Through a pipe, because the image's user may not be able to write to a folder of the host.
  in_image sh -c "id >&2 && $job >&2 && tar -C experiment2 -cf - ." </dev/null >"$scratch/out.tar"
  rm -rf "$out"
  mkdir -p "$out"
  tar -C "$out" --no-same-owner -xf "$scratch/out.tar"
  for file in history.csv u.png; do
    [ -s "$out/$file" ] || fail "The job did not write $file."
  done
  echo "The results are in $out."
}

case "$*" in "" | base) ;; *) fail "Usage: scripts/image.sh [base]" ;; esac
case "${ENGINE:-}" in "" | docker | podman | buildah) ;; *) fail "ENGINE must be docker, podman or buildah." ;; esac
engine=$(working_engine) ||
  fail "Found no working engine; tried \"info\" with: ${ENGINE:-docker podman buildah}. On Debian: sudo apt-get install buildah"
echo "Using $engine"
container=
scratch=$(mktemp -d)
trap clean_up EXIT

if [ "$*" = base ]; then
  import_base
else
  build
  run_job
fi
