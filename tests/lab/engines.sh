# shellcheck shell=bash disable=SC2016,SC2154
# How tests/lab/lab starts each kind of engine. The quoted scripts are for an inner shell.

add_host() { # node
  mkdir "$LAB_DIR/n$1"
  ip netns add "$LAB-n$1"
}

connect() { # node, and a process if it has made its own namespace
  if (($# > 1)); then ip netns delete "$LAB-n$1" && ip netns attach "$LAB-n$1" "$2"; fi
  ip -n "$LAB-hub" link add "to-n$1" up master lan type veth peer name eth0 netns "$LAB-n$1"
  ip -n "$LAB-n$1" -batch - <<END
link set lo up
link set eth0 up
address add $HUB$1/24 dev eth0
END
}

start_docker() {
  local dir=$LAB_DIR/n$1 certs=$LAB_DIR/certs
  add_host "$1" && connect "$1"
  local config='{}'
  # Docker 29 stores images in containerd by default, so on 26 and 28 the plain engine does too.
  [[ -n $engine_root && $1 == 4 ]] && config='{"features": {"containerd-snapshotter": true}}'
  echo "$config" >"$dir/daemon.json"
  local flags=(--config-file "$dir/daemon.json" --data-root "$dir/data" --pidfile "$dir/pid"
    --host "unix://$dir/sock" --insecure-registry "$HUB/32" --dns "$HUB" --cgroup-parent "/$LAB-n$1"
    --shutdown-timeout 1)
  case $1 in
    1) flags+=(--host "tcp://${HUB}1:2376" --tlsverify --tlscacert "$certs/ca.pem"
      --tlscert "$certs/server.pem" --tlskey "$certs/server-key.pem") ;;
    3) flags+=(--node-generic-resource gpu=first --node-generic-resource gpu=second) ;;
  esac
  # Saved, so that restart-engine can start it again.
  printf '%q ' nsenter "--net=/run/netns/$LAB-n$1" setsid -f unshare --mount --uts bash -ec '
    hostname "$1"
    if [[ -n $2 ]]; then mount --bind "$2/etc" /etc && mount --bind "$2/usr" /usr; fi
    mount -t tmpfs tmpfs /run
    mount --make-rshared /
    PATH=/usr/sbin:/usr/bin exec dockerd "${@:3}"' - "n$1" "$engine_root" "${flags[@]}" >"$dir/start"
  bash "$dir/start" &>"$dir/log" </dev/null
}

start_podman() {
  local dir=$LAB_DIR/n$1
  add_host "$1" && connect "$1"
  # Its default limits may be above this machine's, and there is no systemd.
  cat >"$dir/containers.conf" <<END
[containers]
default_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]
[network]
network_backend = "netavark"
network_config_dir = "$dir/networks"
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
END
  printf '[[registry]]\nlocation = "%s"\ninsecure = true\n' "$HUB" >"$dir/registries.conf"
  CONTAINERS_CONF=$dir/containers.conf CONTAINERS_REGISTRIES_CONF=$dir/registries.conf \
    inside "n$1" setsid -f unshare --mount --uts bash -ec '
    hostname "$1"
    mkdir -p /var/lib/containers
    for place in /run /dev/shm /var/lib/containers; do mount -t tmpfs tmpfs "$place"; done
    mount --make-rshared /
    echo $$ >"$2/pid"
    exec podman --root "$2/data" system service --time=0 "unix://$2/sock"' - "n$1" "$dir" &>"$dir/log" </dev/null
}

# As nobody. Its network is a namespace of its own user's, which `connect` then joins to the hub.
start_rootless() {
  local dir=$LAB_DIR/n$1
  add_host "$1"
  chmod o+x "$LAB_DIR" && chown nobody "$dir"
  echo nobody:200000:65536 >"$dir/ids"
  echo '{}' >"$dir/daemon.json"
  inside "n$1" setsid -f unshare --mount --uts bash -ec '
    hostname "$1"
    mount --bind "$2/ids" /etc/subuid && mount --bind "$2/ids" /etc/subgid
    mount -t tmpfs tmpfs /run
    exec setpriv --reuid nobody --regid nogroup --clear-groups env -i PATH=/usr/sbin:/usr/bin HOME="$2" \
      XDG_RUNTIME_DIR="$2" rootlesskit --state-dir "$2/kit" --copy-up=/etc --copy-up=/run --propagation=rslave \
      unshare --net dockerd --config-file "$2/daemon.json" --data-root "$2/data" --pidfile "$2/pid" \
      --host "unix://$2/sock" --insecure-registry "$3/32" --dns "$3" --shutdown-timeout 1' \
    - "n$1" "$dir" "$HUB" &>"$dir/log" </dev/null
}
