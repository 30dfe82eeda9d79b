package probe;

/** What the conformance suite runs on real COMPSs. The first argument says what to do. */
public class Main {

    public static void main(String[] args) throws Exception {
        if (args[0].equals("main")) {
            Tasks.check(9);
        }
        java.util.Set<String> used = new java.util.HashSet<>();
        while (args[0].equals("grows") && used.size() < 2) {
            StringBuilder first = Tasks.run("host"), second = Tasks.run("host");
            for (String name : new String[] {first.toString(), second.toString()}) {
                if (used.add(name)) {
                    System.out.println("used " + name);
                }
            }
        }
        for (String what : args) {
            System.out.println("gives " + Tasks.run(what).toString());
        }
        if (args[0].equals("exit")) {
            System.exit(42);
        }
    }
}
