# shellcheck shell=bash
# At the end of a run the master gathers what would otherwise be lost: each worker's changed files,
# and its own tmpfs mounts. They wait in RCD_OUT, for any client at any later time.

readonly RCD_OUT=/runcompss-docker-results
readonly RCD_AT_ONCE=16 RCD_STALL_SECONDS=60 RCD_LISTING_SECONDS=600 RCD_SPARE_KIB=16384
readonly RCD_DISK_FULL=28

# The KiB to gather from each container that has any. Those that are safe have none, or have been gathered.
declare -A RCD_SIZES=() RCD_SAFE=()

on_worker() { # name, command
  ssh -F "$RCD_STATE/ssh_config" -nT -o BatchMode=yes -o LogLevel=QUIET -o ProxyCommand=false "$1" "$2"
}

at_once() { # function, names
  local name running=0
  for name in "${@:2}"; do
    ((running++ < RCD_AT_ONCE)) || wait -n
    "$1" "$name" &
  done
  wait
}

note_size() { # name, KiB
  case $2 in
    0) RCD_SAFE[$1]=1 ;;
    '' | *[!0-9]*) ;;
    *) RCD_SIZES[$1]=$2 ;;
  esac
}

# The worker that has been here longest has seen every change to a shared volume, and so is its reader.
ask_for_sizes() { # addresses
  local address arrivals=("${RCD_ARRIVALS[@]}")
  for address; do
    if [[ ${RCD_NAME_AT[$address]} == "${arrivals[0]}" ]]; then tell_worker "$address" r; else tell_worker "$address" o; fi
  done
}

# Has each worker end its tasks and measure its changes. That goes over the links, and so costs no login.
await_sizes() {
  local what address size name
  local -A asked=()
  for name in "${RCD_ARRIVALS[@]}"; do asked[${RCD_ADDRESS_OF[$name]}]=$name; done
  ask_for_sizes "${!asked[@]}"
  helper post_after "$RCD_LISTING_SECONDS" unanswered
  while ((${#asked[@]} > 0)) && read -r -u 8 what address size _; do
    name=${asked[${address:-none}]-}
    case $what in
      changed | unlinked) [[ -z $name ]] || { note_size "$name" "$size" && unset "asked[$address]"; } ;;
      oom) event oom "$name" ;;
      jobs) start_task_relay "$name" ;;
      relayed) unset "RCD_TASK_RELAYS[$address]" ;;
      tick)
        event gathering
        # A `read` whose time runs out just then can lose what it has read.
        ask_for_sizes "${!asked[@]}"
        ;;
      unanswered) break ;;
    esac
  done
  note_size master "$(master_memory size)"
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
  on_worker "$1" "$RCD_FILES_COMMAND send" | receive "$1" "$part" 2>/dev/null
  case ${PIPESTATUS[*]} in
    '0 0') mv "$part" "${part%.part}.tar" && echo "safe $1" >&8 ;;
    *" $RCD_DISK_FULL") echo "$1" ;;
  esac
  rm -f "$part"
}

# While the disk has no room it says so and tries again, and the workers stay with their files.
# Nothing is noted on that disk.
gather() {
  local name names=("${!RCD_SIZES[@]}") needed free
  mkdir -p "$RCD_OUT"/{changed,workers} 2>/dev/null
  list_context 2>/dev/null # now that no task writes to a shared volume
  while ((${#names[@]} > 0)); do
    needed=0
    for name in "${names[@]}"; do ((needed += ${RCD_SIZES[$name]})); done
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
  has_file_tools || { event untooled && return; }
  await_sizes
  # One that has lost its link is not asked for its files, and so its stream may never end.
  for first in "${!RCD_TASK_RELAYS[@]}"; do
    [[ -n ${RCD_ADDRESS_OF[${RCD_TASK_RELAYS[$first]}]-} ]] || unset "RCD_TASK_RELAYS[$first]"
  done
  helper gather
  helper post_after 0.2 slow
  while read -r -u 8 what first second _; do
    case $what:$first:$second in
      safe:*) RCD_SAFE[$first]=1 ;;
      gathered:*) is_gathered=1 && helper post_after "$RCD_STALL_SECONDS" overdue ;;
      relayed:*) unset "RCD_TASK_RELAYS[$first]" ;;
      overdue:*) break ;;
      tick:*) event gathering ;;
      slow:*) [[ -e $RCD_OUT/list ]] || event listing ;;
      full:*) is_full=1 && event full "$first" "$second" ;;
      stop:stopped: | stop:evicted: | ready:*:stop) ((is_full)) && break ;;
    esac
    ((is_gathered && ${#RCD_TASK_RELAYS[@]} == 0)) && break
  done
  for name in master "${!RCD_ADDRESS_OF[@]}"; do
    [[ -n ${RCD_SAFE[$name]-} ]] || event uncollected "$name"
  done
}
