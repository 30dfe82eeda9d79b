package primes;

import es.bsc.compss.types.annotations.Parameter;
import es.bsc.compss.types.annotations.task.Method;

/** Tells COMPSs which methods are tasks. It has the main class's name, with Itf after it. */
public interface PrimesItf {

    @Method(declaringClass = "primes.Sieve")
    Count count(@Parameter long low, @Parameter long high);
}
