#!/bin/sh
# Runs once, as root, in the base image. A Debian package would go here too:
#   apt-get update && apt-get install -y seqtk
set -eu
install -m 755 app/tools/count-motif /usr/local/bin/
