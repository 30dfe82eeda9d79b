# shellcheck shell=bash
# A worker: an sshd that lives as long as the master keeps one login, the link, open.

# The runtime starts its process by a login, so until then there is nothing to look for.
readonly RCD_LOGGED_IN=$RCD_STATE/logged-in
readonly RCD_READY=$RCD_STATE/ready

sshd_options() {
  local server account rest pam=no
  # Without PAM logins are quicker, but then sshd refuses an account whose password is locked.
  if [[ -r /etc/shadow ]]; then
    while IFS=: read -r account rest; do
      [[ $account == root && $rest == '!'* ]] && pam=yes
    done </etc/shadow
  fi
  printf '%s\n' \
    "HostKey $RCD_FILES/ssh_key" \
    "AuthorizedKeysFile $RCD_STATE/authorized_keys" \
    'AuthenticationMethods publickey' \
    'PasswordAuthentication no' \
    'ChallengeResponseAuthentication no' \
    'PermitRootLogin prohibit-password' \
    'StrictModes no' \
    "UsePAM $pam" \
    'UseDNS no' \
    'LogLevel ERROR' \
    'PidFile none' \
    'MaxSessions 100' \
    'MaxStartups 100' \
    'ClientAliveInterval 10' \
    'ClientAliveCountMax 6' \
    "ForceCommand exec $BASH $RCD_FILES/launch.sh $RCD_KEEP_NOFILE login"
  for server in /usr/lib/openssh/sftp-server /usr/libexec/openssh/sftp-server; do
    [[ -x $server ]] && echo "Subsystem sftp $server" && break
  done
}

master_addresses() {
  RES_OPTIONS=$RCD_QUICK_DNS getent ahostsv4 master.
}

# Ends a worker that has no link to tell it when to. It exits 0, and so is not replaced, if the
# master has gone or never was there.
watch_link() { # start timeout
  local link deadline=$((SECONDS + $1)) misses=''
  until [[ -s $RCD_STATE/link.pid ]]; do
    if master_addresses >/dev/null; then misses=0; elif [[ -n $misses ]]; then ((++misses)); fi
    ((${misses:-0} < 3)) || return 0
    ((SECONDS < deadline)) || return $((${misses:-1} == 0 ? RCD_NO_MASTER : 0))
    sleep 2
  done
  link=$(<"$RCD_STATE/link.pid")
  # kill_tasks does not spare tail.
  while kill -0 "$link"; do tail -f -s 2 --pid="$link" /dev/null || sleep 2; done 2>/dev/null
  return "$RCD_LINK_DIED"
}

# A killed runtime process leaves its pipes in the working directory, and with commons-io 2.11 the
# next one hangs on them as it deletes that directory at the end.
remove_dead_pipes() {
  find "/tmp/$HOSTNAME" -type p -delete 2>/dev/null
}

worker() { # context, start timeout
  check_image "$1" || exit
  prepare_ssh || exit "$RCD_SSHD_FAILED"
  sshd_options >"$RCD_STATE/sshd_config"
  # A plain engine starts the same container again.
  [[ ! -e $RCD_STATE/link.pid ]] || { rm -f "$RCD_STATE"/{link.pid,tasks.*} "$RCD_LOGGED_IN" "$RCD_READY" && remove_dead_pipes; }
  note_start "$1"
  add_users_paths
  [[ -n $RCD_SENT ]] || set_mark
  trap 'exit 0' USR1
  trap 'exit "$RCD_CANNOT_UNPACK"' ALRM
  trap 'exit "$(<"$RCD_STATE/exit")"' USR2
  trap 'exit 143' TERM INT
  "${BASH_CMDS[sshd]}" -D -e -f "$RCD_STATE/sshd_config" &
  local sshd=$!
  {
    watch_link "$2"
    echo $? >"$RCD_STATE/exit"
    kill -USR2 $$
  } &
  wait "$sshd"
  exit "$RCD_SSHD_FAILED"
}

# Every login passes through here, so that tasks see the environment that the main program sees.
login() {
  [[ ${SSH_ORIGINAL_COMMAND-} == "$RCD_LINK_COMMAND "* ]] && hold_link "${SSH_ORIGINAL_COMMAND#* }"
  # shellcheck disable=SC2086 # plain words
  [[ ${SSH_ORIGINAL_COMMAND-} == "$RCD_FILES_COMMAND "* ]] && worker_files ${SSH_ORIGINAL_COMMAND#* }
  [[ ${SSH_ORIGINAL_COMMAND-} == "$RCD_TASKS_COMMAND "* ]] && { follow_tasks "${SSH_ORIGINAL_COMMAND#* }"; exit; }
  # The runtime finds a late worker by its name. It may lack the context yet, and the master gathers no files
  # from one that it does not know of.
  until [[ -e $RCD_READY ]]; do sleep 0.05; done
  [[ -e $RCD_LOGGED_IN ]] || : >"$RCD_LOGGED_IN"
  note_working_dir "${SSH_ORIGINAL_COMMAND-}"
  local RCD_LINE
  if [[ -r /etc/environment ]]; then # PAM would have read it
    while IFS= read -r RCD_LINE; do
      RCD_LINE=${RCD_LINE#export }
      [[ $RCD_LINE =~ ^[A-Za-z_][A-Za-z0-9_]*= ]] && export "${RCD_LINE//\"/}"
    done </etc/environment
  fi
  load_env
  exec /usr/bin/env "${RCD_REST[@]}" "$BASH" --norc -c "${SSH_ORIGINAL_COMMAND:-$BASH -l}"
}

# Waits on the link's input, and sets RCD_REQUEST to the letter that the master has sent, if any. Fails once the
# master is gone.
link_is_open() { # seconds
  RCD_REQUEST=''
  read -r -n 1 -t "$1" RCD_REQUEST || (($? > 128))
}

# The runtime's worker process is the one listener besides sshd and Docker's DNS.
runtime_listens() {
  local file address state
  for file in /proc/net/tcp /proc/net/tcp6; do
    [[ -r $file ]] || continue
    while read -r _ address _ state _; do
      [[ $state == 0A && $address != *:0016 && $address != 0B00007F:* ]] && return 0
    done <"$file"
  done
  return 1
}

hold_link() { # the address that the master knows us by
  # The runtime hangs if a worker cannot resolve the master's name, so that is part of being ready.
  until [[ $(master_addresses) == *"${SSH_CLIENT%% *} "* ]]; do
    sleep 0.1 # a short `read -t` may never end, before bash 5.2
    ! read -r -t 0 || exit 1
  done
  # One link in a worker's life: one that was cut off must not take its replacement's place.
  (set -C && echo $$ >"$RCD_STATE/link.pid") 2>/dev/null || exit 1
  trap '' PIPE HUP
  echo # ends whatever the image's .bashrc has printed
  read_own_settings
  { [[ -z $RCD_SENT ]] || receive_context "$1"; } && report_over_link "$1"
  kill -USR1 "$(<"$RCD_STATE/main.pid")"
  sleep 5 # or the link would seem to have died
  exit 0
}

# Tells the master of kills for lack of memory, whether the runtime has its process here, and of the first job.
# At the end the master sends r or o, for the reader of shared volumes or another, and is told what has changed.
report_over_link() { # address
  local pause=1 round=0 reported is_serving=0 has_jobs=0 has_answered=0
  count_memory_kills
  reported=$RCD_KILLS
  echo "ready $1 $HOSTNAME $(load_env && echo "${RUNCOMPSS_DOCKER_TASK-}")"
  : >"$RCD_READY"
  while link_is_open "$pause"; do
    count_memory_kills
    if ((RCD_KILLS > reported)); then
      reported=$RCD_KILLS
      report_memory_kills "$1" || is_serving=0
    fi
    ((!has_answered)) || RCD_REQUEST=''
    [[ -z $RCD_REQUEST ]] || { has_answered=1 && kill_tasks; end_tasks; }
    if [[ -e $RCD_LOGGED_IN ]]; then
      pause=0.25
      ((!is_serving && ++round % 4 == 0)) && runtime_listens && is_serving=1 && echo "serving $1"
      ((!has_jobs)) && find_jobs && has_jobs=1 && echo "jobs $1"
    fi
    [[ -z $RCD_REQUEST ]] || echo "changed $1 $(measure_changes "$RCD_REQUEST")"
  done
}

# Fails if the runtime's own process was among them.
report_memory_kills() { # address
  echo "oom $1"
  sleep 0.2 # a killed process takes a moment to release its port
  runtime_listens && return
  kill_tasks
  remove_dead_pipes
  echo "idle $1"
  return 1
}
