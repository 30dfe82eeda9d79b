package probe;

import java.nio.file.Files;
import java.nio.file.Paths;

public class Tasks {

    public static void check(int sample) {
        throw new IllegalStateException("bad sample " + sample);
    }

    public static StringBuilder run(String what) throws Exception {
        StringBuilder result = new StringBuilder();
        switch (what) {
            case "task":
                check(7);
                return result;
            case "heap":
                return result.append(new long[1 << 28].length / 128 / 1024).append(" MB");
            case "host":
                Thread.sleep(300);
                return result.append(Files.readAllLines(Paths.get("/etc/hostname")).get(0));
            case "name":
                return result.append(Files.size(Files.write(Paths.get("a\u00f1o.txt"), new byte[3]))).append(" bytes");
            default:
                return result.append(what);
        }
    }
}
