# shellcheck shell=bash
# What the master tells the client, as lines "NUMBER CHANNEL PAYLOAD" in its container's log.
# Docker's log holds back unfinished lines, alters binary ones and cannot resume at a byte;
# numbered base64 lines have none of these faults. src/run/log/frames.rs reads them.

RCD_EVENTS_SENT=0

event() { # words
  if [[ $RCD_DELIVERY != manual ]]; then
    printf '%d x %s\n' $((++RCD_EVENTS_SENT)) "$*"
  elif [[ $1 != tick ]]; then
    printf 'runcompss-docker: %s\n' "$*" >&2
  fi
}

# Several relays share the log's pipe, so a line stays under PIPE_BUF and goes in one write.
relay() { # channel
  local chunk line sent=0 has_grep=0 LC_ALL=C
  grep --line-buffered -q '' <<<works 2>/dev/null && has_grep=1 # BusyBox's would drop the backlog
  while chunk=$(dd bs=65536 count=1 2>/dev/null | base64 -w 3900) && [[ -n $chunk ]]; do
    for line in $chunk; do
      printf '%d %s %s\n' $((++sent)) "$1" "$line"
    done
    if ((${#chunk} <= 16000)); then
      sleep 0.02 # lets a chatty application's output gather, since each chunk costs three processes
    elif ((has_grep)); then
      { sent=$((sent + $(relay_backlog "$1" $((sent + 1)) 4>&1 >&3 | wc -l))); } 3>&1
    fi
  done
}

# Passes input on for as long as it keeps coming. What follows holds a trickle back, so the rounds are few.
read_backlog() {
  local round
  for ((round = 0; round < 100; round++)); do
    dd if=/dev/stdin iflag=nonblock bs=65536 2>/dev/null && break # it fails when the pipe runs dry
    sleep 0.002
    read -r -t 0 || break
  done
}

# Several times faster than bash. The lines also go to descriptor 4, to be counted, and grep is
# there to write each one by itself.
relay_backlog() { # channel, first number
  read_backlog | base64 -w 3900 | tee /dev/fd/4 | nl -ba -w1 -v "$2" -s " $1 " | grep --line-buffered ''
}

send_archive() { # channel, directory, what to pack if not all of it
  [[ -d $2 ]] || return 0
  local sum statuses members=("${@:3}")
  (($# > 2)) || members=(.)
  rm -f "$RCD_STATE/archive" && mkfifo "$RCD_STATE/archive"
  sha256sum <"$RCD_STATE/archive" >"$RCD_STATE/archive.sum" &
  (cd "$2" && env -u TAR_OPTIONS tar -c --format=gnu --sparse "${members[@]}") | gzip -1 | tee "$RCD_STATE/archive" |
    base64 -w 12000 | nl -ba -w1 -s " $1 "
  statuses=${PIPESTATUS[*]}
  wait $!
  read -r sum _ <"$RCD_STATE/archive.sum"
  # tar exits 1 when a file changed as it was read, and the archive is whole all the same.
  [[ $statuses == [01]' 0 0 0 0' ]] || sum=failed
  event archive "$1" "$sum"
}

# For a master that the client cannot read. The files that did not change go last, since a client that
# has them too stops at the `offer`, and removes the run.
send_results() {
  local what why
  send_archive l "$RCD_LOG_DIR"
  send_archive g "$RCD_OUT"
  [[ -e $RCD_OUT/list ]] || { send_archive c "$RCD_CONTEXT" && return; }
  # What could not be linked is on a volume.
  (cd "$RCD_OUT/changed" && while IFS= read -r -d '' what; do [[ -e $what ]] || printf '%s\0' "$what"; done) \
    <"$RCD_STATE/changed" >>"$RCD_STATE/unchanged"
  event offer
  {
    (($(cd "$RCD_CONTEXT" && du -cbD --files0-from="$RCD_STATE/unchanged" | tail -1 | cut -f1) < 1 << 20)) || sleep 2
    send_archive c "$RCD_CONTEXT" --no-recursion --null -T "$RCD_STATE/unchanged"
    echo sent >&8
  } &
  while read -r -u 8 what why _ && [[ $what != sent ]]; do
    [[ $what == stop && $why == evicted ]] && exit 143
  done
  ((++RCD_EVENTS_SENT)) # the archive's own
}
