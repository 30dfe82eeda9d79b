# shellcheck shell=bash
# Finds what has changed in the context, in the master and in each worker. The client does the
# comparing and merging (src/results/).

readonly RCD_MARK=$RCD_STATE/mark
readonly RCD_FILES_COMMAND=runcompss-docker-files
# Of a list, as src/results/assembly/listing.rs reads it.
readonly RCD_ENTRY='%m %Ts %s %n %D:%i %p\0%l\0'

# Whatever changes after this has a later ctime, which no program can set back.
set_mark() {
  [[ ! -e $RCD_MARK ]] || return 0 # a plain engine starts the same container again
  # An overlay cannot rename an image's directory, and so mv copies its files.
  [[ -z $RCD_SENT && $(stat -f -c %T /) == overlay* ]] || note_directories 2>/dev/null
  : >"$RCD_MARK"
}

has_file_tools() {
  hash xargs tar 2>/dev/null && find / -maxdepth 0 -printf '' 2>/dev/null
}

# For the working directory. Sets RCD_FIND to the start of a search that leaves out read-only mounts and
# the given ones, RCD_IN_MEMORY to the tmpfs mounts, and RCD_IS_LAYERED if all is on the image's overlay.
read_mounts() { # mounts to leave out
  local target options rest place is_skipped other roots=(.) skipped=() tests=(-false)
  RCD_IN_MEMORY=() RCD_IS_LAYERED=''
  # A mount comes after the one that it lies in.
  while read -r _ _ _ _ target options rest; do
    printf -v target %b "${target//\\/\\0}"
    [[ $target != / || ${rest#*- } != 'overlay '* ]] || RCD_IS_LAYERED=1
    if [[ $PWD/ == "$target"/* ]]; then place=.; elif [[ $target == "$PWD"/* ]]; then place=.${target#"$PWD"}; else continue; fi
    RCD_IS_LAYERED='' is_skipped=''
    [[ $place != . ]] || skipped=()
    for other; do [[ $other != "$target" ]] || is_skipped=1; done
    if [[ -n $is_skipped || $options == ro* ]]; then
      skipped+=("$place")
      continue
    fi
    [[ ${rest#*- } != 'tmpfs '* || $target/ != "$PWD"/* ]] || RCD_IN_MEMORY+=("$place/")
    for other in "${skipped[@]}"; do [[ $place != "$other"/* ]] || { roots+=("$place") && break; }; done
  done </proc/self/mountinfo
  for place in "${skipped[@]}"; do
    for other in \\ \* \? \[; do place=${place//"$other"/\\"$other"}; done
    tests+=(-o -path "$place")
  done
  # Without TZ, find looks at /etc/localtime for each entry's time, which doubles its work.
  RCD_FIND=(env TZ=UTC0 find "${roots[@]}" -ignore_readdir_race \( "${tests[@]}" \))
}

# Ends the tasks, so that their files hold still. What reads their output has a session of its own.
kill_tasks() {
  local process words status spared=none processes=(/proc/[0-9]*)
  [[ ! -s $RCD_STATE/tasks.pid ]] || spared=$(<"$RCD_STATE/tasks.pid")
  for process in "${processes[@]}"; do
    words=() status=''
    # An emulator puts up to two words of its own first.
    { mapfile -d '' -n 5 words <"$process/cmdline" && read -r status <"$process/stat"; } 2>/dev/null
    [[ ${words[*]:0:3} == *sshd* || ${words[*]} == *"$RCD_FILES/launch.sh"* || $status == *") "?" "*" $spared $spared "* ]] ||
      kill -KILL "${process#/proc/}" 2>/dev/null
  done
}

# Not those on a volume, which may be very many, and which keeps its files anyway.
list_directories() { TZ=UTC0 find . -ignore_readdir_race -xdev -type d -printf '%i %p\0' | LC_ALL=C sort -z; }

note_directories() (
  cd -P "$(<"$RCD_STATE/context")" && list_directories >"$RCD_STATE/directories"
)

# Files keep their ctime when a directory above them is renamed. A new access time gives them a new one.
touch_moved_files() {
  [[ -s $RCD_STATE/directories ]] || return 0
  # shellcheck disable=SC2016 # for the inner shell
  list_directories | LC_ALL=C comm -z -13 "$RCD_STATE/directories" - | cut -zd ' ' -f 2- |
    xargs -0r "$BASH" -c 'find "$@" -maxdepth 1 ! -cnewer "$0" -exec touch -ach {} +' "$RCD_MARK"
} 2>/dev/null

# A worker's changes in the working directory. A volume that containers share is read once: by the master
# if it has it, or else by one `reader`.
find_changes() { # reader or other, what find does with each
  local layered=() shared=()
  read_own_settings
  [[ $1 == reader ]] || shared=("${RCD_SHARED_VOLUMES[@]}")
  read_mounts "${RCD_MASTERS_VOLUMES[@]}" "${shared[@]}"
  # An overlay copies up each directory above a change, so one with an old ctime need not be opened.
  # A context that was sent is in the top layer already.
  [[ -z $RCD_IS_LAYERED || -n $RCD_SENT ]] || layered=(-o -type d ! -cnewer "$RCD_MARK")
  touch_moved_files
  # A directory that has files and a usual mode, 755 or 775, is made for them, and need not be listed.
  "${RCD_FIND[@]}" -prune -o \( -name __pycache__ "${layered[@]}" \) -prune -o -cnewer "$RCD_MARK" \
    \( -type f -o -type l -o -type d \( -empty -o ! -perm -755 -o -perm -002 \) \) "${@:2}"
}

pack_files() { # the file that names them
  LC_ALL=C TAR_OPTIONS='' tar -c --format=gnu --sparse --ignore-failed-read --no-recursion --null -T "$1"
  (($? <= 1)) # 1 is for a file that changed as it was read
}

# A worker's side of the gathering. Prints how many KiB have changed, or nothing if that cannot be told.
measure_changes() { # r for the reader
  local size total=0 role=other
  [[ $1 != r ]] || role=reader
  cd -P "$(<"$RCD_STATE/context")" 2>/dev/null || { echo 0 && return; }
  find_changes "$role" -fprint0 "$RCD_STATE/changed" -printf '%k\n' >"$RCD_STATE/sizes" </dev/null || return
  while read -r size; do ((total += size + 1)); done <"$RCD_STATE/sizes"
  echo "$total"
}

# `send` gives those files as a tar.
worker_files() { # send, or what serve_files takes
  [[ $1 == send ]] || serve_files "$@"
  printf '\n%s\n' "$RCD_FILES_COMMAND" # the image's .bashrc may have printed something
  cd -P "$(<"$RCD_STATE/context")" && pack_files "$RCD_STATE/changed"
  exit
}

# Prints a list of everything, after read_mounts.
list_entries() { # a file for the names of the changed files, and one for the others
  touch_moved_files
  "${RCD_FIND[@]}" -prune -printf "x $RCD_ENTRY" \
    -o -type f -cnewer "$RCD_MARK" -fprint0 "$1" -printf "c $RCD_ENTRY" \
    -o -type f -fprint0 "$2" -printf "f $RCD_ENTRY" \
    -o -type l -cnewer "$RCD_MARK" -printf "k $RCD_ENTRY" \
    -o \( -type d -o -type l \) -printf "%y $RCD_ENTRY"
}

# A line for each name in the input, as it comes. Python hashes with OpenSSL, which is up to six times as fast.
short_sums() {
  ! hash python3 || exec python3 -IS -c "$RCD_SUMS_PROGRAM"
  xargs -0r -s 32768 sha256sum | cut -c -33 # in small lots, so that the search goes on meanwhile
}

# The master's side. Changed files get a second name under changed/, which costs no room.
list_context() (
  cd -P "$RCD_CONTEXT" || exit
  read_mounts
  { echo "$BASHPID" >"$RCD_STATE/lister.pid" && list_entries "$RCD_STATE/changed" /dev/fd/3; } 3>&1 >"$RCD_OUT/list.part" |
    tee -p "$RCD_STATE/unchanged" | short_sums >"$RCD_OUT/sums"
  [[ ${PIPESTATUS[*]} == '0 0 '* ]] || exit
  # A file on a volume cannot be linked, and the client fetches it from where it is.
  xargs -0r cp -l --parents -t "$RCD_OUT/changed" <"$RCD_STATE/changed" 2>/dev/null
  mv "$RCD_OUT/list.part" "$RCD_OUT/list"
)

# Prints that list as it grows, for a client that copies its own files meanwhile.
follow_list() {
  for _ in {1..200}; do [[ -s $RCD_STATE/lister.pid ]] && break; sleep 0.05; done
  exec tail -c +1 -f -s 0.05 --pid="$(<"$RCD_STATE/lister.pid")" "$RCD_OUT/list.part"
}

# The same as list_context for tmpfs mounts, which end with the container. `size` prints their KiB.
master_memory() ( # size or copy
  local size total=1 # empty files take no room
  cd -P "$RCD_CONTEXT" 2>/dev/null || { echo 0 && exit; } # the application may have removed it
  read_mounts
  ((${#RCD_IN_MEMORY[@]} > 0)) || { echo 0 && exit; }
  [[ $1 == size ]] || exec cp -ax --parents -t "$RCD_OUT/changed" "${RCD_IN_MEMORY[@]}"
  while read -r size _; do ((total += size)); done < <(du -0skx "${RCD_IN_MEMORY[@]}" | tr '\n\0' ' \n')
  echo "$total"
)
