#!/bin/sh
# Starts the agent (src/agent). It comes in parts, since Docker limits a secret's size, and is unpacked
# elsewhere, since nothing in a secret's mount may be run. Exit code 114 is `Failure::NoAgent`.
trap '' USR1 # a request to stop, which the client repeats
files=${0%/*} machine=$(uname -m)
# Under emulation uname names the image's processor, and the only agent is for the node's.
[ -e "$files/agent-$machine.0" ] || machine=
{ mkdir -p "$files-agent" && cat "$files/agent-$machine"* | gzip -d >"$files-agent/agent" &&
  chmod +x "$files-agent/agent"; } || exit 114
exec "$files-agent/agent" start "$@"
