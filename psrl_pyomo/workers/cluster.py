"""Reaching a Dask cluster.

With the extra `dask`, start `dask scheduler --host 127.0.0.1` and `dask worker 127.0.0.1:8786 --nthreads 2`, and give
`--scheduler 127.0.0.1:8786`. The results are the same as on local cores. The scheduler and the workers need this
package. Workers also need the solvers, and the module of any Gymnasium factory. They need no shared disk, as problems
and your `.py` files travel with the cells. A lost worker's cells go to the others.
"""

from typing import Any

from psrl_pyomo.errors import InputError, logger


def connect(scheduler: str) -> Any:
    """A `distributed.Client`."""
    try:
        import distributed
    except ImportError:
        raise InputError("`scheduler=` needs Dask. Install it with `pip install 'dask[distributed]'`.") from None
    try:
        client = distributed.Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {scheduler} ({error}). Start one, or check the address."
        ) from None
    if not client.nthreads():
        logger.warning(f"the scheduler at {scheduler} has no workers yet, so the work waits for some.")
    return client
