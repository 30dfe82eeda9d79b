# shellcheck shell=bash
# For a run with no image of its own. The client has left the context in a volume of the master's
# (src/image/send/), and the master passes it on to each worker, over its link, before that one is ready.
# What passes is parcels: a line with cksum's "CRC SIZE" and then a tar, and after the last one "end".

readonly RCD_PIECES=/runcompss-docker-context RCD_PACKAGES=/runcompss-docker-packages

# The list's lines are the context's own "CRC SIZE", the files that its tar was cut into, and "end".
write_parcels() {
  local round=0 list next
  until [[ -e $RCD_STATE/listed ]]; do back_off $((++round)); done
  mapfile -t list <"$RCD_STATE/list"
  unset 'list[-1]'
  [[ ! -d $RCD_PACKAGES ]] || cat "$RCD_PACKAGES/parcel" || return
  cd "$RCD_PIECES" && echo "${list[0]}" || return
  for ((next = 1; next < ${#list[@]}; next += 1000)); do cat "${list[@]:next:1000}" || return; done
  echo end
}

# Exits 0, or with why not. A mount hides an image's files, and so nothing is written into one.
unpack_parcels() {
  local sum size got target hidden=()
  for target in "${RCD_MOUNTED[@]}"; do hidden+=("--exclude=${target#/}"); done
  while read -r sum size; do
    [[ $sum != end ]] || { set_mark && return 0; } || return "$RCD_CANNOT_UNPACK"
    got=$({ { head -c "$size" | tee /dev/fd/3 | {
      TAR_OPTIONS='' tar -xiC / --numeric-owner --warning=no-timestamp --anchored --no-wildcards "${hidden[@]}" >&2 ||
        { echo failed >&4 && cat >/dev/null; }
    }; } 3>&1 | cksum; } 4>&1)
    [[ $got == *" $size" ]] || break
    [[ $got == *"$sum $size" ]] || return "$RCD_DAMAGED"
    [[ $got == "$sum $size" ]] || return "$RCD_CANNOT_UNPACK"
  done
  return "$RCD_CUT_SHORT"
}

# So that the next run installs the packages again, or else sends all of the context.
disown_damaged() {
  local sum parcel=$RCD_PACKAGES/parcel
  if [[ -d $RCD_PACKAGES ]] && ! { read -r sum && [[ $(cksum) == "$sum" ]]; } <"$parcel"; then
    rm -f "$parcel"
  else
    : >"$RCD_PIECES/index/damaged"
  fi
}

# The master's own copy. A small context is still on its way as the master starts.
take_context() {
  local code list=() round=0 file=$RCD_PIECES/lists/$RCD_SENT
  until mapfile -t list 2>/dev/null <"$file" && [[ ${list[*]: -1} == end ]]; do back_off $((++round)); done
  if mv "$file" "$RCD_STATE/list" && : >"$RCD_STATE/listed"; then
    write_parcels | unpack_parcels
    code=$?
  fi
  case ${code:=$RCD_CANNOT_UNPACK} in
    0) [[ -d $RCD_CONTEXT ]] || code=$RCD_NO_CONTEXT ;;
    "$RCD_DAMAGED" | "$RCD_CUT_SHORT") code=$RCD_DAMAGED && disown_damaged ;;
  esac
  echo "unpacked $code" >&8
}

supply() { # address
  write_parcels >"$RCD_STATE/links/$1.in" 2>/dev/null
}

# A worker's side. Fails if the link closes first, and ends the worker if the fault is here.
receive_context() { # the address that the master knows us by
  echo "receiving $1 $HOSTNAME"
  unpack_parcels
  case $? in
    0) return 0 ;;
    "$RCD_CUT_SHORT") ;;
    *) kill -ALRM "$(<"$RCD_STATE/main.pid")" && sleep 5 ;;
  esac
  return 1
}
