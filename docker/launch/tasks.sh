# shellcheck shell=bash
# What tasks print. The runtime writes it to two files for each job on its worker. The worker reads what is
# new in them, and the master puts that in its log. The tasks never wait for any of this.
#
# A worker's stream is records: a NUL, "FILE OFFSET", a newline and the bytes; or a NUL and "FILE cut", "- cut"
# or "JOB started". src/run/log/task_output.rs makes lines of them, and states the limits.

readonly RCD_TASKS_COMMAND=runcompss-docker-tasks RCD_TASK_BYTES=$((128 << 20)) RCD_LEAST_TASK_BYTES=$((1 << 20))

# The command that starts the runtime's process names its directory, which may be anywhere.
note_working_dir() { # command
  [[ ! $1 =~ ^[^\ ]*/persistent_worker\.sh.*\ (/[^ ]*/[0-9a-f-]{36}/$HOSTNAME)/?\  ]] || echo "${BASH_REMATCH[1]}" >"$RCD_STATE/working-dir"
}

# Sets RCD_JOBS to the directories, and fails if there is none yet.
find_jobs() {
  if [[ -s $RCD_STATE/working-dir ]] && read -r RCD_JOBS <"$RCD_STATE/working-dir"; then
    RCD_JOBS=("${RCD_JOBS[0]}/jobs")
  else
    RCD_JOBS=(/tmp/"$HOSTNAME"/*/"$HOSTNAME"/jobs)
  fi
  [[ -d ${RCD_JOBS[0]} ]]
}

# Thousands of tasks may each print one line, so a small file costs no process.
write_range() { # file, from, to
  local text
  if (($3 <= 65536)) && IFS= read -r -d '' -n "$3" text <"$1" && ((${#text} == $3)); then
    printf %s "${text:$2}"
  else
    dd if="$1" bs=64K iflag=skip_bytes,count_bytes skip="$2" count=$(($3 - $2)) | tr '\0' '?'
  fi
}

# Uses and changes the variables of follow_tasks.
write_records() { # a file that is older than anything unread
  local size file name from to job before=$newest
  while read -r _ size file; do
    name=${file##*/}
    [[ $name != jobs ]] || { pause=$((1 + (size >> 19))) && continue; } # a long list is read less often
    job=${name#job} job=${job%%_*} from=${taken[$name]-0}
    [[ $job != *[!0-9]* ]] && ((10#$job > newest)) && newest=$((10#$job))
    ((from >= 0 && size > from && room >= 0)) || continue
    ((to = size < file_limit ? size : file_limit, to = to - from < room ? to : from + room, room -= to - from))
    ((to == from)) || { printf '\0%s %d\n' "$name" "$from" && write_range "$file" "$from" "$to"; }
    taken[$name]=$((to < size ? -1 : to))
    if ((to < size && room == 0)); then
      room=-1 && printf '\0- cut\n'
    elif ((to < size)); then
      printf '\0%s cut\n' "$name"
    fi
  done < <(find "${RCD_JOBS[@]}" -maxdepth 1 \( -name jobs -o -type f -name 'job[0-9]*_*' -newer "$1" \) \
    -printf '%T@ %s %p\n' | sort -n)
  ((newest == before)) || printf '\0job%d started\n' "$newest"
}

# Goes on until end_tasks. Only one process on a worker ever does this.
follow_tasks() { # the worker's share of the bytes
  local room=$1 file_limit=$(($1 / 4)) newest=0 pause=1 round=0 since is_last LC_ALL=C
  local -A taken=()
  trap : USR1
  (set -C && echo $$ >"$RCD_STATE/tasks.pid") 2>/dev/null || return
  while :; do
    [[ ! -e $RCD_STATE/tasks.end ]] || is_last=1
    # Times are coarse, so a round looks back to the start of the last but one.
    since=$RCD_STATE/round$(((round + 1) % 3))
    ((round >= 2)) || since=$RCD_MARK
    : >"$RCD_STATE/round$((round % 3))"
    ((++round))
    find_jobs && write_records "$since" >"$RCD_STATE/records" 2>/dev/null
    [[ ! -s $RCD_STATE/records ]] || base64 -w 3900 "$RCD_STATE/records"
    [[ -z ${is_last-} ]] || break
    [[ ! -e $RCD_STATE/tasks.end ]] || continue
    sleep "$pause" &>/dev/null &
    wait $!
  done
  remove_working_dir
}

# The runtime was told to leave it. Unless it is on a volume, it goes with the container.
remove_working_dir() {
  local directory
  read_own_settings
  [[ -n $RCD_CLEAN_UP && -s $RCD_STATE/working-dir ]] && read -r directory <"$RCD_STATE/working-dir" || return 0
  [[ $(stat -c %d "$directory") == "$(stat -c %d /)" ]] || { rm -rf "$directory" && rmdir "${directory%/*}"; }
} 2>/dev/null

# The next round is the last, also of a follow_tasks that has yet to begin.
end_tasks() {
  : >"$RCD_STATE/tasks.end"
  [[ ! -s $RCD_STATE/tasks.pid ]] || kill -USR1 "$(<"$RCD_STATE/tasks.pid")" 2>/dev/null
}

# The master's side, from here on. With no client, nobody could read it.
set_task_share() {
  RCD_TASK_SHARE=$((RCD_TASK_BYTES / RCD_WORKERS))
  ((RCD_TASK_SHARE > RCD_LEAST_TASK_BYTES)) || RCD_TASK_SHARE=$RCD_LEAST_TASK_BYTES
  [[ $RCD_DELIVERY != manual ]] && has_file_tools || RCD_TASK_SHARE=0
}

# The worker of each stream that is open.
declare -A RCD_TASK_RELAYS=()
RCD_TASK_STREAMS=0

# As "t.WORKER.STREAM:NUMBER:PAYLOAD". grep numbers the lines, and writes each one by itself.
relay_tasks() { # name, the number of its stream
  on_worker "$1" "$RCD_TASKS_COMMAND $RCD_TASK_SHARE" 2>/dev/null |
    { LC_ALL=C grep --line-buffered -anH --label="t.$1.$2" '' >&7 2>/dev/null || cat >/dev/null; }
  echo "relayed $2" >&8
}

start_task_relay() { # name
  [[ -n $1 ]] && ((RCD_TASK_SHARE > 0)) || return 0
  RCD_TASK_RELAYS[$((++RCD_TASK_STREAMS))]=$1
  helper relay_tasks "$1" "$RCD_TASK_STREAMS"
}
