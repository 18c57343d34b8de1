# shellcheck shell=bash disable=SC2154  # Settings come from common.sh.
# The images that every cluster starts with, made from the host's own packages.

# Sets sandbox_archive and worker_archive. The archives are cached, and rebuilt only when an input changes.
build_images() {
  local cache=${LIMPET_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/limpet} ingredients
  ingredients=$({
    cat "${BASH_SOURCE[0]}" "$root/tools/image.py"
    dpkg-query --show busybox-static libc6 util-linux "$(python_name)"
  } | cksum | cut -d' ' -f1)
  sandbox_archive=$cache/images-$ingredients/sandbox.tar
  worker_archive=$cache/images-$ingredients/worker.tar

  build_image "$sandbox_archive" add_busybox --name limpet.test/sandbox:1 --user 65535 \
    --entrypoint /bin/sleep --entrypoint inf
  build_image "$worker_archive" add_worker_files --name limpet.test/worker:1 \
    --env PATH=/usr/local/bin:/usr/bin:/bin --env LANG=C.UTF-8
}

# build_image ARCHIVE FILL-FUNCTION IMAGE-OPTION...
build_image() (
  local folder=$state/image
  [ ! -e "$1" ] || return 0
  umask 022
  mkdir -p "$folder" "${1%/*}"
  "$2" "$folder"
  /usr/bin/python3 "$root/tools/image.py" "$folder" "$1" "${@:3}" >/dev/null
  rm -rf "$folder"
)

add_busybox() {
  local applet
  install -D "$(command -v busybox)" "$1/bin/busybox"
  for applet in $(busybox --list | grep -vx busybox); do ln -s busybox "$1/bin/$applet"; done
}

add_worker_files() {
  local python library
  python=$(python_name)
  library=/usr/lib/$python
  add_busybox "$1"
  install -d -m 1777 "$1/tmp"
  mkdir "$1/etc" "$1/root"
  echo 'root:x:0:0:root:/root:/bin/sh' >"$1/etc/passwd"
  echo 'root:x:0:' >"$1/etc/group"

  tar -c -C / --exclude __pycache__ --exclude 'config-3.*' --exclude sitecustomize.py --exclude test \
    "${library#/}" | tar -x -C "$1"
  # Debian's busybox has no flock.
  cp --parents "/usr/bin/$python" /usr/bin/flock "$1"
  ln -s "$python" "$1/usr/bin/python3"
  ldd "/usr/bin/$python" /usr/bin/flock "$library"/lib-dynload/*.so |
    awk '/^\t/ { for (i = 1; i <= NF; i++) if ($i ~ /^\//) print $i }' | sort -u |
    xargs cp --dereference --parents --target-directory "$1"
  # An image keeps no file times, so bytecode that is checked against them would never be used.
  /usr/bin/python3 -m compileall -q -j 0 --invalidation-mode unchecked-hash -s "$1" -p / "$1$library"
}

python_name() { basename "$(readlink -f /usr/bin/python3)"; }

load_images() {
  local archive node
  for archive in "$@"; do
    [ -f "$archive" ] || fail "there is no image archive at $archive"
  done
  for node in "${nodes[@]}"; do
    require_power "$node"
    wait_for 60 "containerd on $node" test -S "$(containerd_socket "$node")"
    for archive in "$@"; do
      node_ctr "$node" images import "$archive" >/dev/null || fail "could not load $archive into $node"
    done
  done
}

# tag_image IMAGE NAME
tag_image() {
  local node
  for node in "${nodes[@]}"; do node_ctr "$node" images tag --force "$1" "$2" >/dev/null; done
}
