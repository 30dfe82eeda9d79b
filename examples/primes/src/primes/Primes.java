package primes;

import java.io.IOException;
import java.io.PrintWriter;

/**
 * Counts the primes below a limit, one task for each range.
 *
 * <p>Usage: primes.Primes [LIMIT [RANGES]]
 */
public class Primes {

    public static void main(String[] args) throws IOException {
        long limit = args.length > 0 ? Long.parseLong(args[0]) : 1_000_000;
        int ranges = args.length > 1 ? Integer.parseInt(args[1]) : 8;

        // Each call returns at once. COMPSs waits for a task only when its result is used.
        Count[] counts = new Count[ranges];
        for (int i = 0; i < ranges; i++) {
            counts[i] = Sieve.count(limit * i / ranges, limit * (i + 1) / ranges);
        }

        long total = 0;
        try (PrintWriter out = new PrintWriter("counts.txt", "UTF-8")) {
            for (int i = 0; i < ranges; i++) {
                long primes = counts[i].get();
                out.println(limit * i / ranges + " " + primes);
                total += primes;
            }
        }
        System.out.println(total + " primes below " + limit);
    }
}
