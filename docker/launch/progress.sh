# shellcheck shell=bash
# With -m the runtime keeps its state in a file that grows with the workers, and the log is kept for the whole
# run. So only four counts leave the master.

RCD_PROGRESS=''

# Sets RCD_COUNTS to "KNOWN:DONE:RUNNING:BUSY_WORKERS". Fails with no file, or with one that is half written.
read_progress() {
  local file state='' line known=0 finished=0 running=0 busy=0 is_idle=0
  for file in "$RCD_LOG_DIR"/{,*/}monitor/COMPSs_state.xml; do [[ ! $file -nt $RCD_MARK ]] || state=$file; done
  [[ -n $state ]] || return
  while read -r line || [[ -n $line ]]; do
    case $line in
      '<TotalCount>'[0-9]*) ((known += 10#${line//[!0-9]/})) ;;
      '<Completed>'[0-9]*) ((finished += 10#${line//[!0-9]/})) ;;
      '<Resource '*) is_idle=1 ;;
      '<Action>'*Execution*) ((++running, busy += is_idle, is_idle = 0)) ;;
      '</COMPSsState>') RCD_COUNTS=$known:$finished:$running:$busy && return 0 ;;
    esac
  done <"$state"
  return 1
} 2>/dev/null

post_progress() {
  local told=''
  while :; do
    read -r -t 1 -u 9
    read_progress && [[ $RCD_COUNTS != "$told" ]] && told=$RCD_COUNTS && echo "progress $told" >&8
  done
}

# It is said again with each tick and at the end, so that `ps` finds it among the log's last lines.
tell_progress() {
  [[ -z $RCD_PROGRESS ]] || event progress "$RCD_PROGRESS"
}
