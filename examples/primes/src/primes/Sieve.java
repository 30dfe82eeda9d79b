package primes;

import java.util.BitSet;

/** The code that runs on the workers. */
public class Sieve {

    /** The primes from low up to, and not including, high. */
    public static Count count(long low, long high) {
        long first = Math.max(low, 2);
        int length = Math.toIntExact(Math.max(high - first, 0));
        BitSet composite = new BitSet(length);
        for (long factor = 2; factor * factor < high; factor++) {
            long multiple = Math.max(factor, (first + factor - 1) / factor) * factor;
            for (; multiple < high; multiple += factor) {
                composite.set((int) (multiple - first));
            }
        }
        System.out.println("sieved " + low + " to " + high);
        return new Count(length - composite.cardinality());
    }
}
