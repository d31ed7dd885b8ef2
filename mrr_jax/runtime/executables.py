"""From a function to an executable: fetch it from the disk, or else trace it, compile it and keep it."""

from __future__ import annotations

import secrets
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax

from mrr_jax.runtime import cache, stored
from mrr_jax.runtime.compiler_options import options
from mrr_jax.support.collector import collector_paused

# Tracing holds the interpreter's lock, so two at once would only delay the first.
_tracing = threading.Lock()


@contextmanager
def tracing_settings() -> Iterator[None]:
    """The settings of JAX that the engine is written for, whatever the user has chosen for their own code."""
    with (
        jax.enable_x64(True),
        jax.disable_jit(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@dataclass(frozen=True)
class Source:
    """What is compiled: a function, the shapes of its arguments, and the devices that run it."""

    function: Callable
    shapes: tuple
    devices: Sequence[jax.Device]

    def lower(self, label: str) -> jax.stages.Lowered:
        """The traced program, which JAX knows by this label."""

        def labelled(*arguments: Any) -> Any:
            return self._traced_once(*arguments)

        labelled.__name__ = label
        with _tracing, tracing_settings(), collector_paused():
            return jax.jit(labelled).lower(*self.shapes)

    @cached_property
    def _traced_once(self) -> Callable:
        """JAX remembers this function's trace, so lowering it under a second label is cheap."""
        return jax.jit(self.function, inline=True)

    def compile(self, label: str) -> jax.stages.Compiled:
        """The program, compiled with the engine's options."""
        with ThreadPoolExecutor(1) as helper:  # the first look at the options starts the compiler, which takes a while
            settings = helper.submit(options, self.devices[0].platform)
            lowered = self.lower(label)
        with tracing_settings():
            return lowered.compile(settings.result())


def _compile_and_keep(source: Source, name: str) -> Callable:
    # If JAX's own cache (JAX_COMPILATION_CACHE_DIR) supplies a program, that program is serialised without its
    # machine code. JAX looks programs up by label too, so a new label ensures that this one is really compiled.
    result = source.compile(f"mrr_jax_{secrets.token_hex(8)}")
    with suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):  # not every back end can
        cache.keep(name, stored.dumps(result))
    return result


class _Fetched:
    """A program from the disk. It may load and yet fail when called; then it is compiled again and replaced."""

    def __init__(self, program: Any, source: Source, name: str) -> None:
        self._program = program
        self._source = source
        self._name = name
        self._replacement: Callable | None = None
        self._replacing = threading.Lock()
        self._must_wait = True
        self.memory_analysis = program.memory_analysis

    def __call__(self, *arguments: Any) -> Any:
        if self._replacement is None:
            with suppress(Exception):  # if the fault is not the stored program's, its replacement raises it again
                return self._checked_call(arguments)
        with self._replacing:
            if self._replacement is None:
                self._replacement = _compile_and_keep(self._source, self._name)
        return self._replacement(*arguments)

    def _checked_call(self, arguments: tuple) -> Any:
        result = self._program(*arguments)
        if self._must_wait:
            # A failure shows only once the result is awaited. A CPU looks for each loop's code on reaching it, so
            # any call may fail. An accelerator's calls must queue up, so there only the first is awaited.
            jax.block_until_ready(result)
            self._must_wait = self._source.devices[0].platform == "cpu"
        return result


def _fetch_or_compile(source: Source, description: str | None) -> Callable:
    if cache.directory_in_use() is None or jax.process_count() > 1:
        return source.compile("mrr_jax")
    if description is None:
        description = source.lower("mrr_jax").as_text()
    devices = [
        (device.platform, device.client.platform_version, device.device_kind, device.id) for device in source.devices
    ]
    name = stored.name(repr((description, devices)))
    content = cache.fetch(name)
    if content is not None:
        with suppress(Exception), tracing_settings():  # a damaged entry is compiled again
            return _Fetched(stored.loads(content, list(source.devices)), source, name)
    return _compile_and_keep(source, name)


class Executable:
    """A compiled function."""

    def __init__(self, program: Any) -> None:
        self._program = program

    def __call__(self, *arguments: Any) -> Any:
        with jax.disable_jit(False):  # under JAX_DISABLE_JIT, JAX refuses to call compiled code
            return self._program(*arguments)

    @cached_property
    def bytes_needed(self) -> int:
        """The memory that a call takes on each device, by the compiler's account; 0 if it gives none."""
        with suppress(NotImplementedError, jax.errors.JaxRuntimeError):
            sizes = self._program.memory_analysis()
            if sizes is not None:
                return sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes
        return 0


def executable(source: Source, description: str | None = None) -> Executable:
    """The compiled function, by way of the on-disk cache if that is in use.

    Args:
        source: What to compile.
        description: Text that determines the program. It spares tracing.
            Without one, the program is known by its trace, which suits code that holds some of the user's.
    """
    return Executable(_fetch_or_compile(source, description))
