import os
import signal

from hypothesis import settings

# Matrices here are small, and the tests run side by side.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A shell's background job inherits an ignored SIGINT, and the tests press Ctrl-C as if in a terminal.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
