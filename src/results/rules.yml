# How a failed run is explained. `text` is a regular expression, tried on each line of the files
# in `in`: output (the application's stdout and stderr), jobs (jobs/*) and logs (other *.log, *.out
# and *.err among the runtime's logs). `before` and `after` add neighbouring lines to the quote.
# In each `group` only the first rule that matches speaks, so the specific ones come first.

- group: start
  text: 'java: (command )?not found|java command not found'
  in: [output, logs]
  cause: a worker has no java command
  cure: set JAVA_HOME and PATH in the image, or with --env
- group: start
  text: 'Cannot create (WD|working directory)'
  in: [output, logs]
  cause: a worker cannot create its working directory
  cure: /tmp must be writable in the workers; check the volumes in your overrides, and the nodes' disks
- group: start
  text: 'Permission denied \(publickey|Host key verification failed|password: *$'
  in: [output, logs]
  cause: the master cannot log in to a worker
  cure: only root can log in, to worker1, worker2, ...; take User and other hosts out of your own project.xml
- group: start
  text: '\[WorkerStarter\].*Connection refused'
  in: [output, logs]
  cause: the master cannot reach a worker's process
  cure: open 4789/udp and 7946/tcp+udp between the nodes and check the MTU; `runcompss-docker doctor --i=IMAGE` tests the network
- group: start
  text: '\[(START_CMD_ERROR|TIMEOUT)\]: Could not start the NIO worker|InitNodeException|UnstartedNodeException'
  in: [output, logs]
  after: 2
  cause: COMPSs could not start its process on a worker
  cure: give each worker 1 GB or more (--c-memory), keep spaces out of the context path, and run with -d for details

- group: schedule
  text: 'No task could be scheduled to any of the available resources|Unschedulable tasks detected|Blocked Action'
  in: [output, logs]
  cause: tasks are blocked, because their constraints fit no worker
  cure: raise --c-cpu-units or --c-memory, or lower the tasks' constraints; resources.xml shows what a worker offers

- group: main
  text: 'javassist\.NotFoundException'
  in: [output]
  cause: the main class was not found
  cure: give its full name with the package, and --classpath with the jar's path inside the image

- group: task
  text: 'java\.io\.NotSerializableException|Pickling error exception'
  in: [output, logs, jobs]
  cause: a task's parameter or result cannot be serialized
  cure: in Java make it Serializable or a bean; in Python pass only what pickle can store
- group: task
  text: 'NoSuchMethodException'
  in: [jobs]
  cause: a worker did not find a task's method
  cure: make the method public, and check its parameters and declaringClass in the application's interface
- group: task
  text: 'ClassNotFoundException|NoClassDefFoundError'
  in: [jobs]
  cause: a worker did not find a class
  cure: put its jar in the context directory and on --classpath, and check declaringClass in the interface
- group: task
  text: 'Can not get method by reflection'
  in: [jobs]
  after: 1
  cause: a worker did not find a task's method
  cure: make the method public, and check its parameters and declaringClass in the application's interface
- group: task
  text: 'Caused by: java\.lang\.NullPointerException'
  in: [jobs]
  after: 2
  cause: a task met a null, often a field of a parameter that did not survive the transfer
  cure: make every object parameter Serializable, or a bean with an empty constructor, getters and setters
- group: task
  text: '^(ModuleNotFoundError|ImportError): '
  in: [jobs, output]
  cause: a Python module is not in the image
  cure: put it in the context directory, or install it in a base image of your own (--image-base)
- group: task
  text: '^(Caused by: )?[\w.$]*(Error|Exception)(: |$)'
  in: [jobs]
  before: 3
  cause: a task failed
  cure: the whole trace is in that file; -d keeps the output of every job
- group: task
  text: 'TOTALLY FAILED|running Task \d+ on worker \S+ has failed'
  in: [output, logs]
  cause: a task failed
  cure: its output is in jobs/ among the logs; -d keeps the output of every job

- group: files
  text: '[Tt]oo many open files'
  in: [output, logs, jobs]
  cause: the limit on open files was reached, as happens when many traces are merged
  cure: 'raise it in an override: `services: {master: {ulimits: {nofile: 40000}}}`'

- group: memory
  text: 'java\.lang\.OutOfMemoryError'
  in: [output, logs, jobs]
  cause: a JVM ran out of heap
  cure: raise -Xmx with --jvm_workers_opts or --jvm_master_opts, and --c-memory with it
