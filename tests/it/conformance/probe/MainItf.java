package probe;

import es.bsc.compss.types.annotations.Parameter;
import es.bsc.compss.types.annotations.task.Method;

public interface MainItf {

    @Method(declaringClass = "probe.Tasks")
    StringBuilder run(@Parameter String what);
}
