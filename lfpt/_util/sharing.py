"""Settings of the whole process, which several fits may need at once on threads of their own."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import wraps
from typing import Any

from threadpoolctl import threadpool_limits

Setting = Callable[[], AbstractContextManager[Any]]


def shared(setting: Setting) -> Setting:
    """A context that the first to come enters, and the last to go leaves."""
    lock, stack, users = threading.Lock(), ExitStack(), 0

    @wraps(setting)
    @contextmanager
    def held() -> Iterator[None]:
        nonlocal users
        with lock:
            if not users:
                stack.enter_context(setting())
            users += 1
        try:
            yield
        finally:
            with lock:
                users -= 1
                if not users:
                    stack.close()

    return held


@shared
def one_blas_thread() -> threadpool_limits:
    """The matrices are small: BLAS threads only wait for each other, and compete with the chains."""
    import scipy.linalg  # noqa: F401  JAX calls SciPy's LAPACK, and only a loaded library can be limited.

    return threadpool_limits(1, user_api="blas")
