"""What is known of past releases of jaxlib. No later one loses anything by these."""

import jaxlib.version

_RELEASE = jaxlib.version.__version_info__

# It spreads a batch over the thread pool from a thread of that pool. A probe would hang too.
LAPACK_CAN_HANG = _RELEASE < (0, 12)
# It unrolls a short innermost loop into scalar code, but vectorises an outer one.
VECTORISES_OUTER_LOOPS = _RELEASE < (0, 12)
# It calls a scalar logarithm for each element in double precision.
LOGARITHM_IS_SCALAR = _RELEASE < (0, 12)
# The tests have run the trial of `small_call` on these, which spares their users its wait.
PASSED_KERNEL_TRIAL = _RELEASE <= (0, 12, 2)
