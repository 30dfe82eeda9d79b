package probe;

/** What the conformance suite runs on real COMPSs. The first argument says what to do. */
public class Main {

    private static void awaitWorker(String name) throws Exception {
        String used;
        do {
            StringBuilder first = Tasks.run("host"), second = Tasks.run("host");
            used = first.toString().concat(second.toString());
        } while (!used.contains(name));
        System.out.println("used " + name);
    }

    public static void main(String[] args) throws Exception {
        if (args[0].equals("main")) {
            Tasks.check(9);
        }
        if (args[0].equals("grows")) {
            awaitWorker("worker1");
            awaitWorker("worker2");
        }
        for (String what : args) {
            System.out.println("gives " + Tasks.run(what).toString());
        }
        if (args[0].equals("exit")) {
            System.exit(42);
        }
    }
}
