package primes;

import java.io.Serializable;

/** A task's result. It travels from a worker to the master, so it is Serializable. */
public class Count implements Serializable {

    private static final long serialVersionUID = 1L;

    private long value;

    /** COMPSs makes an empty one to stand for a result that has not come yet. */
    public Count() {
    }

    public Count(long value) {
        this.value = value;
    }

    public long get() {
        return value;
    }
}
