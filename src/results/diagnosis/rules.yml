# What is known about some failures. `text` is a regular expression, and `${1}` is its first group.
# In each list the first rule that matches speaks, so the specific ones come first.

# Tried on the type and message of the exception that ended a task or the main program.
errors:
  - text: "^(?:ModuleNotFound|Import)Error: No module named '?([\\w.]+)"
    cause: the Python module ${1} is not in the image
    cure: list its package in a file and give --requirements=FILE where the image is built; a module of your own goes in the context directory
  - text: '^java\.lang\.OutOfMemoryError: (Java heap space|GC overhead)'
    cause: the Java heap is full
    cure: a task's heap follows --c-memory, so raise that; -Xmx in --jvm_workers_opts or --jvm_master_opts sets a heap by hand
  - text: '^javassist\.NotFoundException: (\S+)'
    cause: the class ${1} was not found
    cure: give the main class's full name with its package, and --classpath with the jar's path inside the image
  - text: '^java\.lang\.ClassNotFoundException: (\S+)Itf$'
    cause: the interface ${1}Itf was not found
    cure: COMPSs reads the tasks of ${1} from an interface of that name, which must be on --classpath
  - text: '^java\.lang\.(?:ClassNotFoundException|NoClassDefFoundError): ([\w.$/]+)( \(|$)'
    cause: the class ${1} was not found
    cure: put its jar in the context directory and on --classpath, and check declaringClass in the interface
  - text: '^java\.lang\.UnsupportedClassVersionError'
    cause: a class was compiled for a newer Java than the image has
    cure: compile it with `javac --release 8`, for the Java of BSC's images
  - text: '^java\.lang\.NoSuchMethodException: (\S+?)\('
    cause: the method ${1} was not found
    cure: make the method public, and check its parameters and declaringClass in the application's interface
  - text: '^java\.io\.NotSerializableException|^\S*(PicklingError|SerializerException)|^TypeError: (cannot|can.t) pickle'
    cause: a task's parameter or result cannot be serialized
    cure: &serialize in Java make it Serializable or a bean; in Python pass only what pickle can store
  - text: '[Tt]oo many open files'
    cause: the limit on open files was reached
    cure: &nofile 'raise it in an override: `services: {master: {ulimits: {nofile: 200000}}}`, or likewise for `worker`'

# Where no exception explains a failure, these are tried on each line of the application's output and
# of the runtime's own logs. `after` adds that many following lines to the quote.
lines:
  - text: 'ERROR \]: Serialization exception'
    after: 2
    cause: a task's parameter or result cannot be serialized
    cure: *serialize
  - text: 'java\.io\.NotSerializableException|Pickling error exception'
    cause: a task's parameter or result cannot be serialized
    cure: *serialize
  - text: 'Unregistered CoreElement\. Skipping addition of (\w+)'
    cause: the runtime does not know the task ${1}
    cure: a C application needs its NAME.idl beside master/NAME, where compss_build_app puts it
  - text: 'ERROR: Python interpreter (\S+) does not exist'
    cause: the Python interpreter ${1} was not found
    cure: check --python_interpreter, and any PATH that --env sets
  - text: 'PyCOMPSs for Python \d* not installed'
    cause: the image has no PyCOMPSs
    cure: build it with --image-base=compss/compss:3.4, or on another base with COMPSs's Python binding
  - text: 'runcompss: illegal option -- (\w)'
    cause: runcompss has no option -${1}
    cure: our flags have two dashes, and `runcompss-docker --help` lists them
  - text: 'java: (command )?not found|java command not found'
    cause: the image has no java command
    cure: set JAVA_HOME and PATH in the image, or with --env
  - text: 'Cannot create (WD|working directory)'
    cause: a worker cannot create its working directory
    cure: /tmp must be writable in the workers; check the volumes in your overrides, and the nodes' disks
  - text: '(@worker\d+: |^ *ERROR:.*)(Permission denied \(publickey|Host key verification failed)'
    cause: the master cannot log in to a worker
    cure: only root can log in, to worker1, worker2, ...; take User and other hosts out of your own project.xml
  - text: '\[(START_CMD_ERROR|TIMEOUT)\]: Could not start the NIO worker'
    after: 2
    cause: COMPSs could not start its process on a worker
    cure: run with -d for the worker's own log; a space in the context path, or a wrong --jvm_workers_opts, does this
  - text: '\[WorkerStarter\].*Connection refused'
    cause: the master cannot reach a worker's process
    cure: open 4789/udp and 7946/tcp+udp between the nodes and check the MTU; `runcompss-docker doctor --i=IMAGE` tests the network
  - text: 'mpi2prv.*[Tt]oo many open files'
    cause: the limit on open files was reached while the traces were merged
    cure: *nofile
  - text: '^\S*java\.lang\.OutOfMemoryError: (Java heap space|GC overhead)|^Exception in thread .* java\.lang\.OutOfMemoryError: Java heap'
    cause: the master's Java heap is full
    cure: raise it with --jvm_master_opts=-Xmx8g
