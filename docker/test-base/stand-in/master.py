"""A stand-in for `runcompss`. It is not COMPSs: it checks what a launcher must provide.

Like the runtime it reads both XML files, starts a process on each worker over ssh, has it
connect back by name, and sends it tasks. Unlike the runtime it fails when a worker does not start.
"""

import json
import os
import runpy
import socket
import sys
import xml.etree.ElementTree as ET
from pathlib import Path
from subprocess import DEVNULL, PIPE, STDOUT, Popen

import pool

NIO = "Adaptors/Adaptor[@Name='es.bsc.compss.nio.master.NIOAdaptor']"
SSH = ["ssh", "-o", "StrictHostKeyChecking=no", "-o", "BatchMode=yes", "-p", "22"]


def need(node: ET.Element, path: str) -> str:
    found = node.find(path)
    if found is None:
        sys.exit(f"stand-in: {node.get('Name', node.tag)} has no {path}")
    return found.text or ""


def read_workers(options: dict[str, str]) -> dict[str, tuple[int, str]]:
    """Each worker's port and working directory."""
    project = ET.parse(options["project"]).getroot()
    resources = {n.get("Name"): n for n in ET.parse(options["resources"]).iter("ComputeNode")}
    need(project, "MasterNode")
    workers = {}
    for node in project.iter("ComputeNode"):
        name = node.attrib["Name"]
        resource = resources[name]
        need(resource, f"{NIO}/SubmissionSystem/Interactive")
        units = int(need(resource, "Processor/ComputingUnits"))
        if units < 1 or float(need(resource, "Memory/Size")) <= 0:
            sys.exit(f"stand-in: {name} has no resources")
        if not Path(need(node, "InstallDir"), "Runtime").is_dir():
            sys.exit(f"stand-in: {name} has the wrong InstallDir")
        workers[name] = int(need(resource, f"{NIO}/Ports/MinPort")), need(node, "WorkingDir")
    return workers


def make_log_dir(options: dict[str, str], application: str) -> Path:
    base = options.get("base_log_dir") or options.get("log_dir") or Path.home()
    default = Path(base, ".COMPSs", f"{Path(application).name}_01")
    logs = Path(options.get("specific_log_dir") or default).absolute()
    (logs / "jobs").mkdir(parents=True, exist_ok=True)
    return logs


def start_workers(master: str, master_port: int, workers: dict[str, tuple[int, str]]) -> None:
    server = socket.create_server(("", master_port), backlog=len(workers))
    server.settimeout(60)
    start = f"/usr/bin/python3 {Path(__file__).with_name('worker.py')} {master} {master_port}"
    logins = {
        name: Popen([*SSH, name, f"{start} {port} {where}"], stdin=DEVNULL, stdout=PIPE, stderr=STDOUT)
        for name, (port, where) in workers.items()
    }
    for name, login in logins.items():
        said = login.communicate()[0].decode()
        if login.returncode != 0:
            sys.exit(f"[START_CMD_ERROR]: Could not start the NIO worker in resource {name}\n{said}")
        server.accept()[0].close()
        pool.workers.append((name, workers[name][0]))


def main(argv: list[str]) -> None:
    if argv[-1] == "--version":
        print("stand-in for runcompss, not COMPSs")
        return
    first = next(i for i, word in enumerate(argv) if not word.startswith("-"))
    options = dict(word[2:].partition("=")[::2] for word in argv[:first] if word.startswith("--"))
    letters = "".join(word for word in argv[:first] if not word.startswith("--"))
    application = argv[first:]
    print("[stand-in] this is a stand-in for runcompss, not COMPSs", file=sys.stderr)
    if "cpu_affinity" not in options:
        sys.exit("stand-in: tasks may fail under the default --cpu_affinity")

    pool.logs = make_log_dir(options, application[0])
    workers = read_workers(options)
    (pool.logs / "argv.json").write_text(json.dumps(argv))
    (pool.logs / "resources.log").write_text("".join(f"{name}\n" for name in workers))
    (pool.logs / "runtime.log").touch()
    if "g" in letters or "graph" in options:
        (pool.logs / "monitor").mkdir()
        (pool.logs / "monitor/complete_graph.dot").write_text("digraph { main -> tasks }\n")
    start_workers(options["master_name"], int(options.get("master_port", 43000)), workers)

    if not application[0].endswith(".py"):
        os.execv(application[0], application)
    sys.argv = application
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(Path(application[0]).absolute().parent))
    runpy.run_path(application[0], run_name="__main__")


if __name__ == "__main__":
    main(sys.argv[1:])
