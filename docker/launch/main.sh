# shellcheck shell=bash

# An override's own limit on open files is announced before the role.
RCD_KEEP_NOFILE=
[[ ${1-} != --keep-nofile ]] || { RCD_KEEP_NOFILE=$1 && shift; }
[[ -n $RCD_KEEP_NOFILE ]] || settle_open_files

case ${1-} in
  master) master "${@:2}" ;;
  worker) worker "${@:2}" ;;
  login) login ;;
  *) echo "usage: launch.sh master|worker|login ..." >&2 && exit 2 ;;
esac
