import com.sun.tools.attach.VirtualMachine;
import java.lang.instrument.Instrumentation;
import java.lang.reflect.Field;
import java.lang.reflect.InvocationTargetException;
import java.lang.reflect.Method;
import java.nio.file.Files;
import java.nio.file.Path;
import java.nio.file.Paths;
import java.util.Arrays;
import java.util.List;

/**
 * Adds workers to a COMPSs runtime that is running, for `runcompss-docker scale`.
 *
 * COMPSs has no command for that. So this attaches to its JVM, and there loads each worker as the runtime loads
 * those of project.xml at its start. The master's agent compiles it with the image's own JDK.
 */
public class AddWorkers {
    /** JAR PROJECT_XML RESOURCES_XML WORKER,... PID,... Prints why it failed, and then exits 1. */
    public static void main(String[] arguments) throws Exception {
        String jar = arguments[0], failure = "the runtime has no JVM in the master";
        Path answer = Paths.get(jar + ".answer");
        Files.deleteIfExists(answer);
        for (String process : arguments[4].split(",")) {
            // Attaching sends SIGQUIT, which would kill any other program.
            if (!process.isEmpty() && read(Paths.get("/proc", process, "maps")).contains("/libjvm.so")) {
                VirtualMachine jvm = VirtualMachine.attach(process);
                jvm.loadAgent(jar, String.join(" ", answer.toString(), arguments[1], arguments[2], arguments[3]));
                jvm.detach();
                failure = read(answer);
                break;
            }
        }
        System.out.print(failure);
        System.exit(failure.isEmpty() ? 0 : 1);
    }

    /** Runs in the runtime's JVM. An exception that left it would be printed in the application's output. */
    public static void agentmain(String arguments, Instrumentation jvm) throws Exception {
        String[] words = arguments.split(" ");
        String failure = "";
        try {
            add(runtimesLoader(jvm), words[1], words[2], Arrays.asList(words[3].split(",")));
        } catch (Throwable error) {
            Throwable cause = error instanceof InvocationTargetException ? error.getCause() : error;
            failure = "this version of the runtime did not take it: " + cause;
        }
        Files.write(Paths.get(words[0]), failure.getBytes("UTF-8"));
    }

    /** A Java application has the runtime in a class loader of its own. */
    private static ClassLoader runtimesLoader(Instrumentation jvm) throws Exception {
        for (Class<?> loaded : jvm.getAllLoadedClasses()) {
            if (loaded.getName().equals("es.bsc.compss.util.ResourceLoader") && field(loaded, "project").get(null) != null) {
                return loaded.getClassLoader();
            }
        }
        throw new ClassNotFoundException("es.bsc.compss.util.ResourceLoader");
    }

    private static void add(ClassLoader classes, String project, String resources, List<String> names) throws Exception {
        Thread.currentThread().setContextClassLoader(classes);
        Class<?> loader = classes.loadClass("es.bsc.compss.util.ResourceLoader");
        Class<?> manager = classes.loadClass("es.bsc.compss.util.ResourceManager");
        Class<?> increase = classes.loadClass("es.bsc.compss.types.resources.updates.PerformedIncrease");
        Object scheduler = field(manager, "resourceUser").get(null);
        if (!project.equals(field(loader, "project_XML").get(null))) {
            field(loader, "project_XML").set(null, project);
            field(loader, "resources_XML").set(null, resources);
            call(loader, "loadFiles");
        }
        for (Object node : (List<?>) call(field(loader, "project").get(null), "getComputeNodes_list")) {
            Object name = call(node, "getName");
            if (names.contains(name) && call(manager, "getWorker", name) == null) {
                call(loader, "loadComputeNode", node, call(field(loader, "resources").get(null), "getComputeNode", name));
                Object worker = call(manager, "getWorker", name);
                call(scheduler, "updatedResource", worker, increase.getConstructors()[0].newInstance(call(worker, "getDescription")));
            }
        }
        for (String name : names) {
            if (call(manager, "getWorker", name) == null) {
                throw new IllegalStateException("it does not list " + name);
            }
        }
    }

    private static Field field(Class<?> owner, String name) throws Exception {
        Field field = owner.getDeclaredField(name);
        field.setAccessible(true);
        return field;
    }

    /** A method of an object, or a static one of a class. */
    private static Object call(Object target, String name, Object... arguments) throws Exception {
        Class<?> owner = target instanceof Class ? (Class<?>) target : target.getClass();
        for (; owner != null; owner = owner.getSuperclass()) {
            for (Method method : owner.getDeclaredMethods()) {
                if (method.getName().equals(name) && method.getParameterCount() == arguments.length) {
                    method.setAccessible(true);
                    return method.invoke(target, arguments);
                }
            }
        }
        throw new NoSuchMethodException(name);
    }

    private static String read(Path file) throws Exception {
        return new String(Files.readAllBytes(file), "UTF-8");
    }
}
