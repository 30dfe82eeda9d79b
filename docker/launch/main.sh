# shellcheck shell=bash

# Settings that most runs leave alone come before the role.
RCD_KEEP_NOFILE='' RCD_MIN_WORKERS='' RCD_ONE_BY_ONE=''
while [[ ${1-} == --* ]]; do
  case $1 in
    --keep-nofile) RCD_KEEP_NOFILE=$1 ;;
    --one-by-one) RCD_ONE_BY_ONE=$1 ;;
    --min-workers=*) RCD_MIN_WORKERS=${1#*=} ;;
  esac
  shift
done
[[ -n $RCD_KEEP_NOFILE ]] || settle_open_files

case ${1-} in
  master) master "${@:2}" ;;
  worker) worker "${@:2}" ;;
  login) login ;;
  *) echo "usage: launch.sh master|worker|login ..." >&2 && exit 2 ;;
esac
