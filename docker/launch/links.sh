# shellcheck shell=bash
# The master's side of the links. One login to each worker proves that it is ready, tells each
# side when the other has gone, and carries the runtime's own logins at no further cost.

link_to() { # address
  local tries=0
  until [[ -e $RCD_STATE/started ]]; do
    # ssh makes its input and output non-blocking, so it must not share descriptors 8 and 9.
    ssh -F "$RCD_STATE/ssh_config" -T -o BatchMode=yes -o StrictHostKeyChecking=yes \
      -o ControlMaster=yes -o ConnectTimeout=10 -o ServerAliveInterval=10 \
      -o ServerAliveCountMax=6 -o LogLevel=ERROR \
      "$1" "$RCD_LINK_COMMAND $1" \
      <"$RCD_STATE/silence" >"$RCD_STATE/events" 2>"$RCD_STATE/links/$1.err"
    echo "unlinked $1" >&8
    back_off $((tries += 5))
  done
}

back_off() { # round: from 50 ms up to a second
  local ms=$((50 + 2 * $1))
  printf -v ms '0.%03d' $((ms < 999 ? ms : 999))
  sleep "$ms"
}

worker_addresses() {
  RES_OPTIONS=$RCD_QUICK_DNS getent ahostsv4 compss-workers.
}

# All workers share one alias, so a round costs one look-up however many they are.
link_to_workers() {
  local round=0 address
  local -A seen=()
  # Until the first worker exists each look-up misses and takes a second, so these overlap.
  until [[ -e $RCD_STATE/found ]]; do
    { worker_addresses >/dev/null && : >"$RCD_STATE/found"; } &
    back_off $((++round))
  done
  until [[ -e $RCD_STATE/started ]]; do
    # shellcheck disable=SC2046 # a list of addresses and plain words
    set -- $(worker_addresses)
    for address; do
      [[ $address == [0-9]*.*.*.* && -z ${seen[$address]-} ]] || continue
      seen[$address]=1
      link_to "$address" &
    done
    back_off $((++round / 4))
  done
  wait
}
