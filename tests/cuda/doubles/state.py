"""The simulated device: its memory, and a record of all that is asked of it."""

import functools
import types
import weakref

# Shared memory: for a block that asks, for a multiprocessor, and reserved in each block.
SHARED_BYTES = {
    "H100": (227 * 1024, 228 * 1024, 1024),
    "A10": (99 * 1024, 100 * 1024, 1024),
    "T4": (64 * 1024, 64 * 1024, 0),
    "GTX 1080": (48 * 1024, 96 * 1024, 0),
}


class Device:
    calls = {}  # noqa: RUF012  (one example of each form of call, kept across resets)

    def reset(self):
        self.capacity = self.reported = 2**36
        self.n_multiprocessors = 2
        self.major = 9
        self.shared_bytes = SHARED_BYTES["H100"]
        self.pool_limit = 0
        # From the exact products and the most that they may err, to their errors.
        self.product_errors = None
        self.products = []  # The shape of each.
        self.shared_requests = []
        self.used = self.peak = self.refusals = 0
        # The bytes of each transfer. A download also makes the host wait for the device.
        self.uploads, self.downloads = [], []
        self.launches, self.fits = [], []
        self.before_launch = lambda name: None
        self.recordings = None
        self.era = object()
        return self

    def allocate(self, array):
        if self.used + array.nbytes > min(self.capacity, self.pool_limit or self.capacity):
            self.refusals += 1
            raise MemoryError("out of device memory")
        self.used += array.nbytes
        self.peak = max(self.peak, self.used)
        weakref.finalize(array, self._release, array.nbytes, self.era)

    def _release(self, n_bytes, era):
        self.used -= n_bytes * (era is self.era)


device = Device().reset()


def logged(name, function):
    @functools.wraps(function)
    def call(*arguments, **keywords):
        simple = {key: value for key, value in keywords.items() if not hasattr(value, "shape")}
        Device.calls[name, len(arguments), tuple(keywords)] = simple
        return function(*arguments, **keywords)

    return call


def log_methods(owner, path, *names):
    for name in names:
        setattr(owner, name, logged(f"{path}.{name}", getattr(owner, name)))


def module(name, **members):
    made = types.ModuleType(name)
    for key, member in members.items():
        is_function = isinstance(member, types.FunctionType)
        setattr(made, key, logged(f"{name}.{key}", member) if is_function else member)
    return made
