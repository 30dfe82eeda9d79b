package probe;

/** What the conformance suite runs on real COMPSs. The first argument says what to do. */
public class Main {

    public static void main(String[] args) throws Exception {
        if (args[0].equals("main")) {
            Tasks.check(9);
        }
        for (String what : args) {
            System.out.println("gives " + Tasks.run(what).toString());
        }
        if (args[0].equals("exit")) {
            System.exit(42);
        }
    }
}
