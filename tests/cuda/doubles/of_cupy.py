"""The double of CuPy."""

import mmap
import operator

import numpy as np

from tests.cuda import emulator
from tests.cuda.doubles import of_cublas
from tests.cuda.doubles.state import device, log_methods, logged, module

_USUAL_SHARED_BYTES = 48 * 1024


def inside(value):
    if isinstance(value, np.ndarray | list):
        raise TypeError("a host array was mixed with device arrays")
    if isinstance(value, tuple):
        return tuple(map(inside, value))
    return value._array if isinstance(value, ndarray) else value


def outside(value, source=None):
    value = np.asarray(value)
    if source is None or not np.may_share_memory(value, source):
        device.allocate(value)
    return ndarray(value)


def _on_device(function):
    def call(*arguments, **keywords):
        arrays = inside(arguments)
        return outside(function(*arrays, **keywords), arrays[0])

    return call


class ndarray:
    __module__ = "cupy"
    __array_ufunc__ = None

    def __init__(self, array):
        self._array = array

    def __getattr__(self, name):
        if name not in ("shape", "ndim", "size", "nbytes", "dtype", "flags"):
            raise AttributeError(name)
        return getattr(self._array, name)

    @property
    def data(self):
        return of_cublas.pointer_to(self._array)

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __len__(self):
        return len(self._array)

    def __getitem__(self, index):
        is_list = isinstance(index, list)  # CuPy uploads one by itself.
        return outside(self._array[index if is_list else inside(index)], self._array)

    def __setitem__(self, index, value):
        self._array[inside(index)] = inside(value)

    def get(self, out=None):
        device.downloads.append(self.nbytes)
        if out is None:
            return self._array.copy()
        self._check_copy(out)
        out[...] = self._array
        return out

    def set(self, array):
        self._check_copy(array)
        device.uploads.append(self.nbytes)
        self._array[...] = array

    def _check_copy(self, on_host):
        if not isinstance(on_host, np.ndarray):
            raise TypeError("Only numpy.ndarray can be copied to or from a device")
        if (on_host.shape, on_host.dtype) != (self.shape, self.dtype):
            raise ValueError(f"{on_host.dtype}{on_host.shape} is not {self.dtype}{self.shape}")
        if not (on_host.flags.c_contiguous and self.flags.c_contiguous):
            raise ValueError("a copy to or from the device is not contiguous")


for _name in ("astype", "copy", "view", "max", "min", "all", "argmin"):
    setattr(ndarray, _name, logged(f"cupy.ndarray.{_name}", _on_device(getattr(np.ndarray, _name))))
for _name in ("sub", "truediv"):
    setattr(ndarray, f"__{_name}__", _on_device(getattr(operator, _name)))
for _convert in (int, float, bool):
    setattr(ndarray, f"__{_convert.__name__}__", lambda self, convert=_convert: convert(self.get()))
log_methods(ndarray, "cupy.ndarray", "get", "set")


def asarray(array):
    if isinstance(array, ndarray):
        return array
    device.uploads.append(array.nbytes)
    return outside(np.array(array, order="K"))


def zeros(shape, dtype):
    n_bytes = int(np.prod(shape)) * np.dtype(dtype).itemsize
    if emulator.HUGE_BYTES < n_bytes <= device.capacity:  # Only the pages that are touched exist.
        flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | 0x4000  # MAP_NORESERVE
        return outside(np.frombuffer(mmap.mmap(-1, n_bytes, flags), dtype).reshape(shape))
    return outside(np.zeros(shape, dtype))


def empty(shape, dtype):
    made = zeros(shape, dtype)
    if made.nbytes <= emulator.HUGE_BYTES:
        made._array.reshape(-1).view(np.uint8)[:] = 0x5A  # Nothing may count on zeros.
    return made


class CompileException(Exception):
    pass


class RawKernel:
    max_dynamic_shared_size_bytes = _USUAL_SHARED_BYTES

    def __init__(self, code, name, options):
        if "#include" in code:
            raise CompileException("NVRTC has no standard headers")
        assert "-fmad=false" in options, "the emulator fuses nothing of its own accord"
        self.name, self.program = name, emulator.host_program(code)
        self.number = self.program.names.index(name)
        self.parameters = self.program.parameters(self.number)

    def __call__(self, grid, block, arguments, shared_mem):
        (n_threads,) = block
        if not (0 < grid[0] < 2**31 and 0 < grid[1] <= 65_535 and n_threads in range(32, 1025, 32)):
            raise ValueError(f"grid {grid} of blocks {block} is empty or too large")
        if not shared_mem <= self.max_dynamic_shared_size_bytes <= device.shared_bytes[0]:
            raise ValueError(f"{shared_mem} bytes of shared memory are too many")
        if len(arguments) != len(self.parameters):
            raise TypeError(f"{len(arguments)} arguments for {len(self.parameters)} parameters")
        for value, parameter in zip(arguments, self.parameters, strict=True):
            if not isinstance(value, ndarray | np.generic):
                raise TypeError(f"a host {type(value).__name__} was passed for {parameter}")
            if (given := "*" * isinstance(value, ndarray) + value.dtype.str[1:]) != parameter:
                raise TypeError(f"{given} was passed for {parameter}")
            if not value.flags.c_contiguous:
                raise ValueError("an array is not contiguous")
        device.before_launch(self.name)
        launch = emulator.Launch(self.number, *grid, n_threads, shared_mem, len(device.launches))
        values = inside(arguments)
        device.launches.append(self.name)
        device.shared_requests.append((shared_mem, self.max_dynamic_shared_size_bytes))
        if device.recordings is not None:
            device.recordings.setdefault(self.program, []).append(emulator.record(launch, values))
        self.program.launch(launch, values)


log_methods(RawKernel, "cupy.RawKernel", "__init__", "__call__")

_pool = module(
    "cupy.cuda.MemoryPool",
    free_bytes=lambda: 0,
    used_bytes=lambda: device.used,
    get_limit=lambda: device.pool_limit,
    total_bytes=lambda: device.peak,
    free_all_blocks=lambda: None,
    malloc=object(),
)
_runtime = module(
    "cupy.cuda.runtime",
    getDeviceCount=lambda: 1,
    getDevice=lambda: 0,
    memGetInfo=lambda: (device.reported - device.used, device.reported),
    getDeviceProperties=lambda number: {
        "name": b"emulated device",
        "major": device.major,
        "minor": 0,
        "multiProcessorCount": device.n_multiprocessors,
        "totalGlobalMem": device.reported,
        "sharedMemPerBlock": _USUAL_SHARED_BYTES,
        "sharedMemPerBlockOptin": device.shared_bytes[0],
        "sharedMemPerMultiprocessor": device.shared_bytes[1],
        "reservedSharedMemPerBlock": device.shared_bytes[2],
    },
    **of_cublas.DATA_TYPES,
    deviceSynchronize=lambda: None,
    driverGetVersion=lambda: 0,
    runtimeGetVersion=lambda: 0,
)
_compiler = module("cupy.cuda.compiler", CompileException=CompileException)
_cuda = module(
    "cupy.cuda",
    runtime=_runtime,
    compiler=_compiler,
    cublas=of_cublas.cublas,
    get_cublas_handle=lambda: of_cublas.HANDLE,
    get_allocator=lambda: _pool.malloc,
    set_allocator=lambda allocator: None,
)
_cupy = module(
    "cupy",
    ndarray=ndarray,
    RawKernel=RawKernel,
    asarray=asarray,
    zeros=zeros,
    empty=empty,
    get_default_memory_pool=lambda: _pool,
    cuda=_cuda,
    **{
        name: _on_device(getattr(np, name))
        for name in ("isfinite", "cumsum", "searchsorted", "arange")
    },
)

MODULES = {"cupy": _cupy, "cupy.cuda": _cuda, "cupy.cuda.compiler": _compiler}
