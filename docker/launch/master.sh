# shellcheck shell=bash
# The master: waits for the workers, runs runcompss once, and reports how it ended.
# Whatever happens arrives as a line on descriptor 8. Descriptor 9 never has data, and 7 is the log.

readonly RCD_GRACE_TENTHS=50 RCD_LINGER_SECONDS=3 RCD_LATECOMER_SECONDS=8

# Starts a helper in a process group of its own, to be killed when the run ends.
helper() {
  "$@" &
  RCD_HELPERS+=("-$!")
  disown
}

kill_helpers() {
  ((${#RCD_HELPERS[@]} == 0)) || kill -KILL -- "${RCD_HELPERS[@]}" 2>/dev/null
}

# Unlike sleep, this is safe from an application's pkill. It is only for long waits: before
# bash 5.2, a `read -t` whose time runs out before it has begun to read waits for ever.
post_after() {
  read -r -t "$1" -u 9
  echo "$2" >&8
}

# A quiet log and a stalled one look alike without these.
post_ticks() { while :; do post_after 5 tick; done; }

# A worker whose container is well is lost all the same if the runtime cannot start its process.
post_unstarted_workers() {
  LC_ALL=C grep --line-buffered -aoE '\]: Could not start the NIO worker .n resource worker[0-9]+' |
    while read -r line; do echo "unstarted ${line##* }"; done >&8
}

# Where the runtime will write its logs. A leading ~ is the application's home.
resolve_log_dir() {
  case $RCD_LOG_DIR in
    \~*) RCD_LOG_DIR=$(load_env && printf %s "$HOME")${RCD_LOG_DIR:1} ;;
    [!/]*) RCD_LOG_DIR=$RCD_CONTEXT/$RCD_LOG_DIR ;;
  esac
}

run_runcompss() {
  cd "$RCD_CONTEXT" || exit "$RCD_NO_CONTEXT"
  load_env
  # The runtime tries a worker for 160 s, and one that the start did not wait for may take longer.
  if [[ -n $RCD_MIN_WORKERS ]] && ((RCD_START_TIMEOUT > 160)); then
    export COMPSS_SSH_TIMEOUT=${COMPSS_SSH_TIMEOUT-${RCD_START_TIMEOUT}000}
  fi
  exec /usr/bin/env "${RCD_REST[@]}" "$RCD_RUNCOMPSS" "$@" </dev/null 7>&- 8>&- 9>&-
}

start_application() {
  : >"$RCD_STATE/started"
  event start "$RCD_LOG_DIR"
  if [[ $RCD_DELIVERY != manual ]]; then
    relay o <"$RCD_STATE/out" &
    RCD_RELAYS+=($!)
    { tee -p >(post_unstarted_workers) <"$RCD_STATE/err" | relay e; } &
    RCD_RELAYS+=($!)
  fi
  {
    trap : TERM # the group's signal is for the application; this shell reports its end
    (
      [[ $RCD_DELIVERY == manual ]] || exec >"$RCD_STATE/out" 2>"$RCD_STATE/err"
      run_runcompss "$@"
    )
    echo "ended $?" >&8
  } &
  RCD_APPLICATION=$!
  disown
  [[ $RCD_DELIVERY == manual ]] || helper post_progress
  ((RCD_TIMEOUT == 0)) || helper post_after "$RCD_TIMEOUT" 'stop timeout'
}

gone_within() { # tenths of a second, processes
  local rounds=$(($1 * 10))
  while kill -0 -- "${@:2}" 2>/dev/null; do
    ((rounds-- > 0)) || return 1
    sleep 0.01
  done
}

# runcompss does not pass signals on to its JVM, so the whole group gets them.
stop_application() {
  kill -TERM -- "-$RCD_APPLICATION" 2>/dev/null
  gone_within "$RCD_GRACE_TENTHS" "-$RCD_APPLICATION" || kill -KILL -- "-$RCD_APPLICATION" 2>/dev/null
}

# The relays end when the last writer has closed, and a stray daemon would never do so.
drain_output() {
  local relay descriptor pid
  for relay in "${RCD_RELAYS[@]}"; do
    gone_within 10 "$relay" && continue
    for descriptor in /proc/[0-9]*/fd/*; do
      [[ $descriptor -ef $RCD_STATE/out || $descriptor -ef $RCD_STATE/err ]] || continue
      pid=${descriptor#/proc/}
      # The link's mode is the descriptor's: this spares the relays, which only read.
      [[ $(stat -c %A "$descriptor" 2>/dev/null) == l?w* ]] && kill -KILL "${pid%%/*}" 2>/dev/null
    done
    # The descriptors of another user's daemon cannot be seen from here.
    gone_within 100 "$relay" || kill -KILL -- "-$relay"
  done
}

# Containers that exit keep their engine busy, and the client is about to ask that engine for the
# results. So the links stay open until the client removes the run, or the time is up.
await_removal() { # seconds
  local what
  helper post_after "$1" stop
  while read -r -u 8 what _ && [[ $what != stop ]]; do :; done
}

finish() { # exit code, why
  local lingers=0
  : 2>/dev/null >"$RCD_STATE/ended" # for visit.sh
  [[ $RCD_DELIVERY == awaited && $1 == 0 ]] && lingers=1
  drain_output
  count_memory_kills
  ((RCD_KILLS == RCD_EARLIER_KILLS)) || event oom master
  [[ -z $RCD_APPLICATION ]] || await_gathering
  [[ $lingers == 1 || -n $RCD_ONE_BY_ONE ]] || kill_helpers
  # Freezes all but this script and init, so that no stray process changes a result as it is read.
  ((lingers)) && { kill -STOP -1; kill -CONT $$; }
  [[ $RCD_DELIVERY != manual ]] && read_progress && RCD_PROGRESS=$RCD_COUNTS
  tell_progress
  event exit "$1" "$2"
  [[ $RCD_DELIVERY != log || -z $RCD_APPLICATION ]] || { send_results; tell_progress; }
  event end
  [[ -z $RCD_ONE_BY_ONE ]] || { close_links_one_by_one "${!RCD_NAME_AT[@]}" && kill_helpers; }
  if [[ -n $RCD_APPLICATION ]] && ((${#RCD_NAME_AT[@]} < RCD_WORKERS)); then
    # A worker on its way can tell that the master has gone only if it has seen it first.
    await_removal "$RCD_LATECOMER_SECONDS"
  elif ((lingers)); then
    await_removal "$RCD_LINGER_SECONDS"
  fi
  exit "$1"
}

abort() { # why
  event ending
  [[ -z $RCD_APPLICATION ]] || stop_application
  case $1 in
    timeout) finish 124 "$1" ;;
    stopped) finish 143 "$1" ;;
    *) finish 125 "$1" ;;
  esac
}

supervise() { # runcompss's arguments
  local what subject name task has_context='' RCD_APPLICATION='' RCD_HELPERS=() RCD_RELAYS=()
  set -m
  count_memory_kills
  RCD_EARLIER_KILLS=$RCD_KILLS
  check_image "$RCD_CONTEXT" || finish $? image
  prepare_ssh || finish "$RCD_NO_SSH" image
  if [[ -n $RCD_SENT ]]; then helper take_context; else has_context=1 && set_mark; fi
  helper link_to_workers
  helper post_ticks
  helper post_after "$RCD_START_TIMEOUT" late
  resolve_log_dir
  printf %s "$RCD_LOG_DIR" >"$RCD_STATE/log-dir"
  set_task_share
  event waiting
  while read -r -u 8 what subject name task; do
    case $what in
      ready | unlinked | unstarted | serving | idle)
        [[ $name != stop ]] || abort stopped # see src/cluster/swarm/stopper.rs
        on_worker_event "$what" "$subject" "$name" "$task" || continue
        [[ -z $RCD_APPLICATION ]] || set_desertion_alarm
        ;;
      receiving) helper supply "$subject" && event receiving "$name" ;;
      unpacked) if ((subject == 0)); then has_context=1; else finish "$subject" image; fi ;;
      deserted) ((subject != RCD_CHANGES)) || abort lost ;;
      late)
        [[ -z $RCD_APPLICATION ]] || continue
        sort -u "$RCD_STATE"/links/*.err >&2 2>/dev/null
        abort late
        ;;
      oom) event oom "${RCD_NAME_AT[$subject]-}" ;;
      jobs) start_task_relay "${RCD_NAME_AT[$subject]-}" ;;
      relayed) unset "RCD_TASK_RELAYS[$subject]" ;;
      progress) RCD_PROGRESS=$subject && tell_progress ;;
      tick) event tick && tell_progress ;;
      stop) abort "$subject" ;;
      ended)
        event ending
        ((subject != 0)) || finish 0 ended
        # A failure may come from workers that have just died, and their links take a moment to say so.
        helper post_after 0.6 "failed $subject"
        ;;
      failed) if ((${#RCD_SERVING[@]} > 0)); then finish "$subject" ended; else abort lost; fi ;;
    esac
    if [[ -z $RCD_APPLICATION && -n $has_context ]] && ((${#RCD_NAME_AT[@]} >= ${RCD_MIN_WORKERS:-$RCD_WORKERS})); then
      start_application "$@"
    fi
  done
}

# The delivery says how the files leave: in the `log`; as an `archive` that the engine makes, which
# may be `awaited` by a client that then removes the run; or `manual`, with no client at all.
master() { # context, workers, start timeout, timeout, delivery, log directory, runcompss's arguments
  RCD_CONTEXT=$1 RCD_WORKERS=$2 RCD_START_TIMEOUT=$3 RCD_TIMEOUT=$4 RCD_DELIVERY=$5 RCD_LOG_DIR=$6
  mkdir -p "$RCD_STATE" && mkfifo "$RCD_STATE"/{events,silence,out,err} || exit 125
  note_start "$1"
  add_users_paths
  exec 7>&1 8<>"$RCD_STATE/events" 9<>"$RCD_STATE/silence"
  # The client asks for a stop with USR1; TERM comes from Docker. Only `wait` is sure to be
  # interrupted by a trap in every bash, so the work is done one process down.
  trap 'echo "stop stopped" >&8' USR1
  trap 'echo "stop evicted" >&8' TERM INT
  set -m
  supervise "${@:7}" &
  local supervisor=$! code
  while :; do
    wait "$supervisor"
    code=$?
    kill -0 "$supervisor" 2>/dev/null || exit "$code"
  done
}
