"""What a run costs without runcompss-docker: with Docker alone, and with runcompss alone."""

import http.client
import json
import ssl
import subprocess
from pathlib import Path
from typing import Any
from urllib.parse import quote

from measure import LAB, docker, ours, real_base, socket, wait_until

MANAGER = "10.77.0.11:2376"

# Waits for one name at a time, so that waiting costs little. The look-ups are bounded, and the key exchange
# is OpenSSH's quickest.
LOG_IN_TO_EACH = """
export RES_OPTIONS='timeout:1 attempts:1'
for n in $(seq "$0"); do
  until getent ahostsv4 "worker$n"; do sleep 0.05; done
  until ssh -o StrictHostKeyChecking=no -o BatchMode=yes -o KexAlgorithms=ecdh-sha2-nistp256 "worker$n" true
  do sleep 0.05; done &
done
wait
"""


class Api:
    """One kept-alive TLS connection to the manager."""

    def __init__(self) -> None:
        tls = ssl.create_default_context(cafile=LAB / "certs/ca.pem")
        tls.verify_flags &= ~ssl.VERIFY_X509_STRICT
        tls.load_cert_chain(LAB / "certs/cert.pem", LAB / "certs/key.pem")
        self.connection = http.client.HTTPSConnection(MANAGER, context=tls, timeout=120)

    def call(self, method: str, path: str, body: object = None) -> Any:
        text = json.dumps(body) if body else None
        self.connection.request(method, path, text, {"Content-Type": "application/json"})
        response = self.connection.getresponse()
        answer = json.load(response)
        if response.status >= 300:
            raise RuntimeError(answer)
        return answer

    def await_end(self, service: str) -> None:
        path = "/tasks?filters=" + quote(json.dumps({"service": [service]}))
        wait_until(lambda: any(task["Status"]["State"] == "complete" for task in self.call("GET", path)))


def bare_api(name: str, image: str, workers: int) -> None:
    """A network, two services, a login to each worker, and the master's end."""
    api, labels = Api(), {"com.docker.stack.namespace": name}
    api.call("POST", "/networks/create", {"Name": name, "Driver": "overlay", "Labels": labels})
    for role, hostname, replicas, command in [
        ("master", "master", 1, ["bash", "-c", LOG_IN_TO_EACH, str(workers)]),
        ("worker", "worker{{.Task.Slot}}", workers, ["/usr/sbin/sshd", "-D"]),
    ]:
        task = {
            "ContainerSpec": {"Image": image, "Hostname": hostname, "Command": command, "Init": True},
            "Networks": [{"Target": name}],
            "RestartPolicy": {"Condition": "none"},
        }
        service = {"Name": f"{name}_{role}", "Labels": labels, "TaskTemplate": task}
        mode = {"Mode": {"Replicated": {"Replicas": replicas}}, "EndpointSpec": {"Mode": "dnsrr"}}
        api.call("POST", "/services/create", service | mode)
    api.await_end(f"{name}_master")


def stack_deploy(name: str, compose_file: str) -> None:
    docker(1, "stack", "deploy", "-c", compose_file, name)
    Api().await_end(f"{name}_master")


def docker_run(name: str, image: str, workers: int) -> None:
    """A network, and all containers started at once on the plain engine."""
    docker(4, "network", "create", name)
    run = ["docker", "-H", socket(4), "run", "-d", "--init", "--network", name, "--label", name]
    commands = [
        [*run, "-h", f"worker{n}", "--network-alias", f"worker{n}", image] for n in range(1, workers + 1)
    ]
    commands.append([*run, "--name", name, image, "bash", "-c", LOG_IN_TO_EACH, str(workers)])
    started = [subprocess.Popen(command, stdout=subprocess.DEVNULL) for command in commands]
    if any([process.wait() for process in started]):
        raise RuntimeError("docker run failed")


def docker_finish(name: str, context: str) -> None:
    """The rest of a run by hand: the master's end, its files, and removal."""
    docker(4, "wait", name)
    docker(4, "cp", f"{name}:{context}", name)
    docker(4, "cp", f"{name}:/root", f"{name}-logs")
    docker(4, "rm", "-f", *docker(4, "ps", "-aq", "--filter", f"label={name}").split())
    docker(4, "network", "rm", name)


def runcompss_alone(image_flag: str, size_flags: list[str], *application: str) -> float:
    """The seconds that runcompss takes in the containers of a run whose own runcompss only sleeps."""
    Path("idle").write_text("#!/bin/sh\nexec sleep 1000")
    Path("idle").chmod(0o755)
    scripts = "/opt/COMPSs/Runtime/scripts/user"
    Path("idle.yml").write_text(
        f"services: {{master: {{volumes: ['{Path.cwd()}/idle:{scripts}/runcompss']}}}}"
    )
    flags = *size_flags, "--compose-override=idle.yml", "--detach", "--name=ready"
    ours("runcompss-docker", image_flag, *flags, application[0], host=MANAGER)
    master = docker(1, "ps", "-qf", "label=runcompss-docker.role=master")
    script = docker(1, "run", "--rm", "--network=none", str(real_base()), "cat", f"{scripts}/runcompss")
    Path("runcompss").write_text(script)
    docker(1, "cp", "runcompss", f"{master}:{scripts}/original")
    files = [f"--{name}=/runcompss-docker/{name}.xml" for name in ("project", "resources")]
    options = *files, "--master_name=master", "--master_port=23000", "--cpu_affinity=disabled"
    command = "bash", f"{scripts}/original", *options, *application
    took = ours("runcompss-docker", "exec", "ready", "--", *command, host=MANAGER).seconds
    ours("runcompss-docker", "stop", "ready", host=MANAGER)
    return took
