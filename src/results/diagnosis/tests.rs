//! The logs here are written for these tests, in the shape of the runtime's.

use std::fs;

use super::*;

const RUNTIME: &str = "debug/.COMPSs/app_01/runtime.log";
const LAUNCHER: &str =
    "Traceback (most recent call last):\n  File \"/opt/COMPSs/launch.py\", line 1, in main\n    exec()\n";
const JOB_FAILED: &str =
    "es.bsc.compss.JobExecutionException: Job 1 exit with value 3\n\tat es.bsc.compss.A.b(A.java:1)\n";

fn job(number: u32) -> String {
    format!("debug/.COMPSs/app_01/jobs/job{number}_NEW.err")
}

fn failed(job: u32, task: u32) -> String {
    format!("Job {job}, running Task {task} on worker worker1, has failed.\n")
}

fn for_good(name: &str, job: u32) -> String {
    format!("Task '{name}' TOTALLY FAILED.\n  Check files '/logs/jobs/job[{job}|99'] to find out.\n")
}

fn frame(file: &str, line: u32, function: &str) -> String {
    format!("  File \"{file}\", line {line}, in {function}\n    code_of({function})\n    ^^^~~\n")
}

fn summary_of(runcompss_exit_code: Option<u8>, out_of_memory: &[&str], files: &[(&str, &str)]) -> String {
    let results = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = results.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, format!("an earlier line\n{text}")).unwrap();
    }
    let context = &"/home/me/pycompss/app".to_owned().try_into().unwrap();
    let out_of_memory = &out_of_memory.iter().map(|name| (*name).to_owned()).collect();
    let findings = diagnose(
        results.path(),
        &Run {
            data: Vec::new(),
            context,
            worker_size: None,
            runcompss_exit_code,
            out_of_memory,
            absent: ["worker9".into()].into(),
        },
    );
    findings.into_iter().flat_map(|it| [it.cause].into_iter().chain(it.lines)).collect::<Vec<_>>().join("\n")
}

fn summary(files: &[(&str, &str)]) -> String {
    summary_of(Some(1), &[], files)
}

#[test]
fn python_shows_the_users_frames_and_the_root_of_a_chain() {
    let library = frame("/usr/lib/python3/dist-packages/numpy/io.py", 5, "load");
    let own: String = (1..=4).map(|line| frame("/home/me/pycompss/app/a.py", line, "f")).collect();
    let log = format!(
        "Traceback (most recent call last):\n{}{library}KeyError: 'k'\n\n\
         The above exception was the direct cause of the following exception:\n\n\
         {LAUNCHER}{own}{library}a.Bad: first\nsecond\n\n\
         During handling of the above exception, another exception occurred:\n\n\
         {LAUNCHER}pycompss.Wrapper: noise\n[ERRMGR] more noise\n",
        frame("util.py", 9, "get")
    );
    insta::assert_snapshot!(summary(&[(STDERR_LOG, &log)]));
}

#[test]
fn a_syntax_error_is_shown_at_its_line() {
    let log = format!(
        "{LAUNCHER}  File \"app.py\", line 2\n    if x\n        ^\nSyntaxError: expected ':'\n\x1b[31mError"
    );
    let expected = "the main program failed\nFile \"app.py\", line 2\n  if x\nSyntaxError: expected ':'";
    assert_eq!(summary(&[(STDERR_LOG, &log)]), expected);
}

#[test]
fn java_shows_the_users_exception_and_its_root_without_the_wrappers() {
    let log = "java.io.IOException: handled\n\tat a.Main.main(Main.java:1)\n\
               [Loader] There was an error when loading or executing your application.\n\
               java.lang.reflect.InvocationTargetException: null\n\tat java.lang.reflect.Method.invoke(M.java:1) ~[?:?]\n\
               Caused by: java.lang.RuntimeException: outer\nand more\n\tat a.Main.main(Main.java:7) ~[a.jar:?]\n\
               \tSuppressed: a.Other\n\t\tat a.Main.close(Main.java:2)\n\t... 6 more\n\
               Caused by: a.Middle\n\tat a.B.c(B.java:1)\n\
               Caused by: java.lang.NumberFormatException: x\n\tat java.base/java.lang.Long.parse(L.java:1)\n\
               \tat app//a.B.d(B.java:3)\n[API] Execution Finished\n";
    insta::assert_snapshot!(summary(&[(STDOUT_LOG, log)]));
}

#[test]
fn tasks_that_failed_alike_are_counted_and_those_that_were_survived_are_not_shown() {
    let raises = |line, error: &str| format!("overwritten\n{}{error}\n", frame("/work/app.py", line, "f"));
    let stderr = [failed(1, 1), failed(2, 2), failed(3, 2), failed(4, 3), failed(5, 4)].concat()
        + &for_good("app.f", 2)
        + &for_good("app.g", 5)
        + LAUNCHER
        + "RuntimeError: follow-on\n";
    let (ignored, one, two) =
        (raises(1, "KeyError: ignored"), raises(8, "ValueError: 1"), raises(8, "ValueError: 2"));
    let binary = format!("tool: no input\n{JOB_FAILED}");
    let jobs = [(job(1), &ignored), (job(2), &one), (job(3), &one), (job(4), &two), (job(5), &binary)];
    let files: Vec<_> = jobs.iter().map(|(name, text)| (name.as_str(), text.as_str())).collect();
    insta::assert_snapshot!(summary(&[&files[..], &[(STDERR_LOG, &stderr)]].concat()));
}

#[test]
fn memory_is_blamed_only_where_a_kill_was_seen_and_nothing_was_raised() {
    let stderr = failed(1, 1) + &for_good("app.f", 1);
    let cause = |killed, text| summary_of(Some(1), killed, &[(STDERR_LOG, &stderr), (&job(1), text)]);
    let (died, raised) =
        ("es.bsc.compss.JobExecutionException: Notification pipe closed", format!("{LAUNCHER}A: b"));
    assert!(
        cause(&["worker1"], died)
            .ends_with("worker1 ran out of memory, and the kernel killed the task's process")
    );
    assert!(cause(&["master", "worker2"], died).ends_with("died without an exception"));
    assert!(
        !cause(&["worker1"], &raised).contains("memory")
            && !cause(&["worker1"], JOB_FAILED).contains("memory")
    );
}

#[test]
fn a_task_is_explained_by_what_ended_it() {
    let stderr = failed(1, 1) + &failed(2, 1) + &for_good("f", 1);
    let cause = |more: &str, first: &str, second: &str| {
        summary(&[(STDERR_LOG, &(stderr.clone() + more)), (&job(1), first), (&job(2), second)])
    };
    let wrapped = |error| {
        format!(
            "es.bsc.compss.JobExecutionException: user code\n\tat es.bsc.compss.A.b(A)\nCaused by: {error}"
        )
    };
    let (later, root) = (
        "java.lang.NoClassDefFoundError: Could not initialize class a.B",
        "java.lang.ExceptionInInitializerError",
    );
    assert!(cause("", &wrapped(later), &wrapped(root)).ends_with(root));
    assert!(!cause("", &wrapped(later), "").contains("not found"));

    let handled = format!("{}KeyError: handled\n", frame("app.py", 1, "f"));
    let unwritten = handled + "es.bsc.compss.JobExecutionException: Output file x does not exist";
    assert!(cause("", &unwritten, "").ends_with("Output file x does not exist"));
    assert!(
        cause("Can't send file '/in.txt' via connection 1 because", "", "")
            .contains("input file /in.txt does not exist")
    );

    let survived =
        format!("[ERRMGR] - WARNING: Task failed: [[Task id: 1], [Status: FAILED]]\n{LAUNCHER}A: later");
    assert_eq!(cause(&survived, &wrapped(root), ""), "the main program failed\nA: later");
}

#[test]
fn each_known_line_has_its_cause() {
    for (file, text, cause) in [
        (STDERR_LOG, "[START_CMD_ERROR]: Could not start the NIO worker in resource w1", "could not start"),
        (STDERR_LOG, "[TIMEOUT]: Could not start the NIO worker on resource w1", "could not start"),
        (RUNTIME, "[WorkerStarter] java.net.ConnectException: Connection refused", "cannot reach"),
        (RUNTIME, "InitNodeException\nsetup.sh: line 9: java: command not found", "no java"),
        (RUNTIME, "InitNodeException\nCannot create WD", "working directory"),
        (RUNTIME, "john@worker1: Permission denied (publickey).", "cannot log in"),
        (STDERR_LOG, "Unschedulable tasks detected.", "constraints"),
        (RUNTIME, "java.io.NotSerializableException: a.B", "serialized"),
        (STDOUT_LOG, "Pickling error exception", "serialized"),
        (STDERR_LOG, "mpi2prv: Too many open files", "open files"),
        (RUNTIME, "java.lang.OutOfMemoryError: Java heap space", "heap"),
    ] {
        let found = summary(&[(file, text)]);
        assert!(found.lines().next().is_some_and(|first| first.contains(cause)), "{text}: {found}");
    }
}

#[test]
fn each_known_exception_has_its_cause() {
    for (error, cause) in [
        ("java.lang.ClassNotFoundException: a.B", "the class a.B was not found"),
        ("java.lang.ClassNotFoundException: a.BItf", "the interface a.BItf"),
        ("java.lang.NoSuchMethodException: a.B.c()", "the method a.B.c was not found"),
        ("java.lang.UnsupportedClassVersionError: a/B", "a newer Java"),
        ("java.io.NotSerializableException: a.B", "serialized"),
        ("java.io.FileNotFoundException: x (Too many open files)", "open files"),
    ] {
        let found = summary(&[(STDERR_LOG, &format!("Exception in thread \"main\" {error}\n"))]);
        assert!(found.lines().next().is_some_and(|first| first.contains(cause)), "{error}: {found}");
    }
}

#[test]
fn what_was_survived_or_is_harmless_raises_no_alarm() {
    let handled =
        format!("Traceback (most recent call last):\n{}ValueError: handled\n", frame("app.py", 1, "f"));
    let stopped =
        "InitNodeException: [STOP]: Worker w2 stopped during creation because application is stopped";
    for text in [
        &handled,
        stopped,
        &failed(1, 1),
        "No task could be scheduled",
        "[START_CMD_ERROR]: Could not start the NIO worker in resource worker9 through user",
        "git@host: Permission denied (publickey)",
    ] {
        assert_eq!(summary(&[(STDERR_LOG, text), (RUNTIME, text), (&job(1), &handled)]), "", "{text}");
    }
    let unstarted = "[TIMEOUT]: Could not start the NIO worker on resource w1";
    assert_eq!(summary_of(Some(42), &[], &[(STDERR_LOG, unstarted)]), "");
    assert_eq!(summary_of(None, &[], &[(STDERR_LOG, &format!("{LAUNCHER}KeyboardInterrupt"))]), "");
}

/// The cause and the cure, with these files in the context that came back.
fn advice_for(context: &[&str], files: &[(&str, &str)]) -> String {
    let results = tempfile::tempdir().unwrap();
    let in_context = context.iter().map(|name| (format!("app/{name}"), ""));
    for (name, text) in in_context.chain(files.iter().map(|(name, text)| ((*name).to_owned(), *text))) {
        let path = results.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, text).unwrap();
        fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    }
    let (context, none) = (&"/home/me/app".to_owned().try_into().unwrap(), BTreeSet::new());
    let run = Run {
        data: Vec::new(),
        context,
        worker_size: None,
        runcompss_exit_code: Some(1),
        out_of_memory: &none,
        absent: none.clone(),
    };
    let findings = diagnose(results.path(), &run);
    findings.into_iter().map(|it| format!("{}; {}", it.cause, it.cure.unwrap_or_default())).collect()
}

#[test]
fn a_file_or_program_that_a_task_misses_is_explained_by_where_it_was_looked_for() {
    let stderr = failed(1, 1) + &for_good("app.f", 1);
    let of_job = |text: &str| {
        advice_for(&["input.txt", "out/main.txt", "bin/tool"], &[(STDERR_LOG, &stderr), (&job(1), text)])
    };
    let raised = |error: &str| format!("{LAUNCHER}{}{error}\n", frame("/home/me/app/a.py", 1, "f"));
    let not_found =
        |path: &str| raised(&format!("FileNotFoundError: [Errno 2] No such file or directory: '{path}'"));
    let scratch =
        "input.txt was looked for there; give the task an absolute path, such as /home/me/app/input.txt";
    for (text, words) in [
        (not_found("input.txt"), scratch),
        (not_found("/tmp/worker1/0a-1b/worker1/sandBox/job_1/input.txt"), scratch),
        (raised("FileNotFoundError: input.txt not found."), scratch),
        (format!("cat: input.txt: No such file or directory\n{JOB_FAILED}"), scratch),
        (
            format!(
                "{JOB_FAILED}Caused by: java.io.FileNotFoundException: input.txt (No such file or directory)\n\tat a.B.c(B.java:1)"
            ),
            scratch,
        ),
        (not_found("/home/me/app/out/1.txt"), "its own copy of the context, and out was made in another"),
        (
            raised("OSError: Cannot save file into a non-existent directory: '/home/me/app/out'"),
            "and out was made",
        ),
        (not_found("/home/me/app/out/main.txt"), "and out/main.txt was made"),
        (not_found("/tmp/made-by-main/x"), "its own /tmp"),
        (not_found("/etc/passwd"), "outside the context"),
        (
            format!("bash: line 1: seqtk: command not found\n{JOB_FAILED}"),
            "seqtk is not on the image's PATH; install it",
        ),
        (format!("sh: 1: tool: not found\n{JOB_FAILED}"), "the context has bin/tool"),
        (not_found("seqtk").replace("code_of", "subprocess.run"), "seqtk is not on the image's PATH"),
        (JOB_FAILED.replace("value 3", "value 127"), "no worker/worker_c"),
    ] {
        assert!(of_job(&text).contains(words), "{text}: {}", of_job(&text));
    }
    for unexplained in
        [not_found("/home/me/app/typo.txt"), not_found("/mounted/typo"), raised("KeyError: S12: not found")]
    {
        assert!(of_job(&unexplained).ends_with("this way); "), "{unexplained}");
    }
    let of_main = |path| advice_for(&["part.txt"], &[(STDERR_LOG, &not_found(path))]);
    assert!(of_main("../data/x.csv").contains("../data/x.csv is outside the context"));
    assert!(of_main("part.txt").contains("part.txt was made on a worker"));
    assert_eq!(of_main("typo.txt"), "the main program failed; ");
}

#[test]
fn what_runcompss_cannot_start_is_named() {
    let shell = "/opt/COMPSs/Runtime/scripts/system/runtime/compss_setup.sh: line 9:";
    for (text, words) in [
        (
            "\x1b[0;31mBad argument: volume=secret\x1b[0m\nUsage: /opt/runcompss [options]".to_owned(),
            "unknown option --volume",
        ),
        (format!("Bad argument: mine\n{LAUNCHER}A: b"), "the main program failed"),
        (format!("{shell} simple: command not found"), "simple was not found; did you mean master/simple?"),
        (format!("{shell} ./smiple: No such file or directory"), "did you mean master/simple?"),
        (format!("{shell} /scratch/simple: Permission denied"), "noexec"),
        (
            "master/simple: error while loading shared libraries: libz.so.9: cannot".into(),
            "library libz.so.9",
        ),
        ("Caused by: javassist.NotFoundException: simple".into(), "did you mean --lang=c master/simple?"),
        ("[ERRMGR]  -  ERROR:   Unregistered CoreElement. Skipping addition of f(INT_T)".into(), "NAME.idl"),
    ] {
        let advice = advice_for(&["master/simple"], &[(STDERR_LOG, &text)]);
        assert!(advice.contains(words) && !advice.contains("secret"), "{text}: {advice}");
    }
}

proptest::proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn no_log_breaks_a_parser(log in r#"((  File "a", line 1|    x|A: b|Traceback \(most recent call last\):|The above exception was the direct cause|Exception in thread "main" |Caused by: |\tat a\.b\(c\)|)\n?){0,24}"#) {
        let lines = || log.lines().map(str::to_owned);
        let found = python::find(lines(), Path::new("/app"));
        for trace in found.last.into_iter().chain(java::find(lines()).and_then(|chain| chain.trace())) {
            proptest::prop_assert!(!trace.lines().is_empty());
        }
    }
}
