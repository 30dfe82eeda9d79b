# shellcheck shell=bash
# What `exec`, `fetch` and `monitor` run in the master while the run goes on (src/run/visit.rs). A worker is
# reached from there, over its link.

readonly RCD_NO_VISIT=125

visit() { # container, what, its arguments
  read_own_settings
  [[ -n $RCD_KEEP_NOFILE ]] || settle_open_files
  if [[ $1 != master && ! -S $RCD_STATE/links/$1 ]]; then
    echo "error: $1 has no link to the master now" >&2
    exit "$RCD_NO_VISIT"
  elif [[ $2 == run && -e $RCD_STATE/ended ]]; then # what it wrote would not come back
    echo "error: the run has ended, and its files are being collected" >&2
    exit "$RCD_NO_VISIT"
  fi
  case $1:$2 in
    *:run) run_command "$1" "${@:3}" ;;
    master:list) follow_list ;;
    master:*) serve_files "${@:2}" ;;
    *) over_link -T "$1" "$RCD_FILES_COMMAND ${*:2}" ;;
  esac
}

over_link() { # ssh's terminal option, worker, command
  exec ssh -F "$RCD_STATE/ssh_config" "$1" -e none -o BatchMode=yes -o LogLevel=QUIET -o ProxyCommand=false "$2" "$3"
}

# The command's processes are a group of their own, and the token names a file with its number.
run_command() { # container, token, the terminal's "ROWS COLUMNS" or nothing, words
  local RCD_LINE terminal=-T
  [[ -z $3 ]] || { terminal=-tt && stty rows "${3% *}" cols "${3#* }"; }
  printf -v RCD_LINE '%q ' "${@:4}"
  printf -v RCD_LINE 'echo $$ >%q; cd %q || exit; (exec -- %s); exit' "$RCD_STATE/visit.$2" "$(<"$RCD_STATE/context")" "$RCD_LINE"
  [[ $1 == master ]] || over_link "$terminal" "$1" "$RCD_LINE"
  load_env
  exec /usr/bin/env "${RCD_REST[@]}" "$BASH" --norc -c "$RCD_LINE"
}

serve_files() { # what, the context or logs, whether a worker is the reader or else a time
  local directory=$RCD_STATE/context
  [[ $1 != signal ]] || { kill -TERM -- "-$(<"$RCD_STATE/visit.$2")"; exit; }
  [[ $2 != logs ]] || directory=$RCD_STATE/log-dir
  printf '\n%s\n' "$RCD_FILES_COMMAND" # the image's .bashrc may have printed something
  [[ -s $directory ]] && cd -P "$(<"$directory")" 2>/dev/null || exit 0
  has_file_tools || { echo "the image lacks GNU find, xargs or tar" >&2 && exit 1; }
  RCD_SCRATCH=$(mktemp -d "$RCD_STATE/scratch.XXXXXX") || exit
  trap 'rm -r "$RCD_SCRATCH"' EXIT
  case $1 in
    survey) survey_files "$3" ;;
    pack) pack_files - ;;
    recent) pack_recent_logs "$3" ;;
  esac
  exit
}

# A tar of a list, as list_context makes it, and of the sums of all its files by name. Files come and go
# meanwhile. A worker lists only what has changed.
survey_files() { # master, reader or other
  local files=$RCD_SCRATCH/files
  if [[ $1 == master ]]; then
    read_mounts
    list_entries "$files" "$files.more" >"$RCD_SCRATCH/list"
  else
    find_changes "$1" \( -type f -fprint0 "$files" -printf "c $RCD_ENTRY" -o -type l -printf "k $RCD_ENTRY" \
      -o -printf "d $RCD_ENTRY" \) >"$RCD_SCRATCH/list"
  fi || return
  cat "$files"* | xargs -0r sha256sum -z >"$RCD_SCRATCH/sums" 2>/dev/null
  TAR_OPTIONS='' tar -cC "$RCD_SCRATCH" list sums
}

# The time, and then a tar.gz of what the page needs and has changed since an earlier time.
pack_recent_logs() { # that time
  local log
  date +%s
  find . -type f -cnewer "$RCD_MARK" -newerct "@$(($1 - 1))" \( -name runtime.log -fprint "$RCD_SCRATCH/log" -o \
    \( -name resources.log -o -path '*/monitor/*' -o -path '*/jobs/*' -size -256k \) -print0 \) >"$RCD_SCRATCH/files"
  if read -r log <"$RCD_SCRATCH/log"; then
    tail -c 256K "$log" >"$RCD_SCRATCH/runtime.log" && printf '%s\0' "$RCD_SCRATCH/runtime.log" >>"$RCD_SCRATCH/files"
  fi
  pack_files "$RCD_SCRATCH/files" 2>/dev/null | gzip -1
}
