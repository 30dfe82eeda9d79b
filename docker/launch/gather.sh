# shellcheck shell=bash
# At the end of a run the master gathers what would otherwise be lost: each worker's changed files,
# and its own tmpfs mounts. They wait in RCD_OUT, for any client at any later time.

readonly RCD_OUT=/runcompss-docker-results
readonly RCD_AT_ONCE=16 RCD_STALL_SECONDS=60 RCD_LISTING_SECONDS=600 RCD_SPARE_KIB=16384
readonly RCD_DISK_FULL=28

on_worker() { # seconds, name, command
  timeout --foreground "$1" ssh -F "$RCD_STATE/ssh_config" -nT -o BatchMode=yes -o LogLevel=QUIET -o ProxyCommand=false \
    "$2" "$3"
}

at_once() { # function, names
  local name running=0
  for name in "${@:2}"; do
    ((running++ < RCD_AT_ONCE)) || wait -n
    "$1" "$name" &
  done
  wait
}

# Prints its name and its KiB, if it has any files to gather.
ask_size() { # name
  local size reader=other
  [[ $1 != "$RCD_READER" ]] || reader=reader
  if [[ $1 == master ]]; then
    size=$(master_memory size)
  else
    size=$({ on_worker "$RCD_LISTING_SECONDS" "$1" "$RCD_FILES_COMMAND list $reader $RCD_TASK_SHARE" 2>&1 >&6 |
      log_task_lines "$1" 0; } 6>&1)
  fi
  size=${size##*$'\n'}
  case $size in
    0) echo "safe $1" >&8 ;;
    '' | *[!0-9]*) ;;
    *) echo "$1 $size" ;;
  esac
}

# Appends its input to a file, unless that stalls. Then it closes the link, which ends the sender too.
receive() { # name, file
  local line='' size=0 before=-1 status
  until [[ $line == "$RCD_FILES_COMMAND" ]]; do read -r -t "$RCD_STALL_SECONDS" line || { close_link "$1"; return 1; }; done
  while ((size > before)); do
    timeout --foreground "$RCD_STALL_SECONDS" head -c 4M >>"$2"
    status=$?
    ((status != 124)) || close_link "$1"
    ((status == 0)) || return $((status == 124 ? 1 : RCD_DISK_FULL))
    before=$size size=$(stat -c %s "$2")
  done
}

# Prints its name if the disk was too full for its files.
take_files() { # name
  local part=$RCD_OUT/workers/$1.part
  if [[ $1 == master ]]; then
    if master_memory copy 2>/dev/null; then echo 'safe master' >&8; else echo master; fi
    return
  fi
  on_worker 0 "$1" "$RCD_FILES_COMMAND send" | receive "$1" "$part" 2>/dev/null
  case ${PIPESTATUS[*]} in
    '0 0') mv "$part" "${part%.part}.tar" && echo "safe $1" >&8 ;;
    *" $RCD_DISK_FULL") echo "$1" ;;
  esac
  rm -f "$part"
}

# While the disk has no room it says so and tries again, and the workers stay with their files.
# Nothing is noted on that disk.
gather() {
  local name size names=() needed free
  local -A sizes=()
  mkdir -p "$RCD_OUT"/{changed,workers} 2>/dev/null
  while read -r name size; do sizes[$name]=$size && names+=("$name"); done < <(at_once ask_size master "${!RCD_ADDRESS_OF[@]}")
  list_context 2>/dev/null # now that no task writes to a shared volume
  while ((${#names[@]} > 0)); do
    needed=0
    for name in "${names[@]}"; do ((needed += ${sizes[$name]})); done
    [[ $RCD_DELIVERY != log ]] || ((needed = needed * 5 / 2)) # the log holds them once more, in base64
    ((needed += RCD_SPARE_KIB, free = $(stat -f -c '%a * %S / 1024' /)))
    if ((free > needed)) && mkdir -p "$RCD_OUT"/{changed,workers}; then
      mapfile -t names < <(at_once take_files "${names[@]}")
    fi
    ((${#names[@]} == 0)) || { echo "full $needed $free" >&8 && sleep 3; }
  done
  echo gathered >&8
}

# A request to stop ends the wait for room, and nothing else. Reports each container whose files stay behind.
await_gathering() {
  local what first second name is_full=0 is_gathered=0
  local -A is_safe=()
  has_file_tools || { event untooled && return; }
  # The worker that has been here longest has seen every change to a shared volume.
  RCD_READER=${RCD_ARRIVALS[*]:0:1}
  # One that the runtime has given up on is not asked for its files, and so its stream never ends.
  for first in "${!RCD_TASK_RELAYS[@]}"; do
    [[ -n ${RCD_ADDRESS_OF[${RCD_TASK_RELAYS[$first]}]-} ]] || unset "RCD_TASK_RELAYS[$first]"
  done
  helper gather
  while read -r -u 8 what first second _; do
    case $what:$first:$second in
      safe:*) is_safe[$first]=1 ;;
      gathered:*) is_gathered=1 && helper post_after "$RCD_STALL_SECONDS" overdue ;;
      relayed:*) unset "RCD_TASK_RELAYS[$first]" ;;
      overdue:*) break ;;
      tick:*) event gathering ;;
      full:*) is_full=1 && event full "$first" "$second" ;;
      stop:stopped: | stop:evicted: | ready:*:stop) ((is_full)) && break ;;
    esac
    ((is_gathered && ${#RCD_TASK_RELAYS[@]} == 0)) && break
  done
  for name in master "${!RCD_ADDRESS_OF[@]}"; do
    [[ -n ${is_safe[$name]-} ]] || event uncollected "$name"
  done
}
