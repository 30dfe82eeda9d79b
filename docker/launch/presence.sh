# shellcheck shell=bash
# Which workers the master has, and whether the runtime can still get work done on any.

# With no worker in use, runcompss would wait for ever. It gets this long to take up one that is
# there, and a lost one gets this long to come back, which may need a pull.
readonly RCD_TAKE_UP_SECONDS=60 RCD_RETURN_SECONDS=150

declare -A RCD_NAME_AT=() RCD_ADDRESS_OF=() RCD_SERVING=() RCD_REFUSED=()
RCD_ARRIVALS=() RCD_CHANGES=0

add_worker() { # address, name, task
  [[ -z ${RCD_REFUSED[$2]-} ]] || return 0
  local earlier=${RCD_ADDRESS_OF[$2]-}
  if [[ -n $earlier ]]; then
    drop_worker "$earlier"
    helper close_link "$earlier"
  fi
  RCD_NAME_AT[$1]=$2 RCD_ADDRESS_OF[$2]=$1
  RCD_ARRIVALS+=("$2")
  ln -sf "$1" "$RCD_STATE/links/$2"
  event ready "$2${3:+ $3}"
  # Those that are here at the start count as in use until the runtime says otherwise.
  [[ -n $RCD_APPLICATION ]] || RCD_SERVING[$2]=1
}

drop_worker() { # address
  local index name=${RCD_NAME_AT[$1]-}
  [[ -n $name ]] || return 1
  rm -f "$RCD_STATE/links/$name" # another worker may be given this address
  unset "RCD_NAME_AT[$1]" "RCD_ADDRESS_OF[$name]" "RCD_SERVING[$name]"
  for index in "${!RCD_ARRIVALS[@]}"; do [[ ${RCD_ARRIVALS[index]} != "$name" ]] || unset "RCD_ARRIVALS[index]"; done
  event unlinked "$name"
}

# Handles a line from a link, or about one. Fails if it changes nothing.
on_worker_event() { # what, address or name, name, task
  local name=${RCD_NAME_AT[$2]-}
  case $1 in
    ready) add_worker "${@:2}" ;;
    unlinked) drop_worker "$2" ;;
    unstarted)
      [[ -z ${RCD_REFUSED[$2]-} ]] || return 1
      # Its link stays, since earlier tasks or the application's own ssh may have left files there.
      RCD_REFUSED[$2]=1
      unset "RCD_SERVING[$2]"
      event unstarted "$2"
      ;;
    serving) [[ -n $name && -z ${RCD_SERVING[$name]-}${RCD_REFUSED[$name]-} ]] && RCD_SERVING[$name]=1 && event serving "$name" ;;
    idle) [[ -n ${RCD_SERVING[${name:-none}]-} ]] && unset "RCD_SERVING[$name]" && event idle "$name" ;;
  esac
}

# Each change voids the earlier alarms.
set_desertion_alarm() {
  local name seconds=$RCD_RETURN_SECONDS
  ((++RCD_CHANGES))
  ((${#RCD_SERVING[@]} == 0)) || return 0
  ((${#RCD_REFUSED[@]} < RCD_WORKERS)) || abort lost
  for name in "${RCD_ARRIVALS[@]}"; do [[ -n ${RCD_REFUSED[$name]-} ]] || seconds=$RCD_TAKE_UP_SECONDS; done
  helper post_after "$seconds" "deserted $RCD_CHANGES"
}
