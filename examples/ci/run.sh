#!/usr/bin/env bash
# One CI job: build the application's image, push it, wait for room on the Swarm, run it, and leave ./results.
# The job fails when the application does, also on a Python assert.
#
#   run.sh CONTEXT_DIR [runcompss options] APPLICATION [arguments]
#
# From the pipeline's variables:
#   SWARM_MANAGER                      HOST:PORT
#   SWARM_CA, SWARM_CERT, SWARM_KEY    the text of ca.pem, cert.pem and key.pem
#   IMAGE                              REGISTRY/NAME[:TAG]
#   REGISTRY_USER, REGISTRY_PASSWORD   a login for that registry
#   WORKERS, TIMEOUT, QUEUE_TIMEOUT    default 2, 1h and 2h
#   RUN_NAME                           what `runcompss-docker ps` shows; default ci
set -euo pipefail

# Outside the checkout, so that no key can end up in the image or the artifacts.
secrets=$(mktemp -d)
trap 'rm -rf "$secrets"' EXIT
printf '%s\n' "${SWARM_CA:?}" >"$secrets/ca.pem"
printf '%s\n' "${SWARM_CERT:?}" >"$secrets/cert.pem"
printf '%s\n' "${SWARM_KEY:?}" >"$secrets/key.pem"
login=$(printf '%s:%s' "${REGISTRY_USER:?}" "${REGISTRY_PASSWORD:?}" | base64 | tr -d '\n')
printf '{"auths": {"%s": {"auth": "%s"}}}\n' "${IMAGE%%/*}" "$login" >"$secrets/config.json"

# In the background, so that a cancelled job's signal can be passed on and the run is cleaned up.
# GitLab's DOCKER_AUTH_CONFIG would come before this login, and often may not push.
DOCKER_TLS_VERIFY=1 DOCKER_CERT_PATH=$secrets DOCKER_CONFIG=$secrets DOCKER_AUTH_CONFIG='' \
  runcompss-docker --build --asserts --s="${SWARM_MANAGER:?}" --i="${IMAGE:?}" --c="$1" --w="${WORKERS:-2}" \
  --queue --queue-timeout="${QUEUE_TIMEOUT:-2h}" --name="${RUN_NAME:-ci}" \
  --timeout="${TIMEOUT:-1h}" --results-dir=results "${@:2}" &
run=$!
trap 'kill -TERM "$run"; wait "$run"' INT TERM
wait "$run"
