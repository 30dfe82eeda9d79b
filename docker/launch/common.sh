#!/usr/bin/env bash
# What runs inside a run's containers. The files of docker/launch are joined into one
# launch.sh. It needs bash, coreutils and OpenSSH, and takes every value as an argument.

readonly RCD_FILES=/runcompss-docker
readonly RCD_STATE=/run/runcompss-docker
readonly RCD_RUNCOMPSS=/opt/COMPSs/Runtime/scripts/user/runcompss
readonly RCD_LINK_COMMAND=runcompss-docker-link
# A name that Docker does not know yet goes to outside DNS; this bounds our own look-ups.
readonly RCD_QUICK_DNS='timeout:1 attempts:1'
readonly RCD_USUAL_FILES=65536 RCD_MOST_FILES=524288

# Exit codes that the client turns into words (src/run/machine/reasons.rs).
readonly RCD_NO_CONTEXT=101 RCD_NO_RUNCOMPSS=102 RCD_NO_SSH=104 RCD_LACKS=64
readonly RCD_SSHD_FAILED=105 RCD_NO_MASTER=106 RCD_LINK_DIED=108
readonly RCD_NO_TAR=109 RCD_CANNOT_UNPACK=110 RCD_DAMAGED=111 RCD_CUT_SHORT=112

# Our tools are found whatever PATH the image sets; load_env gives the application the image's.
PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin:$PATH

# Settings that most runs leave alone come before the role. RCD_SETTINGS is their number.
read_settings() { # the script's arguments
  RCD_SETTINGS=0 RCD_KEEP_NOFILE='' RCD_MIN_WORKERS='' RCD_ONE_BY_ONE='' RCD_SENT='' RCD_CLEAN_UP='' RCD_PYTHON=''
  RCD_MOUNTED=() RCD_MASTERS_VOLUMES=() RCD_SHARED_VOLUMES=() RCD_LINKS=()
  while [[ ${1-} == --* ]]; do
    case $1 in
      --keep-nofile) RCD_KEEP_NOFILE=$1 ;;
      --one-by-one) RCD_ONE_BY_ONE=$1 ;;
      --clean-up) RCD_CLEAN_UP=$1 ;;
      --min-workers=*) RCD_MIN_WORKERS=${1#*=} ;;
      --python=*) RCD_PYTHON=${1#*=} ;;
      --link=* | --to=*) RCD_LINKS+=("${1#*=}") ;;
      --sent=*) RCD_SENT=${1#*=} ;;
      --mounted=*) RCD_MOUNTED+=("${1#*=}") ;;
      --masters-volume=*) RCD_MASTERS_VOLUMES+=("${1#*=}") ;;
      --shared-volume=*) RCD_SHARED_VOLUMES+=("${1#*=}") ;;
    esac
    shift
    ((++RCD_SETTINGS))
  done
}

# What logins and visits need to know of the container's first process.
note_start() { # context
  echo $$ >"$RCD_STATE/main.pid"
  printf %s "$1" >"$RCD_STATE/context"
  printf '%s\0' "${RCD_ARGUMENTS[@]}" >"$RCD_STATE/arguments"
}

# The links that lead to the context on the user's machine, and the wrapper of --asserts.
add_users_paths() {
  set -- "${RCD_LINKS[@]}"
  while (($#)); do
    [[ -e $1 || -L $1 ]] || { mkdir -p "${1%/*}/" && ln -s "$2" "$1"; }
    shift 2
  done
  [[ ! -e $RCD_FILES/python-with-asserts ]] || install "$RCD_FILES/python-with-asserts" "$RCD_STATE"
}

# For a login or a visit, which starts without the container's.
read_own_settings() {
  local words
  mapfile -d '' words <"$RCD_STATE/arguments"
  read_settings "${words[@]}"
}

check_image() { # context
  [[ -d $1 || -n $RCD_SENT ]] || return "$RCD_NO_CONTEXT"
  [[ -z $RCD_SENT ]] || hash tar 2>/dev/null || return "$RCD_NO_TAR"
  [[ -x $RCD_RUNCOMPSS ]] || return "$RCD_NO_RUNCOMPSS"
  local lacks=0 adaptors=/opt/COMPSs/Runtime/adaptors
  hash sshd 2>/dev/null || ((lacks |= 1))
  hash ssh ssh-keygen 2>/dev/null || ((lacks |= 2))
  [[ ! -d $adaptors || -d $adaptors/nio ]] || ((lacks |= 4))
  [[ -z $RCD_PYTHON ]] || (load_env && hash -- "$RCD_PYTHON") 2>/dev/null || ((lacks |= 8))
  ((BASH_VERSINFO[0] * 100 + BASH_VERSINFO[1] >= 404)) || ((lacks |= 16))
  ((lacks == 0)) || return $((RCD_LACKS + lacks))
}

# Exports the container's environment, which sshd drops, and then the user's --env values.
# Pairs that bash cannot export, such as UID=1 or a.b=1, are left in RCD_REST for env(1).
load_env() {
  local RCD_PAIR RCD_FILE
  RCD_REST=()
  for RCD_FILE in /proc/1/environ "$RCD_FILES/env"; do
    [[ -r $RCD_FILE ]] || continue
    while IFS= read -r -d '' RCD_PAIR; do
      export "${RCD_PAIR?}" 2>/dev/null || RCD_REST+=("$RCD_PAIR")
    done <"$RCD_FILE"
  done
  # BLAS libraries, PyTorch and Arrow follow the first of these. The runtime lowers it for each task that starts.
  for RCD_PAIR in OMP_NUM_THREADS NUMBA_NUM_THREADS TF_NUM_INTRAOP_THREADS PYTHON_CPU_COUNT GOMAXPROCS; do
    [[ -v $RCD_PAIR || ! -v RUNCOMPSS_DOCKER_CPUS ]] || export "$RCD_PAIR=$RUNCOMPSS_DOCKER_CPUS"
  done
  # Without a locale, Java cannot name a file that is not ASCII.
  [[ -v LC_ALL || -v LC_CTYPE || -v LANG ]] || export LANG=C.UTF-8
  # Open MPI refuses root, and the containers have no other user.
  export OMPI_ALLOW_RUN_AS_ROOT=${OMPI_ALLOW_RUN_AS_ROOT-1}
  export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=${OMPI_ALLOW_RUN_AS_ROOT_CONFIRM-1}
  # On a Swarm eth1 leads outside, with the same addresses on every node, and ranks that try it hang.
  [[ -v OMPI_MCA_btl_tcp_if_exclude ]] || export OMPI_MCA_btl_tcp_if_include=${OMPI_MCA_btl_tcp_if_include-eth0}
}

# Some engines allow 2^30 open files, and Java 8 aborts as it makes a table for them all. Others
# start at 1,024. A limit in the service would fail on a node that allows less, so it is set here.
settle_open_files() {
  local soft hard
  hard=$(ulimit -Hn)
  [[ $hard != unlimited ]] && ((hard <= RCD_MOST_FILES)) || hard=$RCD_MOST_FILES
  soft=$((hard < RCD_USUAL_FILES ? hard : RCD_USUAL_FILES))
  ulimit -Sn "$soft" && ulimit -Hn "$hard"
}

# Sets RCD_KILLS to the number of processes that the kernel killed for lack of memory. On a rootless engine the
# cgroup may be older than the container.
count_memory_kills() {
  local file key value
  RCD_KILLS=0
  for file in /sys/fs/cgroup/memory.events /sys/fs/cgroup/memory/memory.oom_control; do
    [[ -r $file ]] || continue
    while read -r key value; do
      [[ $key == oom_kill ]] && RCD_KILLS=$value
    done <"$file"
  done
}

# nistp256 comes first because OpenSSH does it in OpenSSL's assembly, which takes a third off a login's work.
# AES-GCM does the same for the files that pass over a link.
ssh_options() {
  printf '  %s\n' \
    'User root' \
    "IdentityFile $RCD_FILES/ssh_key" \
    'IdentitiesOnly yes' \
    'HostKeyAlias this-run' \
    "UserKnownHostsFile $RCD_STATE/known_hosts" \
    'CheckHostIP no' \
    'GSSAPIAuthentication no' \
    'KexAlgorithms ecdh-sha2-nistp256,curve25519-sha256@libssh.org' \
    'Ciphers aes128-gcm@openssh.com,aes128-ctr' \
    "ControlPath $RCD_STATE/links/%h"
}

# The run's one key is both the host key and the only accepted login. Nothing is written to
# ~/.ssh, which may be a user's volume.
prepare_ssh() {
  local public system=
  mkdir -p "$RCD_STATE/links" /run/sshd /etc/ssh || return
  public=$(ssh-keygen -y -f "$RCD_FILES/ssh_key") || return
  printf '%s\n' "$public" >"$RCD_STATE/authorized_keys"
  printf 'this-run %s\n' "$public" >"$RCD_STATE/known_hosts"
  ssh_options >"$RCD_STATE/ssh_config"
  [[ -r /etc/ssh/ssh_config ]] && IFS= read -r -d '' system </etc/ssh/ssh_config
  {
    echo 'Host worker? worker?? worker??? worker????'
    ssh_options
    printf 'Host *\n%s' "$system"
  } >/etc/ssh/ssh_config
}
