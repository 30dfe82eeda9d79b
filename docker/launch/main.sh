# shellcheck shell=bash

RCD_ARGUMENTS=("$@")
read_settings "$@"
shift "$RCD_SETTINGS"
[[ -n $RCD_KEEP_NOFILE ]] || settle_open_files

case ${1-} in
  master) master "${@:2}" ;;
  worker) worker "${@:2}" ;;
  login) login ;;
  visit) visit "${@:2}" ;;
  *) echo "usage: launch.sh master|worker|login|visit ..." >&2 && exit 2 ;;
esac
