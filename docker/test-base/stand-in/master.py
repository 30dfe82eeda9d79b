"""A stand-in for `runcompss`. It is not COMPSs: it checks what a launcher must provide.

Like the runtime it reads both XML files, starts a process on each worker over ssh, has it
connect back by name, and sends it tasks. An application that is not Python takes its place once each
worker has been tried, and so stands for a runtime that never goes back to a lost worker.
"""

import json
import os
import sys
import xml.etree.ElementTree as ET
from pathlib import Path

import pool

NIO = "Adaptors/Adaptor[@Name='es.bsc.compss.nio.master.NIOAdaptor']"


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
    pool.start(options["master_name"], int(options.get("master_port", 43000)), workers)

    if not application[0].endswith(".py"):
        os.execv(application[0], application)
    sys.argv = application
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(Path(application[0]).absolute().parent))
    exec(compile(open(application[0]).read(), application[0], "exec"), {"__name__": "__main__"})


if __name__ == "__main__":
    main(sys.argv[1:])
