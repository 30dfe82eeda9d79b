# shellcheck shell=bash
# The master's side of the links. One login to each worker proves that it is ready, tells each
# side when the other has gone, and carries the runtime's own logins at no further cost.

# The file stands for an attempt that is under way.
link_to() { # address
  local line input=$RCD_STATE/links/$1.in
  [[ ! -e $input ]] || rm "$input"
  mkfifo "$input"
  # Whole lines only, or a greeting from the image's .bashrc could run into another event. Also, ssh makes
  # its input and output non-blocking, so it must not share descriptors 8 and 9.
  while read -r line; do echo "$line" >&8; done < <(
    exec ssh -F "$RCD_STATE/ssh_config" -T -o BatchMode=yes -o StrictHostKeyChecking=yes \
      -o ControlMaster=yes -o ConnectTimeout=10 -o ServerAliveInterval=10 \
      -o ServerAliveCountMax=6 -o LogLevel=ERROR \
      "$1" "$RCD_LINK_COMMAND $1" <>"$input" 2>"$RCD_STATE/links/$1.err"
  )
  echo "unlinked $1" >&8
  rm -f "$RCD_STATE/links/$1.open"
}

tell_worker() { # address, one letter
  printf %s "$2" 1<>"$RCD_STATE/links/$1.in"
}

close_link() { # address
  ssh -F "$RCD_STATE/ssh_config" -O exit "$1" </dev/null &>/dev/null
}

back_off() { # round: from 50 ms up to a second
  local ms=$((50 + 2 * $1))
  printf -v ms '0.%03d' $((ms < 999 ? ms : 999))
  sleep "$ms"
}

worker_addresses() {
  RES_OPTIONS=$RCD_QUICK_DNS getent ahostsv4 compss-workers.
}

# All workers share one alias, so a round costs one look-up however many they are. The rounds go on
# for as long as the run, since a replacement can come before a dead node's links have timed out.
link_to_workers() {
  local round=0 address
  # Until the first worker exists each look-up misses and takes a second, so these overlap.
  until [[ -e $RCD_STATE/found ]]; do
    { worker_addresses >/dev/null && : >"$RCD_STATE/found"; } &
    back_off $((++round))
  done
  while :; do
    # shellcheck disable=SC2046 # a list of addresses and plain words
    set -- $(worker_addresses)
    for address; do
      [[ $address == [0-9]*.*.*.* && ! -e $RCD_STATE/links/$address.open ]] || continue
      : >"$RCD_STATE/links/$address.open"
      link_to "$address" &
    done
    if [[ -e $RCD_STATE/started ]]; then sleep 1; else back_off $((++round / 2)); fi
  done
}

# Containers that leave a network at once can make a plain engine miscount them, and then that
# network cannot be removed. So each worker goes when the one before it has lost its address.
close_links_one_by_one() { # addresses
  local address deadline
  for address; do
    close_link "$address"
    deadline=$((SECONDS + 3))
    while [[ $'\n'$(worker_addresses) == *$'\n'"$address "* ]] && ((SECONDS < deadline)); do sleep 0.05; done
  done
}
